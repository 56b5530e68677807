"""Arrays and tables, in the forms that other libraries give them."""

import sys
from typing import Any, Unpack

import numpy as np

from distcomp.core.arrays import Array, is_sparse, to_host
from distcomp.core.errors import InputError, warn_of_data
from distcomp.core.source import Source
from distcomp.data.ray_blocks import is_ray_dataset
from distcomp.data.request import Reading, Request, requested
from distcomp.data.shards import TableSource
from distcomp.data.source import ArraySource
from distcomp.data.stored import Stored
from distcomp.data.weights import GivenWeights


def is_table(data: Any) -> bool:
    """Whether it is one for `from_table`. pandas' frames are treated as arrays with names."""
    kind = type(data)
    if hasattr(kind, "iloc"):
        return False
    is_stream = hasattr(kind, "__arrow_c_stream__") or hasattr(kind, "collect_schema")
    has_columns = hasattr(kind, "schema") or hasattr(kind, "columns")
    return (is_stream and has_columns) or is_dataset(data)


def is_dataset(data: Any) -> bool:
    """Whether its rows may lie in other places."""
    of_arrow = getattr(sys.modules.get("pyarrow.dataset"), "Dataset", ())
    return isinstance(data, of_arrow) or is_ray_dataset(data)


def has_named_columns(data: Any) -> bool:
    return is_table(data) or (hasattr(type(data), "iloc") and data.ndim == 2)


def from_table(
    table: Any,
    target: str | int | None = None,
    *,
    groups: Any = None,
    weights: str | int | None = None,
    columns: Any = None,
    exclude: Any = None,
    sentinels: bool = True,
    **reading: Unpack[Reading],
) -> Source:
    """The rows of a Polars, pyarrow or pandas table, a pyarrow dataset or a Ray Dataset.

    The other arguments are those of `from_files`. Workers read a dataset's files or blocks
    themselves. A Ray Dataset is materialised here, on the Ray that is running.
    """
    if not has_named_columns(table):
        raise InputError(f"table must be a data frame or a dataset, not {type(table).__name__}")
    stored = _stored(table, "the table")
    return requested(stored, target, groups, weights, columns, exclude, sentinels, reading)


def stored_in(table: Any, name: str) -> Stored:
    """For a table of which only the features are wanted as a source."""
    from distcomp.data.frames import stored_frame

    return (stored_frame(table, name) if hasattr(type(table), "iloc") else None) or _stored(
        table, name
    )


def request_in(given: Any, name: str) -> Request | None:
    """None for an array, or a source that needs no description."""
    if isinstance(given, Source) or not has_named_columns(given):
        return given.request if isinstance(given, TableSource) else None
    stored = stored_in(given, name)
    if stored.frame is not None:
        return Request(stored)
    return request_in(requested(stored, None, None, None, None, None, True, {}), name)


def loaded(source: TableSource) -> ArraySource:
    held = source.in_memory()
    for warning in held.warnings:
        warn_of_data(warning)
    held.warnings = ()
    return held if source.weights is None else held.weighted(GivenWeights(source.weights.values()))


def as_it_is(source: Source) -> Source:
    """For a use that takes a table's numbers without describing it."""
    if not isinstance(source, TableSource) or source.request is None:
        return source
    for keyword in source.request.reading:
        raise InputError(f"{keyword}= applies to portfolios and linear models, not to these rows")
    if source.request.stored.is_here and source.held is None:
        # Levels that are given one source must go on sharing it.
        source.held = loaded(source)
    return source.held or source


def in_memory(source: Source, name: str) -> ArraySource:
    if not isinstance(source := as_it_is(source), ArraySource):
        raise no_array(name)
    return source


def no_array(name: str) -> InputError:
    return InputError(
        f"{name} is a dataset, whose rows stay where they are, so it cannot serve as an array; "
        "name its columns, as in dc.data.from_table(dataset, target=...), or read it into a table"
    )


def _stored(table: Any, name: str) -> Stored:
    from distcomp.data.frames import stored_table

    return stored_table(table, name)


def _as_stored(table: Any, name: str) -> Array:
    """Without its dates. Integers and text stay so, for they may be labels or indices."""
    stored = _stored(table, name)
    if not stored.is_here:
        raise no_array(name)
    kinds = {column: kind for column, kind in stored.schema.items() if kind is not None}
    if kinds and all(isinstance(kind, np.dtype) and not kind.shape for kind in kinds.values()):
        return np.column_stack([np.asarray(each) for each in stored.only(kinds).read().columns])
    return in_memory(from_table(table, sentinels=False), name).arrays[0]


def on_host(data: Any) -> Any:
    """The driver holds its rows on the host, and engines place them."""
    return to_host(data) if type(data).__module__.startswith("cupy") else data


def as_array(data: Any, name: str) -> Array:
    """A NumPy or CSR array with at least one row, sharing memory with `data` where it can."""
    data = _as_stored(data, name) if is_table(data) else on_host(data)
    if is_sparse(data):
        from scipy import sparse

        array = sparse.csr_array(data)
        if not array.has_canonical_format:
            # SciPy would otherwise sort and merge entries in place, through our views of them.
            array = array.copy()
            array.sum_duplicates()
    elif np.ma.is_masked(data):
        raise InputError(f"{name} has masked entries; fill them in or drop their rows")
    else:
        try:
            array = np.asarray(data)
        except ValueError as error:
            raise InputError(f"{name} is not a rectangular array: {error}") from None
        except (TypeError, RuntimeError) as error:
            raise InputError(
                f"{name} is a {type(data).__name__} that NumPy cannot read: {error}"
            ) from None
    if array.ndim == 0:
        raise InputError(f"{name} must be an array or a table, not {type(data).__name__}")
    if array.shape[0] == 0:
        raise InputError(f"{name} has no rows")
    return array
