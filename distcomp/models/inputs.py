"""From what users pass to the models (arrays, data frames, sources) to a source of rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from distcomp.core.arrays import Array, is_sparse
from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.data.given import as_array, from_table, in_memory, is_table
from distcomp.data.non_finite import FindNonFinite, non_finite_error
from distcomp.data.source import ArraySource
from distcomp.data.weights import given_weights

# Larger arrays are searched for NaN only once a pass has met one.
EAGER_CHECK_BYTES = 32 << 20


def column_names(table: Any) -> tuple[str, ...] | None:
    if is_table(table):
        return from_table(table).columns
    if isinstance(table, Source):
        return table.columns
    return tuple(map(str, table.columns)) if hasattr(table, "columns") else None


def numeric(data: Any, name: str) -> Array:
    """An array of real numbers that shares memory with `data` where it can."""
    if hasattr(data, "iloc") and hasattr(data, "dtypes"):
        data = _from_pandas(data, name)
    array = as_array(data, name)
    if array.dtype.kind in "fiub":
        return array
    try:
        if array.dtype.kind != "O":
            raise TypeError
        return array.astype(np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold real numbers, not {array.dtype} values") from None


def matrix(data: Any, name: str) -> Array:
    if is_table(data):
        return in_memory(from_table(data), name).arrays[0]
    array = numeric(data, name)
    if array.ndim == 1 and not is_sparse(array):
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] == 0:
        raise InputError(f"{name} must have rows and at least one column, not shape {array.shape}")
    return array


def vector(data: Any, name: str) -> Array:
    return one_column(numeric(data, name), name)


def one_column(array: Array, name: str) -> Array:
    if is_sparse(array) or array.shape[1:] not in ((), (1,)):
        raise InputError(f"{name} must be a dense vector, not of shape {array.shape}")
    return array if array.ndim == 1 else array[:, 0]


def array_source(arrays: dict[str, Array], columns: tuple[str, ...] | None) -> ArraySource:
    """A source of the named arrays."""
    lengths = {name: array.shape[0] for name, array in arrays.items()}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"the numbers of rows differ: {listed}")
    return ArraySource(*arrays.values(), columns=columns)


def weighted(source: Source, sample_weight: Any, array_names: Sequence[str]) -> Source:
    """The source with these weights. Small arrays are checked for NaN and infinity at once."""
    if sample_weight is not None:
        if fixed(source, "sample_weight").weights is not None:
            raise InputError("these rows have weights already, so sample_weight must be None")
        given = vector(sample_weight, "sample_weight")
        source = source.weighted(given_weights(given, source.n_rows, "sample_weight"))
    if isinstance(source, ArraySource) and source.n_rows * source.row_bytes <= EAGER_CHECK_BYTES:
        _, entry = FindNonFinite().compute(source.batch())
        if entry is not None:
            raise non_finite_error(entry, source, array_names[entry.array])
    return source


def has_zero_weights(sample_weight: Any) -> bool:
    """Such rows may hold gaps."""
    return sample_weight is not None and not vector(sample_weight, "sample_weight").all()


def fixed(source: Source, option: str) -> Source:
    if not source.exact:
        raise InputError(f"{option} needs a fixed data set, and a simulator's rows are fresh draws")
    return source


def _from_pandas(table: Any, name: str) -> Array:
    kinds = {name: table.dtype} if table.ndim == 1 else dict(table.dtypes.items())
    if all(isinstance(each, np.dtype) and each.kind in "fiu" for each in kinds.values()):
        return table.to_numpy()
    for column, dtype in kinds.items():
        if dtype.kind in "mMc":
            raise InputError(f"{name} must hold real numbers, but {column!r} holds {dtype}")
    try:
        return table.to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError):
        text = [str(column) for column, dtype in kinds.items() if dtype.kind not in "fiub"]
        raise InputError(f"{name} must hold real numbers, but these hold text: {text}") from None
