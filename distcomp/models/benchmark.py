"""A benchmark's returns: a vector beside the assets' rows, or one of their columns."""

from numbers import Integral
from typing import Any

import numpy as np

from distcomp.core.arrays import Vector, is_sparse
from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.data.source import ArraySource
from distcomp.models import inputs
from distcomp.models.assets import Assets, unknown

ARGUMENT = "benchmark_returns"


def names_a_column(given: Any) -> bool:
    return isinstance(given, str | Integral)


def separate(source: Source, returns: Any, given: Any) -> tuple[Source, Vector | None]:
    """The assets' rows, and the benchmark's return in each. `returns` is what the user passed."""
    if given is None:
        return source, None
    if names_a_column(given):
        source, given = _without_column(source, str(given))
    values = np.array(inputs.vector(given, ARGUMENT), dtype=np.float64)
    if len(values) != source.n_rows:
        raise InputError(f"{ARGUMENT} has {len(values)} entries for {source.n_rows} rows")
    if hasattr(returns, "iloc") and hasattr(given, "iloc"):
        _check_index(returns.index, given.index)
    gaps = ~np.isfinite(values)
    if gaps.any():
        counted = gaps if source.weights is None else gaps & (source.weights.values() > 0)
        for row in np.flatnonzero(counted):
            found = "NaN" if np.isnan(values[row]) else "infinity"
            raise InputError(
                f"{ARGUMENT} has {found} at row {row}, counting from 0; drop or fill it"
            )
        values[gaps] = 0.0
    return source, values


def _without_column(source: Source, name: str) -> tuple[Source, Any]:
    if not isinstance(source, ArraySource):
        raise InputError(f"{ARGUMENT} can name a column only of a table that has no target")
    columns, table = Assets.of(source), source.arrays[0]
    if name not in columns.positions:
        raise unknown("column", name, columns.names, ARGUMENT)
    position = columns.position(name, ARGUMENT)
    kept = [k for k in range(len(columns)) if k != position]
    if not kept:
        raise InputError(f"the returns have no column but the benchmark, {name!r}")
    rest = ArraySource(table[:, kept], *source.arrays[1:], columns=[columns.names[k] for k in kept])
    column = table[:, [position]]
    return rest.weighted(source.weights), column.toarray() if is_sparse(column) else column


def _check_index(rows: Any, own: Any) -> None:
    if rows.equals(own):
        return
    for row, (wanted, found) in enumerate(zip(rows, own, strict=True)):
        if wanted != found:
            raise InputError(
                f"the index of {ARGUMENT} differs from the returns': row {row} is {found}, not "
                f"{wanted}. Align them with reindex, or pass an array to go by position"
            )
