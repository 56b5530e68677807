"""A metric on the entries that an active-set method leaves free."""

from typing import TypeAlias

import numpy as np
from scipy import linalg

from distcomp.core.arrays import Matrix, Vector


class DenseFace:
    def __init__(self, block: Matrix) -> None:
        self._block, self.diagonal = block, block.diagonal()

    def times(self, vector: Vector) -> Vector:
        return self._block @ vector

    def newton_step(self, slope: Vector, total: float | None) -> Vector:
        """The step to the minimum, among those that sum to `total` if that is given."""
        block = self._block
        if total is None:
            return -_solve(block, slope)
        # The entry with the least curvature takes up what the others move, so it swamps none of
        # them.
        pivot = int(np.argmin(block.diagonal()))
        slope, edge = slope + total * block[pivot], block[pivot] - block[pivot, pivot] / 2
        reduced = block - edge - edge[:, None]
        reduced[pivot] = reduced[:, pivot] = 0.0
        reduced[pivot, pivot] = 1.0
        step = -_solve(reduced, slope - slope[pivot])
        step[pivot] = total - step.sum()
        return step


class LowRankFace:
    """`diag(rest) + terms' diag(signs) terms`, solved by Woodbury's identity."""

    def __init__(self, rest: Vector, terms: Matrix, signs: Vector) -> None:
        self._terms, self._signs, self.diagonal = terms, signs, rest

    def times(self, vector: Vector) -> Vector:
        return self.diagonal * vector + (self._signs * (self._terms @ vector)) @ self._terms

    def newton_step(self, slope: Vector, total: float | None) -> Vector:
        sides, roots = np.stack([-slope, np.ones(len(slope))]), np.sqrt(self.diagonal)
        scaled = self._terms / roots
        inner = np.linalg.solve(
            scaled @ scaled.T + np.diag(self._signs), scaled @ (sides / roots).T
        )
        step, along_sum = (sides / roots - inner.T @ scaled) / roots
        if total is not None:
            step += (total - step.sum()) / along_sum.sum() * along_sum
        return np.asarray(step)


Face: TypeAlias = DenseFace | LowRankFace


def _solve(matrix: Matrix, vector: Vector) -> Vector:
    factor = linalg.cho_factor(matrix, check_finite=False)
    solution: Vector = linalg.cho_solve(factor, vector, check_finite=False)
    return solution
