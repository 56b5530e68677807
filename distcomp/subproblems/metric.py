"""Positive definite models of the Hessian: a matrix, or a diagonal and the latest secant pairs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg

from distcomp.arrays import Matrix, Vector

# Relative to the size of the terms summed: just above their rounding error.
RIDGE = 1e-12
MEMORY = 20


@dataclass(frozen=True)
class DenseMetric:
    """`matrix + damping * diag(sizes)`."""

    matrix: Matrix
    sizes: Vector
    damping: float = RIDGE

    @cached_property
    def full(self) -> Matrix:
        return self.matrix + np.diag(self.damping * self.sizes)

    @cached_property
    def diagonal(self) -> Vector:
        return self.full.diagonal()

    @cached_property
    def _factor(self) -> Any:
        return linalg.cho_factor(self.full, lower=True, check_finite=False)

    def times(self, vector: Vector) -> Vector:
        return self.full @ vector

    def solve(self, vector: Vector) -> Vector:
        solution: Vector = linalg.cho_solve(self._factor, vector, check_finite=False)
        return solution

    def convexified(self, pinned: Any = False) -> "DenseMetric":
        """With negative curvature mirrored. `pinned` entries are not expected to move."""
        try:
            self._factor  # noqa: B018
        except linalg.LinAlgError:
            # An entry far above its sizes is rounding error. It would raise every eigenvalue.
            entries = np.abs(self.matrix)
            least = (entries * np.minimum(entries / self.sizes, 1.0)).max(axis=1)
            lengths = np.sqrt(np.maximum(self.sizes, least))
            scale = np.outer(lengths, lengths)
            free = ~np.broadcast_to(pinned, self.sizes.shape)
            coupled = np.outer(free, free) | np.eye(len(free), dtype=bool)
            values, vectors = np.linalg.eigh(coupled * self.matrix / scale)
            values = np.maximum(np.abs(values), RIDGE * np.abs(values).max())
            return replace(self, matrix=(vectors * values) @ vectors.T * scale)
        return self

    def updated(self, step: Vector, change: Vector) -> "DenseMetric":
        """The BFGS update for the gradient's `change` over `step`, with Powell's damping."""
        predicted = self.matrix @ step
        expected, seen = step @ predicted, step @ change
        if not expected > 100 * RIDGE * (self.sizes @ step**2):
            return self
        if seen < 0.1 * expected:
            change = predicted + 0.9 * expected / (expected - seen) * (change - predicted)
            seen = 0.1 * expected
        correction = np.outer(change / seen, change) - np.outer(predicted / expected, predicted)
        return replace(self, matrix=self.matrix + correction).convexified()


@dataclass(frozen=True)
class LimitedMetric:
    """L-BFGS from a multiple of `diag(sizes)`. Damping is added to the pairs too."""

    sizes: Vector
    steps: list[Vector]
    changes: list[Vector]
    # The least curvature met along any step, relative to `sizes`.
    softest: float = 1.0
    damping: float = 0.0

    @cached_property
    def _pairs(self) -> list[tuple[Vector, Vector, float]]:
        changes = [
            change + self.damping * self.sizes * step if self.damping else change
            for step, change in zip(self.steps, self.changes, strict=True)
        ]
        return [(s, y, float(s @ y)) for s, y in zip(self.steps, changes, strict=True)]

    @cached_property
    def diagonal(self) -> Vector:
        if not self.steps:
            return (1 + self.damping) * self.sizes
        _, change, seen = self._pairs[-1]
        return float(change @ (change / self.sizes)) / seen * self.sizes

    @cached_property
    def _terms(self) -> tuple[Matrix, Matrix]:
        """The metric is its diagonal, plus one of these times itself, less the other."""
        added, removed = np.zeros((2, len(self.steps), len(self.sizes)))
        for k, (step, change, seen) in enumerate(self._pairs):
            predicted = self._times(step, added[:k], removed[:k])
            added[k] = change / np.sqrt(seen)
            removed[k] = predicted / np.sqrt(step @ predicted)
        return added, removed

    def _times(self, vector: Vector, added: Matrix, removed: Matrix) -> Vector:
        return self.diagonal * vector + (added @ vector) @ added - (removed @ vector) @ removed

    def times(self, vector: Vector) -> Vector:
        return self._times(vector, *self._terms)

    def solve(self, vector: Vector) -> Vector:
        result, shares = vector.copy(), []
        for step, change, seen in reversed(self._pairs):
            shares.append(step @ result / seen)
            result -= shares[-1] * change
        result /= self.diagonal
        for step, change, seen in self._pairs:
            result += (shares.pop() - change @ result / seen) * step
        return result

    def updated(self, step: Vector, change: Vector) -> "LimitedMetric":
        curvature = float(step @ change / (self.sizes @ step**2))
        if not curvature > RIDGE:
            # Straight or concave: all that is known is that longer steps are wanted.
            return replace(self, sizes=self.diagonal / 4, steps=[], changes=[])
        return LimitedMetric(
            self.sizes,
            [*self.steps, step][-MEMORY:],
            [*self.changes, change][-MEMORY:],
            min(self.softest, curvature),
        )


Metric: TypeAlias = DenseMetric | LimitedMetric
