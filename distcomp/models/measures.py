"""The risk measures, each written once as `mean(l) + outer(mean(shape(l - mean(l))))`."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distcomp import checks
from distcomp.arrays import Array, Vector
from distcomp.errors import unknown_name
from distcomp.kernels import losses
from distcomp.kernels.losses import Sums, Weighting


@dataclass(frozen=True)
class Moments:
    """What a pass keeps of some rows' losses. Each measure says what its `spread` is."""

    count: int
    mean: float
    mean_gradient: Vector
    spread: float
    # The mean of the rows' weights, and of their weights times their gradients.
    weight: float
    weighted_gradient: Vector

    def blended(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        share = other.count / count
        pairs = list(zip(vars(self).values(), vars(other).values(), strict=True))[1:]
        return Moments(count, *(mine + share * (theirs - mine) for mine, theirs in pairs))


@dataclass(frozen=True)
class Measure(ABC):
    aversion: float

    weighting_kind: ClassVar[int]
    # The outer function's second derivative is minus this, times its slope, over its input.
    bend: ClassVar[float]

    @abstractmethod
    def shape(self, excess: Array) -> tuple[Array, Array, Array]:
        """The value and two derivatives at each loss less the mean."""

    @abstractmethod
    def outer(self, spread: float) -> tuple[float, float]:
        """The value and slope. An estimated spread can lie outside the true one's range."""

    @abstractmethod
    def summarise(self, sums: Sums) -> Moments: ...

    def merge(self, earlier: Moments, later: Moments) -> Moments:
        return earlier.blended(later)

    def weighting(self, mean: float) -> Weighting:
        return Weighting(self.weighting_kind, mean, self.aversion)

    def linearised(self, moments: Moments) -> tuple[float, Vector, float]:
        """The mean shape, and its derivatives in `x` and in the mean that it is centred on."""
        return moments.spread, 2 * moments.weighted_gradient, -2 * moments.weight


class Variance(Measure):
    """Each block is centred on its own mean and recentred on merging, so nothing cancels."""

    weighting_kind = losses.CENTRED
    bend = 0.0

    def shape(self, excess: Array) -> tuple[Array, Array, Array]:
        return excess * excess, 2 * excess, 2.0

    def outer(self, spread: float) -> tuple[float, float]:
        return self.aversion * spread, self.aversion

    def summarise(self, sums: Sums) -> Moments:
        count = len(sums.losses)
        offset = float(sums.weights.mean())
        excess = sums.weights - offset
        plain, weighted = sums.gradients / count
        spread = float(excess @ excess) / count
        return Moments(count, sums.centre + offset, plain, spread, 0.0, weighted - offset * plain)

    def merge(self, earlier: Moments, later: Moments) -> Moments:
        both = earlier.blended(later)
        shares = earlier.count / both.count * later.count / both.count
        apart = later.mean - earlier.mean
        between = shares * apart * (later.mean_gradient - earlier.mean_gradient)
        spread, weighted = both.spread + shares * apart * apart, both.weighted_gradient + between
        return Moments(both.count, both.mean, both.mean_gradient, spread, 0.0, weighted)


class Deviation(Variance):
    bend = 0.5

    def outer(self, spread: float) -> tuple[float, float]:
        if spread <= 0:
            return 0.0, 0.0
        root = math.sqrt(spread)
        return self.aversion * root, self.aversion / (2 * root)


class Semideviation(Deviation):
    weighting_kind = losses.EXCESS

    def shape(self, excess: Array) -> tuple[Array, Array, Array]:
        above = np.maximum(excess, 0.0)
        # Where all losses are equal, as at a start of 0, half of them are about to lie above.
        return above * above, 2 * above, 1.0 + np.sign(excess)

    def summarise(self, sums: Sums) -> Moments:
        count, above = len(sums.losses), sums.weights
        plain, weighted = sums.gradients / count
        mean, spread = float(sums.losses.mean()), float(above @ above) / count
        return Moments(count, mean, plain, spread, float(above.mean()), weighted)

    def merge(self, earlier: Moments, later: Moments) -> Moments:
        return earlier.blended(later)


class Entropic(Measure):
    """`spread` is the risk itself and the weights sum to one, so nothing overflows."""

    weighting_kind = losses.EXPONENTIAL
    bend = 1.0

    def shape(self, excess: Array) -> tuple[Array, Array, Array]:
        value = np.exp(self.aversion * excess)
        return value, self.aversion * value, self.aversion**2 * value

    def outer(self, spread: float) -> tuple[float, float]:
        if spread < 1:
            return (spread - 1) / self.aversion, 1 / self.aversion
        return math.log(spread) / self.aversion, 1 / (self.aversion * spread)

    def summarise(self, sums: Sums) -> Moments:
        count, weight = len(sums.losses), np.float64(float(sums.weights.mean()))
        if abs(weight - 1) < 0.01:
            # Little risk aversion: the logarithm of a number near 1 would lose its digits.
            logarithm = np.log1p(
                float(np.expm1(self.aversion * (sums.losses - sums.centre)).mean())
            )
        else:
            logarithm = np.log(weight)
        plain, weighted = sums.gradients / count
        risk = sums.centre + float(logarithm) / self.aversion
        return Moments(count, float(sums.losses.mean()), plain, risk, 1.0, weighted / weight)

    def merge(self, earlier: Moments, later: Moments) -> Moments:
        both = earlier.blended(later)
        low, high = sorted((earlier, later), key=lambda each: each.spread)
        share, fall = low.count / both.count, math.expm1(self.aversion * (low.spread - high.spread))
        risk = high.spread + math.log1p(share * fall) / self.aversion
        tilt = share * (1 + fall) / (1 + share * fall)
        weighted = (1 - tilt) * high.weighted_gradient + tilt * low.weighted_gradient
        return Moments(both.count, both.mean, both.mean_gradient, risk, 1.0, weighted)

    def linearised(self, moments: Moments) -> tuple[float, Vector, float]:
        value = float(np.exp(self.aversion * (moments.spread - moments.mean)))
        return value, self.aversion * value * moments.weighted_gradient, -self.aversion * value


MEASURES: dict[str, type[Measure]] = {
    "variance": Variance,
    "deviation": Deviation,
    "semideviation": Semideviation,
    "entropic": Entropic,
}


def measure_named(risk: str, risk_aversion: float) -> Measure:
    if not isinstance(risk, str) or risk not in MEASURES:
        raise unknown_name("risk", risk, MEASURES)
    aversion = checks.non_negative("risk_aversion", risk_aversion)
    # With no aversion, every measure is the mean.
    return MEASURES[risk](aversion) if aversion else Variance(0.0)
