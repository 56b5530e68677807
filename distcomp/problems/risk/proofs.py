"""What is known of a goal of a linear model: planes below it, and when it has no minimum."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from distcomp.core.arrays import LONG_ROUNDING, Vector
from distcomp.losses.linear import LinearLoss
from distcomp.problems.minorant import Minorant, of_linear_loss
from distcomp.problems.regions.region import Region
from distcomp.problems.risk.goal import Goal
from distcomp.problems.risk.snapshot import RiskSnapshot
from distcomp.problems.risk.tail import DualSums

SEPARABLE = (
    "The classes are separable and nothing penalises the weights, so the loss keeps falling as "
    "they grow and has no minimum. Add an l2 or l1 penalty."
)
RISKLESS_GAIN = (
    "These weights gain in every row, so the objective falls without limit as they grow. Add "
    "bounds, a budget or an l2 penalty, or remove the riskless gain."
)
RISKLESS_RATIO = (
    "Some weights beat the risk-free rate with a risk term of zero or less, so the ratio has no "
    "maximum. Raise risk_free_rate or confidence, or limit the assets that have no risk."
)
# Scores count as on the right side only once they lower the loss by far more than rounding.
MARGIN = 1e-6
# With the constraints met to `FEASIBLE`, a loss below `VANISHED` shows that classes are separable.
VANISHED, FEASIBLE = 1e-10, 1e-6


@dataclass(frozen=True)
class Proofs:
    goal: Goal
    region: Region
    # None for a user's own losses, of which nothing is known.
    linear: LinearLoss | None
    dimension: int
    has_limits: bool

    @cached_property
    def is_weight(self) -> NDArray[np.bool_]:
        """False for the intercepts."""
        assert self.linear is not None
        weights = np.ones(
            (self.linear.scores_per_row, self.dimension // self.linear.scores_per_row), bool
        )
        weights[:, -1] = not self.linear.intercept
        return weights.ravel()

    @cached_property
    def is_penalised(self) -> bool:
        return bool(self.region.penalty.value(np.ones(self.dimension)))

    def why_not_convex(self, rows: Iterable[int]) -> str | None:
        """For these rows of the goal's weights, and for its rates."""
        goal, linear = self.goal, self.linear
        if linear is None or not linear.loss.is_convex:
            return f"the {linear.loss.name if linear else 'given'} loss is not known to be convex"
        if goal.rates is not None and not goal.rates.is_convex:
            return "a limit on the groups' mean probabilities is not convex"
        return next(filter(None, (goal.why_not_convex(k, linear.is_linear) for k in rows)), None)

    def why_no_bound(self) -> str | None:
        assert self.linear is not None
        if reason := self.why_not_convex(range(len(self.goal.weights))):
            return reason
        linear = (each.as_linear for each in self.region.limits)
        if any(each and each.row[~self.is_weight].any() for each in linear):
            return "a constraint holds the intercept"
        bounded = np.isfinite(self.region.sets.implied_bounds())[:, self.is_weight].all()
        # Limits may enclose a portfolio, and a tail's dual weights can level a plane.
        may_be = self.linear.is_linear and (self.has_limits or self.goal.tails)
        if self.is_penalised or bounded or may_be:
            return None
        if self.linear.is_linear:
            return "nothing limits the weights. Add bounds, or an l2 or l1 penalty"
        return "nothing limits the weights. Add an l2 or l1 penalty, or bounds"

    def minorant(
        self, at: RiskSnapshot, multipliers: Vector | None, sums: Sequence[DualSums] = ()
    ) -> Minorant:
        """Of the Lagrangian, which is at most the objective wherever the constraints hold.

        For a ratio it is Dinkelbach's function. `sums` replace the tails' own dual sums.
        """
        goal = self.goal
        if goal.is_minimax:
            # Any weighted mean of the groups' losses is at most their largest.
            multipliers = np.maximum(at.outer_slopes() if multipliers is None else multipliers, 0.0)
            multipliers /= multipliers.sum()
        elif multipliers is not None:
            multipliers = np.maximum(multipliers, 0.0)
        plane = self.plane(at, *goal.split(multipliers, at.weights), sums)
        levels = np.zeros(1) if multipliers is None else -multipliers[at.rows] * goal.bounds
        if at.is_ratio:
            levels[0] = at.values[0] - at.weights[0] @ at.terms
        value = plane.value + levels.sum() - LONG_ROUNDING * np.abs(levels).sum()
        return replace(plane, value=float(value))

    def plane(
        self, at: RiskSnapshot, weights: Vector, of_rates: Vector, sums: Sequence[DualSums] = ()
    ) -> Minorant:
        """Below a convex weighted sum of the goal's columns and of its rates' outputs."""
        value, gradient, factors = self.tangent(at, weights, of_rates, sums)
        if (linear := self.linear) is None:
            return Minorant(at.x, -np.inf, gradient, 0 * gradient)
        goal, multiple = self.goal, self.goal.multiple_of_mean
        most = at.objective / multiple if multiple > 0 else np.inf
        reached = linear.scores_reached(at.extents, most)
        if goal.rates is not None and goal.rates.is_convex and not goal.is_minimax:
            reached = linear.loss.scores_of_classes(most, goal.rates.bounds[1])
        return of_linear_loss(linear, at.x, (value, gradient, factors), at.extents, reached)

    def tangent(
        self, at: RiskSnapshot, weights: Vector, of_rates: Vector, sums: Sequence[DualSums] = ()
    ) -> tuple[float, Vector, float]:
        """That sum's, with a bound on the mean size of the rows' factors in its gradient."""
        goal, factors = self.goal, np.ones(len(weights))
        # A root is a norm, so any share of its tangent lies below it.
        shares = np.minimum(at.shares, 1.0)
        values, gradients = shares * at.terms, shares[:, None] * at.gradients
        for (k, measure), moments in zip(goal.smooth.items(), at.moments, strict=True):
            factors[k] = measure.mean_factor(moments)
        for number, ((k, risk), tail) in enumerate(zip(goal.tails.items(), at.tails, strict=True)):
            own = sums[number] if sums else tail.dual_sums(risk)
            values[k], gradients[k], factors[k] = tail.tangent(risk, own)
        value, gradient, factor = weights @ values, weights @ gradients, np.abs(weights) @ factors
        if goal.rates is not None and at.rates is not None:
            rounding = LONG_ROUNDING * (np.abs(at.rates.value) + goal.rates.bounds)
            value += of_rates @ (at.rates.value - rounding)
            gradient += of_rates @ at.rates.jacobian
            # One class's sums are found from those of all rows, which are at most twice as many.
            factor += (2 - goal.is_minimax) * of_rates.sum()
        return float(value), gradient, float(factor)

    def least_value(self, at: RiskSnapshot) -> float:
        assert self.linear is not None
        goal = self.goal
        if goal.rates is not None and not goal.is_minimax:
            return 0.0
        if not self.linear.is_linear:
            return goal.multiple_of_mean * self.linear.loss.least_mean(at.ranges.targets)
        if goal.multiple_of_mean or goal.ratio is not None:
            return -np.inf
        return sum(goal.weights[0, k] * each.outer_at(0.0)[0] for k, each in goal.smooth.items())

    def no_minimum(self, at: RiskSnapshot) -> str | None:
        goal, linear = self.goal, self.linear
        if linear is None or at.violation > FEASIBLE:
            return None
        if (ratio := goal.ratio) is not None:
            risk, excess = goal.weights[0] @ at.terms, ratio.excess_return(at.x, self.region)
            return RISKLESS_RATIO if risk <= ratio.least_risk(at.x) < excess else None
        if not (linear.is_linear or (linear.loss.never_vanishes and not self.is_penalised)):
            return None
        if goal.rates is not None:
            return SEPARABLE if at.objective < VANISHED and self._can_grow(at.x) else None
        largest = at.moments[0].largest if at.moments else at.tails[0].band.summary.largest
        if not linear.is_linear:
            # A row on the wrong side would have at least the loss of a score of zero.
            on_boundary = float(linear.loss.row_function(np.zeros(1), np.ones(1))[0][0])
            separates = largest < (1 - MARGIN) * on_boundary
            return SEPARABLE if separates and self._can_grow(at.x) else None
        if goal.tails or goal.caps or not all(each.is_monotone for each in goal.smooth.values()):
            return None
        costs = self.region.trading_costs(at.x) if self.region.costs is None else np.inf
        gains = goal.weights[0, 0] >= 0 > largest + self.region.penalty.value(at.x) + costs
        return RISKLESS_GAIN if gains and self._can_grow(at.x) else None

    def _can_grow(self, x: Vector) -> bool:
        region, sets = self.region, self.region.sets
        ends = np.where(x > 0, sets.upper, sets.lower)[x != 0]
        free = not (sets.budget or region.penalty.split_ridge(len(x))[0].any())
        return bool(free and np.isinf(ends).all() and all(k.recedes(x) for k in region.limits))
