"""Array types, and the few operations that differ between NumPy, SciPy-sparse and CuPy."""

import sys
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]
# Dense or CSR, on the host or on a GPU.
Array: TypeAlias = Any
# Some rows of a data set: arrays that agree in their first dimension.
Rows: TypeAlias = tuple[Array, ...]

EPSILON = float(np.finfo(np.float64).eps)
# The error of a short computation, and of a long sum, relative to the size of their terms.
ROUNDING, LONG_ROUNDING = 16 * EPSILON, 64 * EPSILON
# Keeps a division finite where the divisor may be zero.
TINY = 1e-300


class Picked(NamedTuple):
    """Some rows of a matrix on a GPU, which a kernel reads where they are."""

    matrix: Array
    indices: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.indices), self.matrix.shape[1]


def wave(size: int, frequency: float = 1.0) -> Vector:
    """A direction with no pattern, and the same in every solve."""
    return np.sin(frequency * np.arange(1.0, size + 1) ** 2)


def is_sparse(array: Array) -> bool:
    return hasattr(array, "nnz")


def entries(array: Array) -> Array:
    """The stored numbers of a dense or sparse array."""
    return array.data if is_sparse(array) else array


def squared_entries(array: Array) -> Array:
    if not is_sparse(array):
        return array * array
    return type(array)((array.data * array.data, array.indices, array.indptr), array.shape)


def namespace(array: Array) -> Any:
    """The module, `numpy` or `cupy`, whose functions work on `array`."""
    cupy, array = sys.modules.get("cupy"), array.matrix if isinstance(array, Picked) else array
    return cupy if cupy is not None and isinstance(entries(array), cupy.ndarray) else np


def to_host(array: Array) -> Array:
    return array if namespace(array) is np else array.get()


def on_host_together(*arrays: Array) -> list[Array]:
    """Arrays of 64-bit numbers. From a GPU they come in one copy, as each copy waits for it."""
    xp = namespace(arrays[0])
    if xp is np:
        return list(arrays)
    joined = xp.concatenate([each.ravel().view(np.uint64) for each in arrays]).get()
    pieces = np.split(joined, np.cumsum([each.size for each in arrays[:-1]], dtype=np.int64))
    return [
        piece.view(each.dtype).reshape(each.shape)
        for piece, each in zip(pieces, arrays, strict=True)
    ]


def floats(*numbers: Array) -> list[float]:
    return list(map(float, on_host_together(*numbers)))


def row_count(rows: Rows) -> int:
    return int(rows[0].shape[0])


def byte_count(array: Array) -> int:
    if is_sparse(array):
        return int(array.data.nbytes + array.indices.nbytes + array.indptr.nbytes)
    return int(array.nbytes)


def row_range(array: Array, start: int, stop: int) -> Array:
    """Rows `start` to `stop`, sharing memory with `array`."""
    if not is_sparse(array) or namespace(array) is not np:
        return array[start:stop]
    # SciPy copies both when it slices and when it is given a view to build from.
    view = type(array)((stop - start, array.shape[1]), dtype=array.dtype)
    first, last = array.indptr[start], array.indptr[stop]
    view.data, view.indices = array.data[first:last], array.indices[first:last]
    view.indptr = array.indptr[start : stop + 1] - first
    return view


def take_rows(array: Array, indices: Indices) -> Array:
    if isinstance(array, np.ndarray) and array.flags.c_contiguous:
        # Quicker than indexing, but it would copy any other array whole.
        return array.take(indices, axis=0)
    return array[namespace(array).asarray(indices)]


def stack_rows(parts: list[Rows]) -> Rows:
    """Host rows, one part after another."""
    if len(parts) == 1:
        return parts[0]
    return tuple(_stack(list(arrays)) for arrays in zip(*parts, strict=True))


def _stack(arrays: list[Array]) -> Array:
    if not is_sparse(arrays[0]):
        return np.concatenate(arrays)
    from scipy import sparse

    return sparse.vstack(arrays, format="csr")
