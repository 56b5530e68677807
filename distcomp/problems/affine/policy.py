"""The mean temporal-difference update of a linear value function."""

from typing import Any

import numpy as np

from distcomp.core.arrays import (
    LONG_ROUNDING,
    Array,
    Matrix,
    Rows,
    Vector,
    is_sparse,
    namespace,
    squared_entries,
    to_host,
)
from distcomp.core.batch import Batch
from distcomp.core.snapshot import Hessian, HessianRequest, Snapshot
from distcomp.core.source import Source
from distcomp.core.tasks import MeanTask, Reader
from distcomp.core.updates import PoolLayout
from distcomp.losses.linear import as_double
from distcomp.losses.squared import Squared
from distcomp.problems.affine.problem import AffineLevel, AffineProblem
from distcomp.problems.estimators import AffineEstimator, CompiledEstimator
from distcomp.problems.minorant import Minorant

# Dense rows are multiplied in pieces that stay in the processor's cache, unless they would be too
# few to repay adding up each piece's product.
PIECE_BYTES, LEAST_PIECE_ROWS = 1 << 19, 256


class TemporalDifference(AffineLevel):
    name = "mean TD update"

    def __init__(self, source: Source, discount: float) -> None:
        self.source, self.discount = source, discount

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        features, following, rewards = batch.arrays
        errors = rewards + self.discount * (following @ x) - features @ x
        update: Vector = features.T @ (errors * batch.shares)
        return update

    def rank_one_terms(self, rows: Rows) -> tuple[Array, Array]:
        features, following = (each.astype(np.float64, copy=False) for each in rows[:2])
        return features, self.discount * following - features

    def coefficients(self, batch: Batch) -> tuple[Vector, Matrix]:
        rows, (count, width) = batch.arrays, batch.arrays[0].shape
        if any(map(is_sparse, rows)) or namespace(rows[0]) is not np:
            features, following, rewards = (each.astype(np.float64, copy=False) for each in rows)
            left = _weighted(features, batch.weights).T
            ahead, here = (_dense(left @ each) / batch.total for each in (following, features))
            return to_host(left @ rewards) / batch.total, self.discount * ahead - here
        size = max(LEAST_PIECE_ROWS, PIECE_BYTES // (np.float64().itemsize * width))
        change, total = np.empty((min(size, count), width)), np.zeros((width + 1, width))
        for start in range(0, count, size):
            piece = batch.part(start, start + size)
            features, following, rewards = piece.arrays
            features, part = features.astype(np.float64, copy=False), change[: piece.size]
            np.multiply(following, self.discount, out=part, dtype=np.float64)
            part -= features
            features = _weighted(features, piece.weights)
            total[:width] += features.T @ part
            total[width] += rewards @ features
        return total[width] / batch.total, total[:width] / batch.total


class MeanSquares(MeanTask):
    def means(self, batch: Batch) -> tuple[Any, ...]:
        shares = batch.shares + namespace(batch.arrays[0]).zeros(batch.size)
        squares = map(squared_entries, map(as_double, batch.arrays))
        return tuple(to_host(each.T @ shares) for each in squares)


class PolicyEvaluation(AffineProblem):
    array_names = ("features", "next_features", "rewards")
    has_hessian = True
    # The root mean square of each column of those. Without a penalty, only 0 is a bound.
    _sizes: list[Vector] | None = None

    def prepare(self, reader: Reader, presolve: bool) -> AffineProblem:
        prepared = super().prepare(reader, presolve)
        assert isinstance(prepared, PolicyEvaluation)
        if self.regularizer.value(np.ones(self.dimension)):
            squares = reader.reduce(self.sources[0], MeanSquares()).arrays
            prepared._sizes = [np.sqrt(each) for each in squares]
        return prepared

    def why_no_bound(self) -> None:
        return None

    def minorant(self, at: Snapshot, multipliers: Vector | None) -> Minorant:
        assert self.outer is not None
        if self._sizes is None:
            return Minorant.level(at.x, 0.0)
        (update, matrix), (features, following, rewards) = at.inner(), self._sizes
        dual = (
            at.outer_slopes()
            if multipliers is None
            else self.outer.nearest_multipliers(multipliers)
        )
        rounding = LONG_ROUNDING * float(np.abs(dual) @ features)
        error = rounding * (features + following)
        value = self.outer.dual_value(dual, update) - rounding * rewards - error @ np.abs(at.x)
        return Minorant(at.x, float(value), dual @ matrix, error)

    def least_value(self, at: Snapshot) -> float:
        return 0.0

    def compiled_estimator(
        self, at: Snapshot, layout: PoolLayout, whole: Batch | None
    ) -> CompiledEstimator | None:
        """Methods ask only where the problem is smooth, which here means the squared norm."""
        function, zeros = Squared().row_function, np.zeros(self.dimension)
        return AffineEstimator.of(self.first.rank_one_terms, function, zeros, at.levels[0], layout)

    def hessian(self, reader: Reader, at: Snapshot, request: HessianRequest) -> Hessian:
        zeros = np.zeros(self.dimension)
        return Hessian(np.diag(zeros) if request.full else zeros, zeros)


def _weighted(features: Array, weights: Array | None) -> Array:
    if weights is None:
        return features
    column = weights[:, None]
    return features.multiply(column).tocsr() if is_sparse(features) else features * column


def _dense(product: Any) -> Matrix:
    matrix: Matrix = to_host(product.toarray() if is_sparse(product) else product)
    return matrix
