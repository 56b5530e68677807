"""A source with further columns of zeros."""

from copy import copy

import numpy as np

from distcomp.core.arrays import Indices, Rows, is_sparse
from distcomp.core.source import Source
from distcomp.data.source import ArraySource


def padded(source: Source, columns: tuple[str, ...]) -> Source:
    """`columns` names the source's own, and then the new ones."""
    wide = _Padded(source, columns)
    return wide.load() if isinstance(source, ArraySource) else wide


class _Padded(Source):
    def __init__(self, inner: Source, columns: tuple[str, ...]) -> None:
        self.inner, self.columns, self.exact = inner, columns, inner.exact
        self.n_rows, self.row_bytes, self.weights = inner.n_rows, inner.row_bytes, inner.weights
        self.shapes = ((len(columns),), *inner.shapes[1:])

    def part(self, start: int, stop: int) -> Source:
        part = copy(self)
        part.inner, part.n_rows = self.inner.part(start, stop), stop - start
        return part

    def load(self) -> Source:
        inner = self.inner.weighted(self.weights).load()
        if isinstance(inner, ArraySource):
            loaded: Source = ArraySource(*self._widened(inner.arrays), columns=self.columns)
        else:
            loaded = _Padded(inner, self.columns or ())
        loaded.warnings = inner.warnings
        return loaded.weighted(self.weights)

    def read(self, start: int, stop: int) -> Rows:
        return self._widened(self.inner.read(start, stop))

    def take(self, indices: Indices) -> Rows:
        return self._widened(self.inner.take(indices))

    def _widened(self, rows: Rows) -> Rows:
        own, width = rows[0], self.shapes[0][0]
        if is_sparse(own):
            return type(own)((own.data, own.indices, own.indptr), (own.shape[0], width)), *rows[1:]
        return np.pad(own, ((0, 0), (0, width - own.shape[1]))), *rows[1:]
