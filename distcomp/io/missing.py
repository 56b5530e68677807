"""Refuse or drop missing values, and say which."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from distcomp.errors import InputError
from distcomp.io.table import Table, counted, listed, quoted

MISSING_RULES = ("error", "drop-rows", "drop-columns")
# The last is -99.99 after a trip through float32.
SENTINELS = (-99.99, -999.0, float(np.float32(-99.99)))

Mask = NDArray[np.bool_]


def is_sentinel(values: NDArray[np.float64]) -> Mask:
    return np.isin(values, SENTINELS)


def refuse_infinity(table: Table, name: str) -> None:
    infinite = np.isinf(table.frame[name].to_numpy())
    if infinite.any():
        raise InputError(f"{table.cell(int(infinite.argmax()), name)}, which is not finite")


def settle_missing(
    frame: pd.DataFrame, gaps: dict[str, Mask], rule: str, rules: Sequence[str] = MISSING_RULES
) -> tuple[pd.DataFrame, list[str]]:
    """What is left of the frame, and a note. `gaps` marks the missing rows of each column."""
    gaps = {name: mask for name, mask in gaps.items() if mask.any()}
    if not gaps:
        return frame, []
    counts = listed((f"{quoted(name)} ({mask.sum():,})" for name, mask in gaps.items()), 20)
    if rule == "drop-columns":
        if len(gaps) == frame.shape[1]:
            raise InputError("every column has missing values; try --missing drop-rows")
        note = f"dropped {counted(len(gaps), 'column')} with missing values: {counts}"
        return frame.drop(columns=list(gaps)), [note]
    incomplete = np.logical_or.reduce(list(gaps.values()))
    if rule == "drop-rows":
        if incomplete.all():
            raise InputError(
                f"every row has missing values, in {counts}; try --missing drop-columns"
            )
        return frame[~incomplete], [
            f"dropped {counted(int(incomplete.sum()), 'row')} with missing values in {counts}"
        ]
    first = f"{frame.index.name} {frame.index[int(incomplete.argmax())]}"
    raise InputError(
        f"missing values in {counted(len(gaps), 'column')}: {counts}, first on {first}; "
        f"pass --missing {' or '.join(rules[1:])}"
    )
