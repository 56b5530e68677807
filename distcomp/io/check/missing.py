"""Refuse or drop missing values, and say which."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from distcomp.core.errors import InputError
from distcomp.data.doubts import SENTINELS
from distcomp.io.columns.numbers import convert_column
from distcomp.io.options import Spelling, missing_values
from distcomp.io.table import Table
from distcomp.io.wording import counted, listed, option, quoted

MISSING_RULES = ("error", "drop-rows", "drop-columns")

Gaps = dict[str, NDArray[np.bool_]]


def mark_missing(table: Table, spelling: Spelling) -> None:
    """Blank the user's own codes. In text files, those that are words are gone already."""
    words = missing_values(spelling) or []
    numbers = pd.to_numeric(
        pd.Series([each.replace(",", ".") for each in words], dtype=object), errors="coerce"
    )
    codes = numbers.dropna().to_numpy(np.float64)
    for name, column in table.frame.items() if words else ():
        if column.dtype.kind == "f":
            table.frame[name] = column.mask(column.isin([*codes, *codes.astype(np.float32)]))
        elif column.dtype.kind != "M" and column.isin(words).any():
            found = convert_column(
                pa.chunked_array([pa.array(column, pa.string(), from_pandas=True)]), ".", spelling
            )
            table.frame[name] = found.values


def find_gaps(table: Table, names: list[str], spelling: Spelling) -> Gaps:
    """The missing rows of each column that has any. Infinity is refused."""
    numeric = [name for name in names if name in table.numeric]
    values = table.select(numeric).to_numpy(np.float64)
    # Two sweeps clear most columns; NaN fails both comparisons.
    clear = (values.min(axis=0) > -99) & (values.max(axis=0) < np.inf)
    gaps = {n: table.frame[n].isna().to_numpy() for n in names if n not in table.numeric}
    for position in np.flatnonzero(~clear):
        name, column = numeric[position], values[:, position]
        if (infinite := np.isinf(column)).any():
            raise InputError(f"{table.cell(int(infinite.argmax()), name)}, which is not finite")
        gaps[name] = np.isnan(column)
        if spelling.get("sentinels") is not False:
            gaps[name] |= np.isin(column, SENTINELS)
    return {name: gaps[name] for name in names if name in gaps and gaps[name].any()}


def settle_missing(
    table: Table, frame: pd.DataFrame, gaps: Gaps, rule: str, required: Sequence[str] = ()
) -> tuple[pd.DataFrame, list[str]]:
    """What is left of these columns of the table, and notes. A `required` one never goes."""
    if not gaps:
        return frame, []
    rules = [each for each in MISSING_RULES[1:] if _dropped(frame, gaps, each, required)]
    if rule not in rules:
        raise InputError(_refusal(table, frame, gaps, rules, required))
    columns, rows = _dropped(frame, gaps, rule, required) or ({}, {})
    lost = np.logical_or.reduce([np.zeros(len(frame), bool), *rows.values()])
    notes = [f"dropped {counted(len(columns), 'column')} with missing values: {_counts(columns)}"]
    notes += [f"dropped {counted(int(lost.sum()), 'row')} with missing values in {_counts(rows)}"]
    return frame.drop(columns=list(columns))[~lost], list(compress(notes, (columns, rows)))


def _dropped(
    frame: pd.DataFrame, gaps: Gaps, rule: str, required: Sequence[str]
) -> tuple[Gaps, Gaps] | None:
    """The gaps that cost their columns, and those that cost their rows. None if all would go.

    An empty column or row goes under either rule, as it would take all the others with it.
    """
    optional = {name: mask for name, mask in gaps.items() if name not in required}
    are_all = len(optional) == len(set(frame) - set(required))
    is_empty = np.logical_and.reduce(list(optional.values())) & are_all
    columns = {
        name: mask
        for name, mask in optional.items()
        if (mask.all() if rule == "drop-rows" else (mask & ~is_empty).any())
    }
    rows = {name: mask for name, mask in gaps.items() if name not in columns}
    no_columns = are_all and len(columns) == len(optional) > 0
    return (
        None if no_columns or np.logical_or.reduce(list(rows.values())).all() else (columns, rows)
    )


def _refusal(
    table: Table, frame: pd.DataFrame, gaps: Gaps, rules: list[str], required: Sequence[str]
) -> str:
    """It advises only what leaves something."""
    first = table.place(int(np.logical_or.reduce(list(gaps.values())).argmax()))
    rules = rules[:1] if set(gaps) <= set(required) else rules
    advice = f"pass {option('missing', *rules)}" if rules else "no row is complete"
    worst = sorted(set(gaps) - set(required), key=lambda name: (-gaps[name].sum(), name))
    for count in range(1, len(worst)) if not rules else ():
        if not np.logical_or.reduce([k for n, k in gaps.items() if n not in worst[:count]]).all():
            excluded = option("exclude", ",".join(worst[:count]))
            advice += f"; pass {excluded} with {option('missing', 'drop-rows')}"
            break
    held = [frame[name][mask] for name, mask in gaps.items() if name in frame]
    if table.origin is None and any(each.dtype.kind not in "fM" for each in held):
        advice += f"; where NA or the like is a name, pass {option('missing_values', '')}"
    if any(each.dtype.kind == "f" and each.notna().any() for each in held):
        advice += f"; where -99.99 and -999 are values, pass {option('sentinels', False)}"
    found = f"{counted(len(gaps), 'column')}: {_counts(gaps)}"
    return f"missing values in {found}, first on {first}; {advice}"


def _counts(gaps: Gaps) -> str:
    return listed((f"{quoted(name)} ({mask.sum():,})" for name, mask in gaps.items()), 20)
