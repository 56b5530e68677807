"""The source that holds arrays in memory."""

from collections.abc import Iterator, Sequence

from distcomp.core.arrays import Array, Indices, Rows, byte_count, is_sparse, row_range, take_rows
from distcomp.core.batch import Batch
from distcomp.core.errors import InputError
from distcomp.core.source import Source

# How much is held at a time where rows are copied from one place to another.
BLOCK_BYTES = 32 << 20


class ArraySource(Source):
    """Arrays in memory. They are never copied whole or changed."""

    def __init__(self, *arrays: Array, columns: Sequence[str] | None = None) -> None:
        lengths = [int(array.shape[0]) for array in arrays]
        if len(set(lengths)) != 1:
            raise InputError(f"the arrays must have the same number of rows, not {lengths}")
        self.arrays = arrays
        self.n_rows = lengths[0]
        self.shapes = tuple(tuple(array.shape[1:]) for array in arrays)
        self.row_bytes = max(1.0, sum(map(byte_count, arrays)) / max(1, self.n_rows))
        self.nonzeros = arrays[0].nnz / max(1, self.n_rows) if is_sparse(arrays[0]) else None
        self.columns = None if columns is None else tuple(columns)

    def part(self, start: int, stop: int) -> "ArraySource":
        return ArraySource(*self.read(start, stop), columns=self.columns)

    def read(self, start: int, stop: int) -> Rows:
        if start == 0 and stop == self.n_rows:
            return self.arrays
        return tuple(row_range(array, start, stop) for array in self.arrays)

    def take(self, indices: Indices) -> Rows:
        return tuple(take_rows(array, indices) for array in self.arrays)

    def batch(self) -> Batch:
        return Batch(self.arrays, None if self.weights is None else self.weights.values())


def blocks(source: Source) -> Iterator[tuple[int, int]]:
    """The start and stop of each block of the source's rows."""
    step = max(1, int(BLOCK_BYTES / source.row_bytes))
    return ((start, min(start + step, source.n_rows)) for start in range(0, source.n_rows, step))
