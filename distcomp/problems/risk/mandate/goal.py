"""A mandate's objective, as a function of the weights and of their risk term."""

from dataclasses import dataclass, replace

import numpy as np

from distcomp.core.arrays import LONG_ROUNDING, Vector
from distcomp.problems.minorant import Minorant
from distcomp.problems.regions.limits import allowance
from distcomp.problems.regions.region import Region

# A risk below this share of the held assets' sizes is none, and no ratio is taken to it.
RISKLESS = 1e-9
# The least ratio that a step is built on, over the usual one. With 0 it would ignore risk.
LEAST_RATIO = 1e-9
# A step may break the cap on risk at this many times the last step's multiplier, so that it always
# exists. Its merit charges for that by the second multiple of its own multiplier.
ELASTIC, MERIT = 10.0, 2.0


@dataclass(frozen=True)
class Multipliers:
    """A step's dual point, in the objective's units."""

    # For each limit of the region, and a subgradient of the trading costs.
    limits: list[Vector]
    costs: Vector
    budget: float
    # Of the cap on risk, and the most that the step allowed.
    risk: float
    most_risk: float

    @property
    def penalty(self) -> float:
        """For each unit by which the risk exceeds its cap."""
        return min(MERIT * self.risk, self.most_risk)

    @property
    def is_saturated(self) -> bool:
        """Whether the step may have broken the cap."""
        return 0 < self.most_risk <= MERIT * self.risk


@dataclass(frozen=True, eq=False)
class Goal:
    """`constant - of_return * mean . x + of_risk * risk + costs . |x - previous|`, with the risk at
    most `cap`. With a `rate`, it is minus the return after that and the costs, over the risk.
    """

    region: Region
    # Each asset's exact mean return, which also serves on a sample, and its usual size.
    mean: Vector
    sizes: Vector
    of_return: float
    of_risk: float
    costs: Vector
    previous: Vector
    cap: float | None = None
    rate: float | None = None
    constant: float = 0.0

    def trading_costs(self, x: Vector) -> float:
        return float(self.costs @ np.abs(x - self.previous))

    def excess_return(self, x: Vector) -> float:
        return float(self.mean @ x) - self.trading_costs(x) - (self.rate or 0.0)

    def value(self, x: Vector, risk: float) -> float:
        if self.rate is not None:
            return -self.excess_return(x) / self.denominator(x, risk)
        value = self.constant - self.of_return * float(self.mean @ x) + self.trading_costs(x)
        return value + self.of_risk * risk

    def denominator(self, x: Vector, risk: float) -> float:
        """A loss is not divided by its risk, which would reward more of that."""
        if self.excess_return(x) <= 0:
            return float(self.sizes.max())
        return max(risk, self.least_risk(x))

    def least_risk(self, x: Vector) -> float:
        return RISKLESS * (float(self.sizes @ np.abs(x)) or float(self.sizes.max()))

    def linearised(self, x: Vector, risk: float) -> "Goal":
        """With the same value here and no ratio. Its minimum is Dinkelbach's step."""
        if self.rate is None:
            return self
        weight, value = 1 / self.denominator(x, risk), self.value(x, risk)
        ratio = max(-value, LEAST_RATIO * np.abs(self.mean).max() / self.sizes.max())
        local = replace(
            self, of_return=weight, of_risk=ratio * weight, costs=weight * self.costs, rate=None
        )
        return replace(local, constant=value - local.value(x, risk))

    @property
    def kinks(self) -> list[Vector]:
        """Weights that costs and limits make an optimum rest on."""
        of_limits = [each.kink for each in self.region.limits if each.kink is not None]
        return [np.where(self.costs > 0, self.previous, np.inf), *of_limits]

    def settled(self, x: Vector, within: Vector, l1: Vector) -> Vector:
        return self.region.settled(x, within, [*self.kinks, np.where(l1 > 0, 0.0, np.inf)])

    def slopes(self, x: Vector, last: Multipliers | None) -> tuple[Vector, Vector]:
        """The Lagrangian's without the risk term, and what kinks add to them in both directions."""
        slopes = self.costs * np.sign(x - self.previous) - self.of_return * self.mean
        kinks = self.costs * (x == self.previous)
        for limit, dual in zip(self.region.limits, last.limits if last else (), strict=False):
            slopes += limit.multiplier(dual) * limit.gradient(x)
            kinks += limit.multiplier(dual) * (x == limit.kink)
        return slopes, kinks

    def over_cap(self, risk: float) -> float:
        return 0.0 if self.cap is None else max(risk - self.cap, 0.0)

    def meets_cap(self, risk: float) -> bool:
        return self.over_cap(risk) <= allowance(abs(self.cap or 0.0) or float(self.sizes.min()))

    def usual_multiplier(self, x: Vector, risk_scale: float) -> float:
        """What would make the risk count as much as the rest of the objective."""
        rest = self.of_return * np.abs(self.mean).max() + self.costs.max()
        return float(self.of_risk + rest * (np.abs(x).sum() or 1.0) / risk_scale) or 1.0

    def most_multiplier(self, usual: float, last: Multipliers | None) -> float:
        return 0.0 if self.cap is None else ELASTIC * max(usual, last.risk if last else 0.0)

    def plane(self, risk: Minorant, multipliers: Multipliers) -> Minorant:
        """Below the objective on the region, from one below the risk term. It has no ratio."""
        x, weight = risk.x, self.of_risk + multipliers.risk
        costs = np.clip(multipliers.costs, -self.costs, self.costs)
        slopes = [weight * risk.gradient, -self.of_return * self.mean, costs]
        levels = [self.constant, -multipliers.risk * (self.cap or 0.0)]
        levels.append(-float(costs @ self.previous))
        for limit, dual in zip(self.region.limits, multipliers.limits, strict=True):
            slope, level = limit.minorant(dual)
            slopes.append(slope)
            levels += [level, -limit.multiplier(dual) * limit.bound]
        error = weight * risk.error + LONG_ROUNDING * np.abs(slopes[1:]).sum(axis=0)
        value = weight * risk.value + sum(levels) + np.sum(slopes[1:], axis=0) @ x
        value -= LONG_ROUNDING * (np.abs(levels).sum() + np.abs(slopes[1:]).sum(axis=0) @ abs(x))
        return Minorant(x, float(value), np.sum(slopes, axis=0), error)
