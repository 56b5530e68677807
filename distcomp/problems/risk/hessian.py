"""The Hessian of a weighted sum of a goal's smooth terms, in closed form from sampled rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from distcomp.core.arrays import Array, Vector, is_sparse, namespace, to_host
from distcomp.core.batch import Batch
from distcomp.core.snapshot import Hessian, HessianRequest
from distcomp.core.tasks import MeanTask
from distcomp.losses.gram import GramTask, RowTerms
from distcomp.losses.rows import RowLosses
from distcomp.losses.softmax_gram import SoftmaxGram
from distcomp.problems.risk.goal import Goal
from distcomp.problems.risk.rates import Members, Rates
from distcomp.problems.risk.snapshot import RiskSnapshot
from distcomp.risks.measure import RiskMeasure

# A sample has missed a heavy tail if its spread is off by this share of the true one, plus this
# many times one over the root of its size, which is about its standard error.
SPREAD_TOLERANCE, STANDARD_ERRORS = 0.05, 6.0


class Shape(NamedTuple):
    """A smooth term, with its figures over all rows."""

    risk: RiskMeasure
    centre: float
    spread: float
    # The mean slope of the shape, and the outer function's derivatives times the term's weight.
    mean_slope: float
    slope: float
    curvature: float


@dataclass(frozen=True)
class Lagrangian:
    of_mean: float
    shapes: tuple[Shape, ...]
    members: Members | None = None
    # With the weights of their means.
    rates: Rates | None = None
    of_rates: Vector | None = None

    @classmethod
    def of(cls, goal: Goal, at: RiskSnapshot, weights: Vector, of_rates: Vector) -> "Lagrangian":
        """With these weights of the goal's columns, and of its rates' outputs."""
        shapes = []
        for (k, risk), own in zip(goal.smooth.items(), at.moments, strict=True):
            _, slope, curvature = risk.outer_at(own.spread)
            if at.smoothings[k]:
                slope, curvature = at.root_weights[k] ** 2 / (2 * at.smoothings[k]), 0.0
            derivatives = weights[k] * slope, weights[k] * curvature
            shapes.append(Shape(risk, own.centre, own.spread, own.slope, *derivatives))
        of_means = None if goal.rates is None else of_rates @ goal.rates.mix
        return cls(float(weights @ goal.means), tuple(shapes), goal.members, goal.rates, of_means)

    def by_row(self, batch: Batch, losses: Array) -> tuple[Array, Array, list[list[Array]]]:
        """Whether each row counts, the derivative in its loss, and each weighted shape with its
        two derivatives.
        """
        counts = namespace(losses).ones(len(losses))
        counts = counts if self.members is None else self.members.multiples(batch)
        first, shapes = self.of_mean * counts, []
        for risk, centre, _, mean_slope, slope, _ in self.shapes:
            shaped = risk.shape(losses - centre, *risk.parameters)
            shapes.append([slope * counts * each for each in shaped])
            first = shapes[-1][1] + (first - slope * mean_slope * counts)
        return counts, first, shapes

    def hessian(self, request: HessianRequest, sums: Sequence[Any]) -> Hessian:
        """From the means that a `RiskGram` finds."""
        matrix, sizes, *further = sums
        if not request.full:
            return Hessian(np.abs(matrix), sizes)
        sample, missed = request.sample, False
        allowed = SPREAD_TOLERANCE + STANDARD_ERRORS / math.sqrt(sample) if sample else math.inf
        for k, (risk, _, spread, _, slope, curvature) in enumerate(self.shapes):
            mean, (by_second, by_first) = further[0][0], further[0][1 + 2 * k :][:2]
            shape, first, second = further[1][3 * k :][:3]
            if second and not risk.needs_mean:
                # Any centre will do, and with this one, a row of no weight cancels no digits.
                mean = by_second / second
            # Every term comes from the same rows, which keeps a convex risk's Hessian semidefinite.
            cross = np.outer(by_second - 0.5 * second * mean, mean)
            matrix, sizes = matrix - cross - cross.T, sizes + abs(second) * mean**2
            if shape > 0 and curvature:
                # The outer function's curvature relative to its slope is what holds for a sample.
                gradient = by_first - first * mean
                matrix += np.outer(curvature / slope * spread / shape * gradient, gradient)
            missed |= abs(shape - slope * spread) > allowed * abs(slope * spread)
        return Hessian(matrix, sizes, not missed)


@dataclass(frozen=True)
class RiskGram(GramTask):
    """For a loss of a linear score."""

    lagrangian: Lagrangian
    # The Hessian in the losses' gradients is about their covariance around this.
    gradient_centre: Vector

    def root(self, batch: Batch, dtype: Any) -> Array:
        """A linear loss has no other curvature, so a large mean return would pass for risk."""
        if not self.linear.loss.is_linear or is_sparse(batch.arrays[0]):
            return super().root(batch, dtype)
        # The gradients are minus the rows, and every loss moves by the same amount.
        centred, move = (
            to_host(batch.arrays[0]) + self.gradient_centre,
            self.gradient_centre @ self.x,
        )
        shapes = (
            each._replace(centre=each.centre - float(move)) for each in self.lagrangian.shapes
        )
        moved = replace(self, lagrangian=replace(self.lagrangian, shapes=tuple(shapes)))
        return GramTask.root(moved, batch.on_host().with_arrays(centred), dtype)

    def factors(
        self, batch: Batch, terms: RowTerms
    ) -> tuple[Array, Array, list[Array], list[Array]]:
        of, slopes = self.lagrangian, terms.slopes
        factors, bounds, multiples, numbers = 0.0, 0.0, [], []
        if of.rates is not None and of.of_rates is not None:
            factors, bounds = of.rates.curvatures(of.of_rates, batch, terms)
        if of.shapes or of.of_mean or of.rates is None:
            counts, first, shapes = of.by_row(batch, terms.losses)
            factors = factors + first * terms.curvatures
            bounds = bounds + abs(first) * terms.curvature_bounds
            multiples = [counts * slopes] if shapes else []
            for each in shapes:
                multiples += [each[2] * slopes, each[1] * slopes]
                through_shape = multiples[-2] * slopes
                factors, bounds = factors + through_shape, bounds + abs(through_shape)
                numbers += each
        return factors, bounds, multiples, numbers


@dataclass(frozen=True)
class SoftmaxRiskGram(SoftmaxGram, RiskGram):
    pass


@dataclass(frozen=True)
class RiskHessian(MeanTask):
    """For any losses. It finds what a `RiskGram` does.

    Gauss and Newton's matrix takes each loss for the square of a linear function, so it is NaN if
    any loss is negative.
    """

    row_losses: RowLosses
    x: Vector
    lagrangian: Lagrangian
    gauss_newton: bool
    block_bytes = 8 << 20

    def means(self, batch: Batch) -> tuple[Any, ...]:
        batch = self.row_losses.placed(batch)
        (losses, pullback), shares = self.row_losses.linearized(batch, self.x), batch.shares
        counts, first, shapes = self.lagrangian.by_row(batch, losses)
        second = sum((each[2] for each in shapes), 0.0 * first)
        if self.gauss_newton:
            roots = np.sqrt(np.where(losses, losses, np.inf))
            first, second = 0 * first, second + np.maximum(first, 0.0) / roots / (2 * roots)
        matrix = self.row_losses.hessian(batch, self.x, first * shares, second * shares)
        multiples = [counts, *(each[order] for each in shapes for order in (2, 1))]
        numbers = np.array([batch.mean(part) for each in shapes for part in each])
        vectors = pullback(namespace(losses).stack(multiples) * shares)
        return matrix, np.abs(matrix.diagonal()), vectors, numbers
