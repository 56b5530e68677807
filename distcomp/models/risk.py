"""A risk measure of a linear loss, with its snapshot in one pass and its Hessian in closed form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distcomp.arrays import Array, Rows, Vector, namespace
from distcomp.data.source import Source
from distcomp.kernels import losses
from distcomp.kernels.linear import LinearLoss
from distcomp.levels import NO_INPUT, Level, Linear
from distcomp.models.measures import Deviation, Entropic, Measure, Moments, Semideviation, Variance
from distcomp.models.passes import GramTask, RowTerms, worth_fusing
from distcomp.models.risk_levels import MeanLoss, MeanVariance, Risk, Spread, spread_jacobian
from distcomp.problem import Curvature, Problem, Root, Snapshot
from distcomp.regularizers import Regularizer
from distcomp.tasks import Reader, Reducer, Task


@dataclass(frozen=True)
class RiskPass(Task[Moments]):
    loss: LinearLoss
    measure: Measure
    x: Vector
    mean: float
    fused: bool

    def compute(self, rows: Rows) -> Moments:
        sums = self.loss.sums(rows, self.x, self.measure.weighting(self.mean), self.fused)
        return self.measure.summarise(sums)

    def merge(self, earlier: Moments, later: Moments) -> Moments:
        return self.measure.merge(earlier, later)


@dataclass(frozen=True)
class RiskGram(GramTask):
    measure: Measure
    centre: float
    # The outer function's slope, and that times the shape's mean slope, both over all rows.
    slope: float
    mean_pull: float

    def weights(self, rows: Rows, terms: RowTerms) -> tuple[Array, Array, tuple[Any, ...]]:
        xp, slopes = namespace(rows[0]), terms.slopes
        shape, pull, stiffness = (
            self.slope * each + xp.zeros(len(slopes))
            for each in self.measure.shape(terms.values - self.centre)
        )
        importance, through_shape = pull + (1 - self.mean_pull), stiffness * slopes * slopes
        weights = importance * terms.bends + through_shape
        bounds = xp.abs(importance) * terms.bend_bounds + through_shape
        if not self.full:
            return weights, bounds, ()
        vectors = self.loss.combine(rows[0], xp.stack([slopes, stiffness * slopes, pull * slopes]))
        numbers = np.array([float(each.sum()) for each in (shape, pull, stiffness)])
        return weights, bounds, (vectors, numbers)


class RiskProblem(Problem):
    def __init__(
        self,
        source: Source,
        loss: LinearLoss,
        measure: Measure,
        regularizer: Regularizer,
        names: Sequence[str] | None,
        x0: Vector | None = None,
    ) -> None:
        self.source, self.loss, self.measure = source, loss, measure
        chain: list[Level] = [MeanLoss(loss, source)]
        if type(measure) is Variance:
            chain += [MeanVariance(loss, source, measure.aversion)]
        else:
            chain += [Spread(loss, source, measure), Risk(measure)]
        dimension = source.shapes[0][0] + loss.intercept
        super().__init__(chain, dimension, regularizer, x0=x0, names=names)

    def evaluate(self, reader: Reader, x: Vector, near: Snapshot | None) -> Snapshot:
        moments = self.moments(reader, self.measure, x, self._mean_loss(reader, x, near))
        snapshot = self.snapshot(x, self._linearised(x, moments))
        if isinstance(self.measure, Entropic):
            # The chain's own numbers can overflow where the risk does not.
            objective = moments.spread + self.regularizer.value(x)
            snapshot = replace(snapshot, objective=objective, gradient=moments.weighted_gradient)
            return replace(snapshot, details={"centre": moments.spread, "shape": 1.0})
        details = {"centre": moments.mean, "shape": moments.spread, "weight": moments.weight}
        snapshot = replace(snapshot, details=details)
        if not isinstance(self.measure, Deviation):
            return snapshot
        gradient = 2 * (moments.weighted_gradient - moments.weight * moments.mean_gradient)
        slope = self.measure.outer(moments.spread)[1]
        root = Root(self.measure.aversion, moments.spread, gradient, moments.mean_gradient, slope)
        return replace(snapshot, root=root)

    def curvature(
        self, reader: Reader, at: Snapshot, weights: Vector | None, sample: int | None, full: bool
    ) -> Curvature:
        measure, root = self.measure, at.root
        # Centred on the risk, the entropic shape has mean 1; the variance's slope is constant.
        slope = measure.outer(1.0)[1] if root is None else root.slope
        mean_pull = 1.0 if isinstance(measure, Entropic) else 2 * slope * at.details["weight"]
        task = RiskGram(self.loss, at.x, full, measure, at.details["centre"], slope, mean_pull)
        gram, sizes, *further = reader.reduce(self.source, task, sample).arrays
        if not full:
            return Curvature(np.abs(gram), sizes)
        (mean, stiff, pulled), (shape, pull, stiffness) = further
        # Every term comes from the same rows, which keeps a convex risk's Hessian semidefinite.
        cross = np.outer(stiff - 0.5 * stiffness * mean, mean)
        hessian = gram - cross - cross.T
        sizes = sizes + stiffness * mean**2
        if shape > 0 and (root is None or root.bends):
            tilt = pulled - pull * mean
            hessian -= np.outer(measure.bend / shape * tilt, tilt)
        exact = slope * at.details["shape"]
        typical = sample is None or abs(shape - exact) <= (0.05 + 6 / sample**0.5) * exact
        return Curvature(hessian, sizes, typical)

    def rounding_heights(self, at: Snapshot) -> tuple[float, float]:
        """Large losses make the entropic risk their maximum; less aversion rounds it off."""
        if not isinstance(self.measure, Entropic):
            return super().rounding_heights(at)
        return (at.details["centre"] - at.levels[0].value[0]) / 3, 1 / self.measure.aversion

    def softened(self, height: float) -> Problem:
        return RiskProblem(self.source, self.loss, Entropic(1 / height), self.regularizer, None)

    def moments(self, reader: Reducer, measure: Measure, x: Vector, mean: float = 0.0) -> Moments:
        task = RiskPass(self.loss, measure, x, mean, worth_fusing(self.source))
        return reader.reduce(self.source, task)

    def _mean_loss(self, reader: Reader, x: Vector, near: Snapshot | None) -> float:
        """Only the semideviation needs the mean before its pass."""
        if not isinstance(self.measure, Semideviation):
            return 0.0
        if near is not None and self.loss.kind == losses.NEGATED:
            return float(near.levels[0].jacobian[0] @ x)
        return self.moments(reader, Variance(0.0), x).mean

    def _linearised(self, x: Vector, moments: Moments) -> list[Linear]:
        mean = np.array([moments.mean])
        first = Linear(x, NO_INPUT, mean, moments.mean_gradient[None])
        spread, in_x, in_mean = self.measure.linearised(moments)
        if len(self.levels) == 2:
            aversion = self.measure.aversion
            jacobian = np.append(moments.mean_gradient + aversion * in_x, 0.0)[None]
            return [first, Linear(x, mean, mean + aversion * spread, jacobian)]
        both, risk = np.array([moments.mean, spread]), self.levels[-1]
        return [
            first,
            Linear(x, mean, both, spread_jacobian(in_x, in_mean)),
            Linear(x, both, risk.value(x, both, ()), risk.jacobian(x, both, ())),
        ]
