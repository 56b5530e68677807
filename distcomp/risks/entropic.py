"""`log(mean(exp(a l))) / a`."""

import math
from dataclasses import replace

import numpy as np

from distcomp.core.arrays import Array, Vector, floats
from distcomp.core.batch import Batch, blend
from distcomp.risks.measure import RiskMeasure
from distcomp.risks.moments import Moments
from distcomp.runtime.kernels.elementary import exp
from distcomp.runtime.kernels.sums import Sums, Transform

# The logarithm of a mean this close to 1 would lose digits, and is taken from `expm1` instead.
NEAR_ONE = 0.01
# Where `1 / a` is this share of the risk's excess over the mean, many rows still have a say.
EASY_SMOOTHING = 1 / 3


class Entropic(RiskMeasure):
    """Its moments are centred on the risk itself: the spread is 1, and nothing overflows."""

    name = "entropic"
    is_monotone = True
    needs_mean = has_term = False

    @staticmethod
    def shape(excess: Array, aversion: float) -> tuple[Array, Array, Array]:
        value = exp(aversion * excess)
        return value, aversion * value, aversion * aversion * value

    @staticmethod
    def outer(spread: float, aversion: float) -> tuple[float, float, float]:
        if spread < 1:
            return (spread - 1) / aversion, 1 / aversion, 0.0
        slope = 1 / (aversion * spread)
        return math.log(spread) / aversion, slope, -slope / spread

    def is_convex(self, of_linear_losses: bool) -> bool:
        return True

    def smoothing_range(self, moments: Moments) -> tuple[float, float]:
        """Large losses make this risk their maximum, which `1 / a` smooths."""
        return EASY_SMOOTHING * (moments.centre - moments.mean), 1 / self.aversion

    def smoothed(self, smoothing: float) -> RiskMeasure:
        return Entropic(1 / smoothing)

    def transform(self, mean: float) -> Transform:
        return super().transform(mean)._replace(rate=self.aversion)

    def summarise(self, sums: Sums, batch: Batch) -> Moments:
        losses, aversion = sums.losses, self.aversion
        wanted = [losses.max(), batch.mean_in_place(losses)]
        if abs(sums.values[0] - 1) < NEAR_ONE:
            wanted.append(batch.mean_in_place(np.expm1(aversion * (losses - sums.centre))))
        largest, mean, *excess = floats(*wanted)
        block = Moments.of(sums, batch.total, largest, mean)
        logarithm = np.log1p(excess[0]) if excess else np.log(block.spread)
        risk, gradient = sums.centre + float(logarithm) / aversion, block.gradient / block.spread
        return replace(block, centre=risk, spread=1.0, slope=aversion, gradient=gradient)

    def merge(self, earlier: Moments, later: Moments) -> Moments:
        both = earlier.blended(later)
        low, high = sorted((earlier, later), key=lambda each: each.centre)
        power = self.aversion * (low.centre - high.centre)
        # Each side's part in the mean of the exponentials, which are centred on the higher risk.
        lower, higher = low.weight / both.weight * math.exp(power), high.weight / both.weight
        shortfall = low.weight / both.weight * math.expm1(power)
        logarithm = math.log1p(shortfall) if shortfall > -NEAR_ONE else np.log(lower + higher)
        gradient = blend(low.gradient, lower, high.gradient, higher)
        return replace(both, centre=high.centre + logarithm / self.aversion, gradient=gradient)

    def about_mean(self, moments: Moments) -> Moments:
        spread = float(np.exp(self.aversion * (moments.centre - moments.mean)))
        slope, gradient = spread * moments.slope, spread * moments.gradient
        return replace(moments, centre=moments.mean, spread=spread, slope=slope, gradient=gradient)

    def gradient_centre(self, moments: Moments) -> Vector:
        return moments.gradient / self.aversion

    def value_and_gradient(self, moments: Moments) -> tuple[float, Vector]:
        return float(moments.centre), moments.gradient / self.aversion
