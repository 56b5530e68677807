"""What a source of rows must offer, and the one that holds arrays in memory."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from distcomp.arrays import Array, Indices, Rows, byte_count, is_sparse, row_range, take_rows
from distcomp.errors import InputError

# How much is held at a time where rows are copied from one place to another.
BLOCK_BYTES = 32 << 20


class Source(ABC):
    """Numbered rows. A source is a description: engines decide where it is loaded."""

    n_rows: int
    # The shape of one row of each array.
    shapes: tuple[tuple[int, ...], ...]
    row_bytes: float
    # Names of the first array's columns, where it has any.
    columns: tuple[str, ...] | None = None
    # False where the rows are only a sample of a distribution.
    exact: bool = True

    @abstractmethod
    def part(self, start: int, stop: int) -> "Source":
        """These rows alone, numbered from 0: what is sent to one worker."""

    def load(self) -> "Source":
        """The same rows, made ready for many passes. Called where the passes will run."""
        return self

    @abstractmethod
    def read(self, start: int, stop: int) -> Rows: ...

    @abstractmethod
    def take(self, indices: Indices) -> Rows:
        """The given rows in the given order; an index may repeat."""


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
        self.columns = None if columns is None else tuple(columns)

    def part(self, start: int, stop: int) -> "ArraySource":
        return ArraySource(*self.read(start, stop), columns=self.columns)

    def read(self, start: int, stop: int) -> Rows:
        if start == 0 and stop == self.n_rows:
            return self.arrays
        return tuple(row_range(array, start, stop) for array in self.arrays)

    def take(self, indices: Indices) -> Rows:
        return tuple(take_rows(array, indices) for array in self.arrays)


def blocks(source: Source) -> Iterator[tuple[int, int]]:
    """The start and stop of each block of the source's rows."""
    step = max(1, int(BLOCK_BYTES / source.row_bytes))
    return ((start, min(start + step, source.n_rows)) for start in range(0, source.n_rows, step))


def as_array(data: Any, name: str) -> Array:
    """A NumPy or CSR array with at least one row, sharing memory with `data` where it can."""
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
    if array.ndim == 0:
        raise InputError(f"{name} must be an array or a table, not {type(data).__name__}")
    if array.shape[0] == 0:
        raise InputError(f"{name} has no rows")
    return array
