"""Sums of Hessians of functions of the softmax loss: a small matrix for each row, times its square.

In the scores, a row with probabilities `p` adds `m[c] (e_c - p) (e_c - p)'` for each class `c`. The
mass `m` is `p` times the function's slope in that row's loss, and the row's own class also has the
function's curvature in it. That sum is `diag(m) - r p' - p r'`, with `r = m - sum(m) p / 2`.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from distcomp.core.arrays import Array, Indices, Matrix, is_sparse, namespace, to_host
from distcomp.losses.linear import LinearLoss

# Rows are copied for each class, so they are taken about this many numbers at a time: few enough
# for a cache, or for a GPU's memory. Products of fewer than LEAST_ROWS rows are slow.
HOST_NUMBERS, GPU_NUMBERS, LEAST_ROWS = 1 << 18, 1 << 24, 512
# The scores of the directions that are multiplied together.
PRODUCT_NUMBERS = 1 << 21


class SoftmaxHessian(NamedTuple):
    # One class's model of the features, which have been through the centring.
    linear: LinearLoss
    features: Array
    # A line for each class.
    chances: Array
    masses: Array

    @property
    def crossed(self) -> Array:
        return self.masses - self.masses.sum(axis=0) / 2 * self.chances

    @property
    def diagonals(self) -> Array:
        """Of the rows' small matrices."""
        return self.masses - 2 * self.crossed * self.chances

    def matrix(self, free: Indices) -> Matrix:
        size = len(self.chances) * (self.features.shape[1] + self.linear.intercept)
        upper = np.zeros((size, size))
        self.add_to(upper, 1.0, free)
        return np.triu(upper) + np.triu(upper, 1).T

    def add_to(self, matrix: Matrix, share: float, free: Indices) -> None:
        """To the upper triangle. All classes can shift their entries at `free` to no effect."""
        classes, before = len(self.chances), matrix.diagonal().copy()
        size = len(matrix) // classes
        for k, first, blocks in self._blocks(matrix.dtype):
            stop = first * size + len(blocks)
            matrix[k * size : (k + 1) * size, first * size : stop] += share * blocks.T
        # A shift that changes nothing has no slope either. Curvature there leaves the steps as they
        # are, and keeps the matrix from being singular.
        places = free[:, None] + size * np.arange(classes)
        typical = np.abs(matrix.diagonal() - before)[places].mean(axis=1)
        matrix[places[:, :, None], places[:, None]] += (typical / classes)[:, None, None]

    def root(self, dtype: Any) -> Matrix:
        """Rows `F` for which it is `F'F`, where no mass is negative. On the host."""
        rows, chances = self._rows(dtype), self.chances.T
        rows = rows.toarray() if is_sparse(rows) else rows
        lines = np.sqrt(self.masses.T)[:, :, None] * (np.eye(len(self.chances)) - chances[:, None])
        root: Matrix = lines.astype(dtype)[..., None] * rows[:, None, None]
        return root.reshape(chances.size, -1)

    def times(self, directions: Matrix) -> Matrix:
        """Each of their rows. On the host."""
        rows, (classes, size) = self._rows(np.float64), self.chances.shape
        count, found = max(1, PRODUCT_NUMBERS // self.masses.size), []
        chances, masses = self.chances.T[:, None], self.masses.T[:, None]
        for start in range(0, len(directions), count):
            lines = directions[start : start + count].reshape(-1, rows.shape[1])
            moves = (rows @ lines.T).reshape(size, -1, classes)
            moves = masses * (moves - (moves * chances).sum(axis=-1, keepdims=True))
            moves -= chances * moves.sum(axis=-1, keepdims=True)
            found.append((rows.T @ moves.reshape(size, -1)).T.reshape(-1, directions.shape[1]))
        return np.vstack(found)

    def _rows(self, dtype: Any) -> Array:
        return self.linear.scaled_rows(self.features, np.ones(self.features.shape[0]), dtype)

    def _blocks(self, dtype: Any) -> Iterator[tuple[int, int, Matrix]]:
        """Two classes, and the stacked blocks of the first with some from the second on."""
        features, xp = self.features, namespace(self.features)
        if is_sparse(features):
            for k, weights in enumerate(self._entries()):
                for line in range(len(weights)):
                    yield k, k + line, self.linear.gram(features, weights[line])
            return
        ones = xp.full((len(features), int(self.linear.intercept)), 1.0)
        features = xp.concatenate([features, ones], axis=1).astype(dtype)
        columns = xp.ascontiguousarray(features.T)
        for k, weights in enumerate(self._entries()):
            weights, size = weights.astype(dtype), len(weights) * len(columns)
            count = max(LEAST_ROWS, (HOST_NUMBERS if xp is np else GPU_NUMBERS) // size)
            total = xp.zeros((size, len(columns)), dtype)
            for start in range(0, len(features), count):
                part = slice(start, start + count)
                scaled = weights[:, None, part] * columns[:, part]
                total += scaled.reshape(size, -1) @ features[part]
            yield k, k, to_host(total)

    def _entries(self) -> Iterator[Array]:
        """For each class, its entries in the small matrices from the diagonal on."""
        chances, crossed = self.chances, self.crossed
        for k in range(len(chances)):
            entries = -(crossed[k] * chances[k:] + chances[k] * crossed[k:])
            entries[0] += self.masses[k]
            yield entries
