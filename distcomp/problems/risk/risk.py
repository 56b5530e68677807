"""A smooth risk of the rows' losses: a snapshot in one pass, and the Hessian in closed form."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distcomp.core.arrays import Array, Vector, is_sparse, namespace, to_host
from distcomp.core.batch import Batch
from distcomp.core.snapshot import Hessian, HessianRequest, Snapshot
from distcomp.core.source import Source
from distcomp.core.tasks import Reader, Reducer, Task
from distcomp.core.updates import PoolLayout
from distcomp.losses.extents import DataRanges, Extents
from distcomp.losses.gram import GramTask, RowTerms
from distcomp.losses.linear import LinearLoss, worth_fusing
from distcomp.losses.rows import RowLosses
from distcomp.problems.estimators import CompiledEstimator, RiskEstimator
from distcomp.problems.minorant import Minorant, of_linear_loss
from distcomp.problems.penalties.regularizer import Regularizer
from distcomp.problems.problem import Problem, Smoothing
from distcomp.problems.risk.risk_levels import linearized_chain, risk_chain
from distcomp.risks import MEAN
from distcomp.risks.measure import RiskMeasure
from distcomp.risks.moments import Moments

# A sample has missed a heavy tail if its spread is off by this share of the true one, plus this
# many times one over the root of its size, which is about its standard error.
SPREAD_TOLERANCE, STANDARD_ERRORS = 0.05, 6.0


@dataclass(frozen=True, kw_only=True)
class RiskSnapshot(Snapshot):
    moments: Moments
    extents: Extents


@dataclass(frozen=True)
class RiskPass(Task[tuple[Moments, Extents]]):
    row_losses: RowLosses
    risk: RiskMeasure
    x: Vector
    mean: float
    fused: bool
    finds_ranges: bool = False

    @property
    def block_bytes(self) -> int:  # type: ignore[override]
        return self.row_losses.block_bytes

    @property
    def has_kernel(self) -> bool:
        return self.row_losses.has_kernel(self.risk.transform(self.mean))

    def compute(self, batch: Batch) -> tuple[Moments, Extents]:
        transform, batch = self.risk.transform(self.mean), self.row_losses.placed(batch)
        sums = self.row_losses.sums(batch, self.x, transform, self.fused, self.finds_ranges)
        return self.risk.summarise(sums, batch), self.row_losses.extents(sums, batch)

    def merge(
        self, earlier: tuple[Moments, Extents], later: tuple[Moments, Extents]
    ) -> tuple[Moments, Extents]:
        return self.risk.merge(earlier[0], later[0]), earlier[1].merged(later[1])


@dataclass(frozen=True)
class RiskGram(GramTask):
    risk: RiskMeasure
    # Over all rows: the moments' centre and slope, and the outer function's slope.
    centre: float
    mean_slope: float
    outer_slope: float
    gradient_centre: Vector

    def root(self, batch: Batch, dtype: Any) -> Array:
        """A linear loss has no other curvature, so a large mean return would pass for risk."""
        if not self.linear.loss.is_linear or is_sparse(batch.arrays[0]):
            return super().root(batch, dtype)
        # The gradients are minus the rows, and every loss moves by the same amount.
        centred = to_host(batch.arrays[0]) + self.gradient_centre
        moved = replace(self, centre=self.centre - float(self.gradient_centre @ self.x))
        return GramTask.root(moved, batch.on_host().with_arrays(centred), dtype)

    def factors(
        self, batch: Batch, terms: RowTerms
    ) -> tuple[Array, Array, list[Array], list[Array]]:
        slopes = terms.slopes
        dual_weights, (shape, first, second) = shape_terms(
            self.risk, terms.losses - self.centre, self.mean_slope, self.outer_slope
        )
        through_shape = second * slopes * slopes
        return (
            dual_weights * terms.curvatures + through_shape,
            abs(dual_weights) * terms.curvature_bounds + abs(through_shape),
            [slopes, second * slopes, first * slopes],
            [shape, first, second],
        )


def shape_terms(
    risk: RiskMeasure, excess: Array, mean_slope: float, outer_slope: float
) -> tuple[Array, list[Array]]:
    """The objective's derivative in each row's loss, and the shape with its two derivatives, times
    the outer function's slope.
    """
    zeros = namespace(excess).zeros(len(excess))
    terms = [outer_slope * each + zeros for each in risk.shape(excess, *risk.parameters)]
    return terms[1] + (risk.mean_weight - outer_slope * mean_slope), terms


class RiskOfLosses(Problem):
    def __init__(
        self,
        source: Source,
        row_losses: RowLosses,
        risk: RiskMeasure,
        dimension: int,
        regularizer: Regularizer,
        names: Sequence[str] | None,
        x0: Vector | None = None,
    ) -> None:
        self.source, self.row_losses, self.risk = source, row_losses, risk
        self.centring = row_losses.centring
        self.is_quadratic = row_losses.is_linear and risk.is_quadratic
        levels = risk_chain(row_losses, source, risk)
        super().__init__(levels, dimension, regularizer, x0=x0, names=names)

    def evaluate(self, reader: Reader, x: Vector, near: Snapshot | None) -> Snapshot:
        # One pass tells the mean of a linear loss everywhere.
        known = near is not None and self.row_losses.is_linear
        mean = float(near.levels[0].jacobian[0] @ x) if near and known else None
        return self.evaluate_with(reader, x, mean, None if near is None else ranges_of(near))

    def evaluate_with(
        self, reader: Reader, x: Vector, mean: float | None, ranges: DataRanges | None
    ) -> RiskSnapshot:
        """With the mean loss and the data's ranges, where they are known."""
        moments, extents = self._pass(reader, self.risk, x, mean, finds_ranges=ranges is None)
        extents = extents if ranges is None else replace(extents, data=ranges)
        # The chain's own numbers can overflow where the risk does not.
        value, gradient = self.risk.value_and_gradient(moments)
        levels = linearized_chain(self.risk, x, moments)
        value += self.regularizer.value(x)
        return RiskSnapshot(x, value, gradient, levels, moments=moments, extents=extents)

    def moments(self, reader: Reducer, risk: RiskMeasure, x: Vector) -> Moments:
        return self._pass(reader, risk, x, None, finds_ranges=False)[0]

    def _pass(
        self, reader: Reducer, risk: RiskMeasure, x: Vector, mean: float | None, finds_ranges: bool
    ) -> tuple[Moments, Extents]:
        if mean is None:
            mean = self.moments(reader, MEAN, x).mean if risk.needs_mean else 0.0
        task = RiskPass(self.row_losses, risk, x, mean, worth_fusing(self.source), finds_ranges)
        return reader.reduce(self.source, task)

    def smoothing(self, at: Snapshot) -> Smoothing | None:
        def smoothed(smoothing: float) -> Problem:
            other = copy(self)
            other.risk = self.risk.smoothed(smoothing)
            other.levels = risk_chain(self.row_losses, self.source, other.risk)
            return other

        ends = self.risk.smoothing_range(moments_of(at))
        return None if ends is None else Smoothing(*ends, smoothed)

    def outer_slope(self, at: Snapshot, request: HessianRequest) -> float:
        if request.multipliers is None:
            return self.risk.outer_at(moments_of(at).spread)[1]
        return float(request.multipliers[1])

    def hessian_from(self, at: Snapshot, request: HessianRequest, sums: Sequence[Any]) -> Hessian:
        """From the means that a `RiskGram` finds."""
        exact, (multipliers, sample, full) = moments_of(at), request
        slope = self.outer_slope(at, request)
        curvature = self.risk.outer_at(exact.spread)[2] if multipliers is None else 0.0
        gram, sizes, *further = sums
        if not full:
            return Hessian(np.abs(gram), sizes)
        (mean, by_second, by_first), (shape, first, second) = further
        # Every term comes from the same rows, which keeps a convex risk's Hessian semidefinite.
        cross = np.outer(by_second - 0.5 * second * mean, mean)
        matrix = gram - cross - cross.T
        if shape > 0 and curvature:
            # It is the outer function's curvature relative to its slope that holds for a sample.
            gradient = by_first - first * mean
            matrix += np.outer(curvature / slope * exact.spread / shape * gradient, gradient)
        allowed = SPREAD_TOLERANCE + STANDARD_ERRORS / math.sqrt(sample) if sample else math.inf
        missed = abs(shape - slope * exact.spread) > allowed * abs(slope * exact.spread)
        return Hessian(matrix, sizes + abs(second) * mean**2, not missed)


class RiskProblem(RiskOfLosses):
    """For a loss of a linear score."""

    def __init__(
        self,
        source: Source,
        linear: LinearLoss,
        risk: RiskMeasure,
        regularizer: Regularizer,
        names: Sequence[str] | None,
        x0: Vector | None = None,
    ) -> None:
        self.linear, dimension = linear, linear.dimension(source)
        super().__init__(source, linear, risk, dimension, regularizer, names, x0)

    def minorant(self, at: Snapshot, multipliers: Vector | None) -> Minorant:
        slope = None if multipliers is None else float(multipliers[1])
        tangent, extents = self.risk.tangent(moments_of(at), slope), extents_of(at)
        # A risk is at least the mean loss.
        reached = self.linear.scores_reached(extents, at.objective)
        return of_linear_loss(self.linear, at.x, tangent, extents, reached)

    def column_sizes(self, at: Snapshot) -> Vector:
        return ranges_of(at).column_sizes

    def gram(self, at: Snapshot, request: HessianRequest) -> RiskGram:
        exact, slope = moments_of(at), self.outer_slope(at, request)
        centres = exact.centre, exact.slope, slope, self.risk.gradient_centre(exact)
        return RiskGram(self.linear, at.x, request.full, self.risk, *centres)

    def hessian(self, reader: Reader, at: Snapshot, request: HessianRequest) -> Hessian:
        sums = reader.reduce(self.source, self.gram(at, request), request.sample)
        return self.hessian_from(at, request, sums.arrays)

    def compiled_estimator(
        self, at: Snapshot, layout: PoolLayout, whole: Batch | None
    ) -> CompiledEstimator | None:
        return RiskEstimator.of(self.linear, self.risk, moments_of(at), layout, whole)


def moments_of(at: Snapshot) -> Moments:
    assert isinstance(at, RiskSnapshot)
    return at.moments


def extents_of(at: Snapshot) -> Extents:
    assert isinstance(at, RiskSnapshot)
    return at.extents


def ranges_of(at: Snapshot) -> DataRanges:
    data = extents_of(at).data
    assert data is not None
    return data
