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
_IN_PERCENT = re.compile(r"%|\b(percent|pct)\b")


@dataclass(frozen=True)
class AssetValues:
    # Unknown assets are kept, for the caller to judge. 5% is 0.05.
    values: dict[str, float]
    in_percent: bool = False
    # Whether a new output would lose nothing but these values if it replaced the file.
    replaceable: bool = False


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
    cells = [row.cells[column] for row in table.rows]
    # No weight or cost is in the thousands, so a comma is a decimal mark.
    decimal = "," if any("," in cell for cell in cells) else "."
    if decimal == "," and any("." in cell for cell in cells):
        raise InputError(
            "the numbers hold both commas and points; write them with one decimal mark"
        )
    converted = convert_column(
        pa.chunked_array([cells], pa.string()), decimal, {"percent": "fraction"}
    )
    values: dict[str, float] = {}
    for k, (row, value) in enumerate(zip(table.rows, converted.values, strict=True)):
        is_text = converted.values.dtype == object
        if k == converted.first_word if is_text else not math.isfinite(value):
            held = quoted(cells[k]) if cells[k] else "nothing"
            raise InputError(f"line {row.line} holds {held} for {quoted(row.asset)}, not a number")
        if not row.asset:
            raise InputError(f"line {row.line} names no asset")
        if row.asset in values:
            raise InputError(f"line {row.line} lists {quoted(row.asset)} again; keep one row")
        values[row.asset] = value
    if converted.has_percent and converted.lacks_percent:
        raise InputError("some values have percent signs and others have none; write them alike")
    titled = not converted.has_percent and bool(_IN_PERCENT.search(folded(table.header[column])))
    return AssetValues(
        {name: float(value) / (100 if titled else 1) for name, value in values.items()},
        converted.has_percent or titled,
        tuple(table.header) in (OUTPUT_COLUMNS[:1], OUTPUT_COLUMNS),
    )


def _value_column(table: AssetTable, headers: Sequence[str]) -> int:
    titles = [
        " ".join(re.findall(r"[^\W_]+", _IN_PERCENT.sub("", folded(t)))) for t in table.header
    ]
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
