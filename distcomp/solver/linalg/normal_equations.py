"""The linear systems of large prox-linear steps, which keep a sparse Jacobian sparse."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import linalg
from scipy.linalg import blas

from distcomp.core.arrays import Array, Matrix, Vector, is_sparse
from distcomp.core.jacobians import CHUNK_ENTRIES
from distcomp.solver.linalg.cholesky import dense_solver, with_ridge

Map: TypeAlias = Callable[[Vector], Vector]

# A banded factor may have so many entries (200 MB), and a sparse product so many terms.
FACTOR_ENTRIES, PRODUCT_TERMS = 25_000_000, 10_000_000
# A row or column with this many times the mean number of entries, and at least the second number,
# would fill the band. It is left to conjugate gradients, at an iteration or two each.
CROWDED, LEAST_CROWDED = 20, 200
# Conjugate gradients end at this relative residual, or after so many iterations: where a factor
# has the whole matrix, a part of it, or only its diagonal.
RESIDUAL, WHOLE, PART, DIAGONAL = 1e-12, 3, 100, 2000


class Compact(NamedTuple):
    """`diag(diagonal) + terms' core terms`, with few `terms`."""

    diagonal: Vector
    terms: Matrix
    core: Matrix

    @classmethod
    def of_diagonal(cls, diagonal: Vector) -> "Compact":
        return cls(diagonal, np.zeros((0, len(diagonal))), np.zeros((0, 0)))

    def times(self, vector: Vector) -> Vector:
        return self.diagonal * vector + self.core @ (self.terms @ vector) @ self.terms

    def plus(self, diagonal: Vector) -> "Compact":
        return self._replace(diagonal=self.diagonal + diagonal)

    def inverse(self) -> "Compact":
        """By Woodbury's identity, for a `core` that is its own inverse."""
        terms = self.terms / self.diagonal
        inner = self.core + terms @ self.terms.T
        sizes = np.sqrt(1 + np.einsum("ij,ij->i", terms, self.terms))
        scale = np.outer(sizes, sizes)
        return Compact(1 / self.diagonal, terms, -np.linalg.pinv(inner / scale) / scale)


def column_squares(matrix: Array, weights: Vector) -> Vector:
    """The diagonal of `matrix' diag(weights) matrix`."""
    if is_sparse(matrix):
        return np.asarray(weights @ matrix.power(2))
    return np.asarray(np.einsum("i,ij,ij->j", weights, matrix, matrix))


class SaddleSystem:
    """`metric s + J' v = f` and `J s - v / weights = h`, by the smaller normal equations."""

    def __init__(self, jacobian: Array) -> None:
        self._jacobian, self._wide = jacobian, jacobian.shape[0] < jacobian.shape[1]
        self._gram = _Gram(jacobian.T if self._wide else jacobian)

    def solver(
        self, metric: Compact, weights: Vector
    ) -> Callable[[Vector, Vector], tuple[Vector, Vector]]:
        """From `f` and `h` to `s` and `J s`."""
        jacobian = self._jacobian
        if not self._wide:
            primal = self._gram.solver(weights, metric)

            def by_variables(f: Vector, h: Vector) -> tuple[Vector, Vector]:
                s = primal(f + (weights * h) @ jacobian)
                return s, jacobian @ s

            return by_variables
        inverse = metric.inverse()
        rest = Compact(1 / weights, (jacobian @ inverse.terms.T).T, inverse.core)
        dual = self._gram.solver(inverse.diagonal, rest)

        def by_outputs(f: Vector, h: Vector) -> tuple[Vector, Vector]:
            v = dual(jacobian @ inverse.times(f) - h)
            return inverse.times(f - v @ jacobian), h + v / weights

        return by_outputs


@dataclass(frozen=True)
class _Gram:
    """`matrix' diag(weights) matrix + rest`: conjugate gradients from a factor that fits."""

    matrix: Array

    def solver(self, weights: Vector, rest: Compact) -> Map:
        matrix, transposed = self.matrix, self.matrix.T
        if not is_sparse(matrix):
            precondition, most = self._dense(weights, rest), WHOLE
        elif self._band is not None:
            precondition, most = _with_terms(self._banded(weights, rest.diagonal), rest), PART
        else:
            diagonal = column_squares(matrix, weights) + rest.diagonal
            precondition, most = lambda vector: vector / diagonal, DIAGONAL

        def times(vector: Vector) -> Vector:
            return np.asarray(transposed @ (weights * (matrix @ vector)) + rest.times(vector))

        return lambda target: conjugate_gradients(times, precondition, target, most)

    def _dense(self, weights: Vector, rest: Compact) -> Map:
        size = self.matrix.shape[1]
        gram, length = np.zeros((size, size), order="F"), max(1, CHUNK_ENTRIES // size)
        for start in range(0, len(weights), length):
            part = slice(start, start + length)
            rows = np.multiply(self.matrix[part], np.sqrt(weights[part, None]), order="C")
            blas.dsyrk(1.0, rows.T, 1.0, gram, overwrite_c=True)
        if len(rest.terms):
            gram += rest.terms.T @ (rest.core @ rest.terms)
        np.fill_diagonal(gram, np.abs(gram.diagonal() + rest.diagonal))
        return dense_solver(gram)

    @cached_property
    def _band(self) -> tuple[Array, Array, int] | None:
        """The matrix without crowded lines, in Cuthill and McKee's order; that order; the width."""
        from scipy import sparse
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        kept = sparse.csr_array(self.matrix, copy=True)
        in_row, in_column = np.diff(kept.indptr), np.bincount(kept.indices, minlength=1)
        for counts, line in (
            (in_row, np.repeat(np.arange(len(in_row)), in_row)),
            (in_column, kept.indices),
        ):
            kept.data[counts[line] > max(LEAST_CROWDED, CROWDED * counts.mean())] = 0.0
        kept.eliminate_zeros()
        size = kept.shape[1]
        if min(np.sum(np.diff(kept.indptr).astype(float) ** 2), size**2) > PRODUCT_TERMS:
            return None
        pattern = sparse.csr_matrix(abs(kept).T @ abs(kept))
        order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
        places, cells = np.argsort(order), pattern.tocoo()
        width = int(np.abs(places[cells.row] - places[cells.col]).max(initial=0))
        return (kept[:, order], order, width) if (width + 1) * size <= FACTOR_ENTRIES else None

    def _banded(self, weights: Vector, rest: Vector) -> Map:
        assert self._band is not None
        kept, order, width = self._band
        cells = (kept.T @ kept.multiply(weights[:, None]).tocsr()).tocoo()
        below = cells.row > cells.col

        def factor(diagonal: Vector) -> Any:
            band = np.zeros((width + 1, len(order)), order="F")
            band[(cells.row - cells.col)[below], cells.col[below]] = cells.data[below]
            band[0] = diagonal
            return linalg.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)

        # Crowded lines count in the diagonal only where nothing else holds a variable.
        own, whole = column_squares(kept, weights), column_squares(self.matrix, weights)[order]
        found = with_ridge(factor, np.where(own > 0, own, whole) + rest[order])

        def solve(vector: Vector) -> Vector:
            solution = np.empty(vector.shape)
            solution[order] = linalg.cho_solve_banded(
                (found, True), vector[order], check_finite=False
            )
            return solution

        return solve


def _with_terms(solve: Map, rest: Compact) -> Map:
    """Woodbury's identity adds the low-rank part to a solver, which takes columns too."""
    if not len(rest.terms):
        return solve
    images = solve(rest.terms.T)
    inner = np.eye(len(rest.terms)) + rest.core @ (rest.terms @ images)
    core = np.linalg.solve(inner, rest.core)
    return lambda vector: solve(vector) - images @ (core @ (vector @ images))


def conjugate_gradients(times: Map, precondition: Map, target: Vector, most: int) -> Vector:
    solution, residual = np.zeros(len(target)), target
    direction = precondition(residual)
    first = size = float(residual @ direction)
    for _ in range(most):
        if not size > RESIDUAL**2 * first:
            break
        image = times(direction)
        if not (curvature := float(direction @ image)) > 0:
            break
        solution, residual = (
            solution + size / curvature * direction,
            residual - size / curvature * image,
        )
        descent, last = precondition(residual), size
        size = float(residual @ descent)
        direction = descent + size / last * direction
    return solution
