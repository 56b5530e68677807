"""Read a number for each asset: holdings, such as an earlier run's output, or costs."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from distcomp.core import checks
from distcomp.core.errors import InputError
from distcomp.io.columns.numbers import convert_column
from distcomp.io.find.asset_table import AssetTable, Spellings, read_by_asset
from distcomp.io.split.cells import is_value
from distcomp.io.split.grid import naming
from distcomp.io.table import folded
from distcomp.io.wording import named, quoted

# What `distcomp portfolio` writes beside the assets, in full where there are previous weights.
OUTPUT_COLUMNS = ("weight", "previous", "trade")
_BASIS_POINTS = r"bps?|bips|basis[ _-]?p(?:oin)?ts?|basispunkte?"
_UNIT = re.compile(
    rf"(?:\bin )?(?:%|(?<![a-z])(?:per ?cent(?:age)?|pct|prozent|({_BASIS_POINTS}))(?![a-z]))", re.I
)


@dataclass(frozen=True)
class AssetValues:
    # Unknown assets are kept, for the caller to judge. 5% is 0.05.
    values: dict[str, float]
    in_percent: bool = False
    # Whether a new output would lose nothing but these values if it replaced the file.
    replaceable: bool = False


def in_parts(text: str) -> tuple[str, int]:
    """The text without a unit such as % or bps, and how many of that unit make a whole."""
    unit = _UNIT.search(text)
    return _UNIT.sub("", text, 1).strip(), 1 if unit is None else 10_000 if unit[1] else 100


def read_asset_values(path: str, assets: Sequence[str], headers: Sequence[str]) -> AssetValues:
    """From the column under the first of `headers` that is there, or else the only one."""
    with naming(path):
        found = read_by_asset(path, Spellings(assets))
        return _from_json(found) if isinstance(found, dict) else _from_table(found, headers)


def _from_json(fields: dict[str, Any]) -> AssetValues:
    if isinstance(fields.get("points"), list):
        raise InputError("this is a frontier, which holds many portfolios")
    if fields.get("status") in ("infeasible", "unbounded", "diverged"):
        raise InputError(f"this run ended as {fields['status']}, and has no weights")
    values = fields["weights"] if isinstance(fields.get("weights"), dict) else fields
    numbers = {name: checks.finite(quoted(name), value) for name, value in values.items()}
    return AssetValues(numbers, replaceable=values is fields or "status" in fields)


def _from_table(table: AssetTable, headers: Sequence[str]) -> AssetValues:
    column = _value_column(table, headers)
    stated = [in_parts(row.cells[column]) for row in table.rows]
    cells, title = [number for number, _ in stated], in_parts(_words(table.header[column]))[1]
    # No weight or cost is in the thousands, so a comma is a decimal mark.
    decimal = "," if any("," in cell for cell in cells) else "."
    if decimal == "," and any("." in cell for cell in cells):
        raise InputError(
            "the numbers hold both commas and points; write them with one decimal mark"
        )
    converted = convert_column(pa.chunked_array([cells], pa.string()), decimal, {})
    values: dict[str, float] = {}
    for k, (row, value) in enumerate(zip(table.rows, converted.values, strict=True)):
        is_text = converted.values.dtype == object
        if k == converted.first_word if is_text else not math.isfinite(value):
            held = quoted(row.cells[column]) if cells[k] else "nothing"
            raise InputError(f"line {row.line} holds {held} for {quoted(row.asset)}, not a number")
        if not row.asset:
            raise InputError(f"line {row.line} names no asset")
        if row.asset in values:
            raise InputError(f"line {row.line} lists {quoted(row.asset)} again; keep one row")
        values[row.asset] = value
    units = {parts for (_, parts), value in zip(stated, values.values(), strict=True) if value}
    if title == 1 and 1 in units and len(units) > 1:
        raise InputError(
            "some values have percent signs or basis points and others have none; write them alike"
        )
    scales = (title if parts == 1 else parts for _, parts in stated)
    return AssetValues(
        {name: float(value) / k for (name, value), k in zip(values.items(), scales, strict=True)},
        max((title, *units)) > 1,
        tuple(table.header) in (OUTPUT_COLUMNS[:1], OUTPUT_COLUMNS),
    )


def _words(title: str) -> str:
    return folded(re.sub("(?<=[a-z])(?=[A-Z])", " ", title))


def _value_column(table: AssetTable, headers: Sequence[str]) -> int:
    titles = [" ".join(re.findall(r"[^\W_]+", in_parts(_words(t))[0])) for t in table.header]
    for header in headers:
        matches = [k for k, title in enumerate(titles) if title in (header, f"{header}s")]
        if len(matches) == 1:
            return matches[0]
    numeric = [k for k in range(len(titles)) if any(is_value(row.cells[k]) for row in table.rows)]
    if len(numeric) > 1:
        # An unnamed column beside named ones is a saved index.
        numeric = [k for k in numeric if table.header[k]] or numeric
    if len(numeric) != 1:
        found = f"several, {named(table.header[k] for k in numeric)}" if numeric else "none"
        raise InputError(
            f"expected one column of numbers beside the assets, or one named "
            f"{quoted(headers[0])}, but found {found}"
        )
    return numeric[0]
