"""Sparse matrices as lists of entries. On small programs, SciPy's checks cost more than a solve."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from distcomp.core.arrays import Indices, Vector

# Rows, columns and values.
Block: TypeAlias = tuple[Indices, Indices, Vector]


class Triplets(NamedTuple):
    """Entries in the same place add up."""

    rows: Indices
    columns: Indices
    values: Vector
    shape: tuple[int, int]

    def times(self, vector: Vector) -> Vector:
        return _sums(self.rows, self.values * vector[self.columns], self.shape[0])

    def transposed_times(self, vector: Vector) -> Vector:
        return _sums(self.columns, self.values * vector[self.rows], self.shape[1])

    def upper_triangle(self) -> "Triplets":
        kept = self.rows <= self.columns
        return Triplets(self.rows[kept], self.columns[kept], self.values[kept], self.shape)

    def compressed(self) -> Any:
        height, width = self.shape
        places, entries = np.unique(self.columns * height + self.rows, return_inverse=True)
        starts = np.searchsorted(places, height * np.arange(width + 1))
        values = _sums(entries, self.values, len(places))
        return sparse.csc_array((values, places % max(height, 1), starts), self.shape)


def joined(blocks: Sequence[Block], height: int, width: int) -> Triplets:
    empty = np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)
    rows, columns, values = map(np.concatenate, zip(empty, *blocks, strict=True))
    return Triplets(rows, columns, values, (height, width))


def _sums(places: Indices, values: Vector, size: int) -> Vector:
    return np.asarray(np.bincount(places, values, size), dtype=np.float64)
