"""Arrays and tables, in the forms that other libraries give them."""

import sys
from typing import Any

import numpy as np

from distcomp.core import checks
from distcomp.core.arrays import Array, is_sparse, namespace, to_host
from distcomp.core.errors import InputError, warn_of_data
from distcomp.core.source import Source
from distcomp.data.ray_blocks import is_ray_dataset
from distcomp.data.shards import source_of
from distcomp.data.source import ArraySource
from distcomp.data.weights import GivenWeights


def is_table(data: Any) -> bool:
    """Whether it is one for `from_table`. pandas' frames are treated as arrays with names."""
    kind = type(data)
    if hasattr(kind, "iloc"):
        return False
    is_stream = hasattr(kind, "__arrow_c_stream__") or hasattr(kind, "collect_schema")
    is_dataset = isinstance(data, getattr(sys.modules.get("pyarrow.dataset"), "Dataset", ()))
    has_columns = hasattr(kind, "schema") or hasattr(kind, "columns")
    return (is_stream and has_columns) or is_dataset or is_ray_dataset(data)


@checks.keywords
def from_table(
    table: Any,
    target: str | int | None = None,
    *,
    groups: str | int | None = None,
    weights: str | int | None = None,
    columns: Any = None,
    exclude: Any = None,
    sentinels: bool = True,
) -> Source:
    """The rows of a Polars, pyarrow or pandas table, a pyarrow dataset or a Ray Dataset.

    The other arguments are those of `from_files`. Workers read a dataset's files or blocks
    themselves. A Ray Dataset is materialised here, on the Ray that is running.
    """
    from distcomp.data.frames import described

    if not is_table(table) and not (hasattr(table, "iloc") and table.ndim == 2):
        raise InputError(f"table must be a data frame or a dataset, not {type(table).__name__}")
    parts, is_here = described(table)
    if not (filled := [(part, schema) for part, schema in parts if part.n_rows]):
        raise InputError("the table has no rows")
    labels = {"target": target, "groups": groups, "weights": weights}
    source = source_of(filled, labels, columns, exclude)
    source.checks_sentinels = checks.boolean("sentinels", sentinels)
    if not is_here:
        return source
    held = source.in_memory()
    for warning in held.warnings:
        warn_of_data(warning)
    held.warnings = ()
    return held if source.weights is None else held.weighted(GivenWeights(source.weights.values()))


def in_memory(source: Source, name: str) -> ArraySource:
    if not isinstance(source, ArraySource):
        raise InputError(
            f"{name} is a dataset, whose rows stay where they are, and cannot be paired with "
            "other arrays; name its columns instead, as in dc.data.from_table(dataset, target=...)"
        )
    return source


def as_array(data: Any, name: str) -> Array:
    """A NumPy or CSR array with at least one row, sharing memory with `data` where it can."""
    if is_table(data):
        data = in_memory(from_table(data), name).arrays[0]
    elif namespace(data) is not np:
        # The driver holds its rows on the host, and engines place them.
        data = to_host(data)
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
