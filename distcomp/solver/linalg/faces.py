"""A metric on the entries that an active-set method leaves free."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy import linalg

from distcomp.core.arrays import Matrix, Vector
from distcomp.problems.penalties.entries import Budget


class DenseFace:
    def __init__(self, block: Matrix) -> None:
        self._block, self.diagonal = block, block.diagonal()

    def times(self, vector: Vector) -> Vector:
        return self._block @ vector

    def newton_step(self, slope: Vector, sums: Sequence[Budget]) -> Vector:
        """The step to the minimum, among those that have these sums."""
        block = self._block
        if not sums:
            return -_solve(block, slope)
        # In each sum, the entry with the least curvature takes up what the others move, so it
        # swamps none of them.
        pivots = [entries[np.argmin(self.diagonal[entries])] for entries, _ in sums]
        slope, reduced = (
            slope + np.array([total for _, total in sums]) @ block[pivots],
            block.copy(),
        )
        for pivot, (entries, _) in zip(pivots, sums, strict=True):
            slope[entries] -= slope[pivot]
            rows = slice(None) if len(entries) == len(slope) else entries
            reduced[rows] -= reduced[pivot].copy()
            reduced[:, rows] -= reduced[:, [pivot]]
        reduced[pivots, pivots] = 1.0
        step = -_solve(reduced, slope)
        for pivot, (entries, total) in zip(pivots, sums, strict=True):
            step[pivot] = total - step[entries].sum()
        return step


class LowRankFace:
    """`diag(rest) + terms' diag(signs) terms`, solved by Woodbury's identity."""

    def __init__(self, rest: Vector, terms: Matrix, signs: Vector) -> None:
        self._terms, self._signs, self.diagonal = terms, signs, rest

    def times(self, vector: Vector) -> Vector:
        return self.diagonal * vector + (self._signs * (self._terms @ vector)) @ self._terms

    def newton_step(self, slope: Vector, sums: Sequence[Budget]) -> Vector:
        normals = np.zeros((len(sums), len(slope)))
        for normal, (entries, _) in zip(normals, sums, strict=True):
            normal[entries] = 1.0
        sides, roots = np.vstack([-slope, normals]), np.sqrt(self.diagonal)
        scaled = self._terms / roots
        inner = np.linalg.solve(
            scaled @ scaled.T + np.diag(self._signs), scaled @ (sides / roots).T
        )
        solved = (sides / roots - inner.T @ scaled) / roots
        step, along = solved[0], solved[1:]
        if sums:
            missed = np.array([total for _, total in sums]) - normals @ step
            step += np.linalg.solve(normals @ along.T, missed) @ along
        return np.asarray(step)


Face: TypeAlias = DenseFace | LowRankFace


def _solve(matrix: Matrix, vector: Vector) -> Vector:
    factor = linalg.cho_factor(matrix, check_finite=False)
    solution: Vector = linalg.cho_solve(factor, vector, check_finite=False)
    return solution
