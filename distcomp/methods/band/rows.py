"""A band's rows around a point: their losses' gradients, and the curvature of weighted sums."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from distcomp.core.arrays import Array, Indices, Matrix, Vector, is_sparse
from distcomp.core.batch import Batch
from distcomp.problems.risk.problem import RiskProblem
from distcomp.problems.risk.snapshot import RiskSnapshot

# Rows with more than this share of their entries stored are quicker to treat as dense.
DENSE = 0.03
# In a model that is not linear, a variable with little slope can still change the others' slopes.
# So none is taken to matter less than this share of the usual one.
LEAST_SIZE = 0.1


class Curvature(NamedTuple):
    """A positive semidefinite matrix."""

    # Among the given variables, in the given units.
    matrix: Callable[[Indices, Vector], Matrix]
    times: Callable[[Vector], Vector]
    # Before any negative curvature was mirrored.
    measured: Matrix | None = None

    @classmethod
    def of(cls, hessian: Matrix, sizes: Vector) -> "Curvature":
        """For variables of these `sizes`. Negative curvature is mirrored."""
        scale = np.outer(sizes, sizes)
        hessian = np.nan_to_num(hessian, posinf=0.0, neginf=0.0)
        values, vectors = np.linalg.eigh(np.nan_to_num(hessian / scale, posinf=0.0, neginf=0.0))
        convex: Matrix = (vectors * np.abs(values)) @ vectors.T * scale

        def matrix(free: Indices, steps: Vector) -> Matrix:
            return convex[np.ix_(free, free)] * np.outer(steps, steps)

        return cls(matrix, convex.__matmul__, hessian)


class BandRows(ABC):
    """Each row's gradient is its entry of `slopes` times its row of `features`."""

    features: Array
    slopes: Vector
    # The largest size of each variable's features, over all rows where that is known.
    largest: Vector

    @abstractmethod
    def losses_at(self, x: Vector) -> Vector: ...

    @abstractmethod
    def scaled(self, multiples: Vector, free: Indices, steps: Vector) -> Array:
        """Multiples of the features of the variables that move, in these units."""

    @abstractmethod
    def combine(self, multiples: Vector) -> Vector: ...

    @abstractmethod
    def sizes(self, shares: Vector) -> Vector:
        """The root mean square of each variable's features."""

    @abstractmethod
    def curvature(self, weights: Vector, damping: float, sizes: Vector) -> Curvature:
        """Of the weighted sum of the losses, for variables of these `sizes`."""


class ScoredRows(BandRows):
    """For a loss of a linear score."""

    def __init__(self, linear: Any, at: RiskSnapshot, rows: Batch) -> None:
        self.features = linear.centring.of_features(rows.arrays[0].astype(np.float64, copy=False))
        self._linear, self._targets = linear.without_centres(), linear.targets(rows)
        self._scores = self._linear.scores(self.features, at.x)
        self.slopes = linear.loss.row_function(self._scores, self._targets)[1]
        self.largest = np.append(at.ranges.column_sizes, 1.0)[: at.x.size]

    def losses_at(self, x: Vector) -> Vector:
        scores = self._linear.scores(self.features, x)
        losses: Vector = self._linear.loss.row_function(scores, self._targets)[0]
        return np.nan_to_num(losses)

    def scaled(self, multiples: Vector, free: Indices, steps: Vector) -> Array:
        width = self.features.shape[1]
        columns = free[free < width]
        features = self.features if len(columns) == width else self.features[:, columns]
        rows = self._linear.scaled_rows(features, multiples, np.float64)
        if is_sparse(rows) and rows.nnz < DENSE * np.prod(rows.shape):
            return rows @ sparse.diags_array(steps)
        return (rows.toarray() if is_sparse(rows) else rows) * steps

    def combine(self, multiples: Vector) -> Vector:
        total: Vector = self._linear.combine(self.features, multiples)
        return total

    def sizes(self, shares: Vector) -> Vector:
        sizes: Vector = np.sqrt(self._linear.squares(self.features, shares))
        return sizes

    def curvature(self, weights: Vector, damping: float, sizes: Vector) -> Curvature:
        """Damping moves each loss's curvature that share of the way to its bound. A row that would
        make the sum curve down is left out.
        """
        loss = self._linear.loss
        own = loss.curvature(self._scores, self._targets)
        bounds = loss.curvature_bound(self._scores, self._targets)
        parts = np.maximum(weights * (own + damping * (bounds - own)), 0.0)

        def matrix(free: Indices, steps: Vector) -> Matrix:
            root = self.scaled(np.sqrt(parts), free, steps)
            gram = root.T @ root
            return np.asarray(gram.toarray() if is_sparse(gram) else gram)

        return Curvature(
            matrix, lambda s: self.combine(parts * self._linear.scores(self.features, s))
        )


class AnyRows(BandRows):
    def __init__(self, problem: RiskProblem, at: RiskSnapshot, rows: Batch) -> None:
        self._losses, self._rows, self._x = problem.row_losses, Batch(rows.arrays), at.x
        self.features = np.nan_to_num(self._losses.gradients(self._rows, at.x))
        self.slopes, self.largest = np.ones(rows.size), np.abs(self.features).max(axis=0)

    def losses_at(self, x: Vector) -> Vector:
        losses: Vector = self._losses.linearized(self._rows, x)[0]
        return np.nan_to_num(losses)

    def scaled(self, multiples: Vector, free: Indices, steps: Vector) -> Array:
        return self.features[:, free] * multiples[:, None] * steps

    def combine(self, multiples: Vector) -> Vector:
        total: Vector = multiples @ self.features
        return total

    def sizes(self, shares: Vector) -> Vector:
        sizes: Vector = np.sqrt(shares @ self.features**2)
        return np.maximum(sizes, LEAST_SIZE * np.median(sizes))

    def curvature(self, weights: Vector, damping: float, sizes: Vector) -> Curvature:
        return Curvature.of(self._losses.hessian(self._rows, self._x, weights, 0 * weights), sizes)


def band_rows(problem: RiskProblem, at: RiskSnapshot, rows: Batch) -> BandRows:
    if problem.linear is not None and problem.scores_per_row == 1:
        return ScoredRows(problem.linear, at, rows)
    return AnyRows(problem, at, rows)
