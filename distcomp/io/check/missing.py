"""Refuse or drop missing values, and say which."""

from collections.abc import Sequence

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
    frame: pd.DataFrame, gaps: Gaps, rule: str, required: Sequence[str] = ()
) -> tuple[pd.DataFrame, list[str]]:
    """What is left of the frame, and notes. A `required` column is never the one to go."""
    if not gaps:
        return frame, []
    optional = {name: mask for name, mask in gaps.items() if name not in required}
    if rule == "drop-columns" and optional:
        if len(optional) == frame.shape[1]:
            raise InputError(f"every column has gaps; try {option('missing', 'drop-rows')}")
        note = (
            f"dropped {counted(len(optional), 'column')} with missing values: {_counts(optional)}"
        )
        rest = {name: mask for name, mask in gaps.items() if name in required}
        frame, notes = settle_missing(frame.drop(columns=list(optional)), rest, "drop-rows")
        return frame, [note, *notes]
    incomplete = np.logical_or.reduce(list(gaps.values()))
    if rule == "error":
        first = f"{frame.index.name} {frame.index[int(incomplete.argmax())]}"
        rules = MISSING_RULES[1:] if optional else ["drop-rows"]
        has_words = any(name in frame and frame[name].dtype.kind not in "fM" for name in gaps)
        kept = f"; where NA or the like is a name, pass {option('missing_values', '')}" * has_words
        raise InputError(
            f"missing values in {counted(len(gaps), 'column')}: {_counts(gaps)}, first on {first}; "
            f"pass {option('missing', *rules)}{kept}"
        )
    if incomplete.all():
        advice = f"; try {option('missing', 'drop-columns')}" if optional else ""
        raise InputError(f"every row has missing values, in {_counts(gaps)}{advice}")
    note = f"dropped {counted(int(incomplete.sum()), 'row')} with missing values in {_counts(gaps)}"
    return frame[~incomplete], [note]


def _counts(gaps: Gaps) -> str:
    return listed((f"{quoted(name)} ({mask.sum():,})" for name, mask in gaps.items()), 20)
