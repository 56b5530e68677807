"""The least `z log(mean(exp(l / z)) / (1 - c))` over `z > 0`. A threshold's smoothing is `z`."""

import math
from typing import Any

import numpy as np

from distcomp.core.arrays import EPSILON, TINY, Array, Vector
from distcomp.risks.distribution import Distribution, Tilt
from distcomp.risks.envelope import Duals, EnvelopeRisk, Summary, Threshold
from distcomp.runtime.kernels.elementary import exp
from distcomp.runtime.kernels.sums import RowFunction, Transform

# Newton's method on log z takes at most this many steps, each at most this long.
MOST_STEPS, LONGEST_STEP = 100, 3.0


def exponential(excess: Array, rate: float) -> tuple[Array, Array]:
    dual = exp(rate * excess)
    return dual * excess, dual


class EVaR(EnvelopeRisk):
    name = "evar"

    @property
    def entropy_limit(self) -> float:
        return -math.log1p(-self.confidence)

    def term(self, losses: Distribution, near: Threshold | None) -> tuple[float, Threshold]:
        """The term's slope in `z` is the limit less the dual weights' entropy."""
        sample = losses.sample() if near is None else np.array([near.loss])
        z = (near.smoothing if near else 0.0) or sample.std() or np.abs(sample).max() or 1.0
        low, high = 0.0, math.inf
        for _ in range(MOST_STEPS):
            tilted = losses.reduce(Tilt(z))
            mass, first, second = tilted.sums / [tilted.weight, tilted.sums[0], tilted.sums[0]]
            value = tilted.largest + z * (math.log(mass) + self.entropy_limit)
            threshold = Threshold(tilted.largest + z * math.log(mass), float(z))
            slope, variance = self.entropy_limit + math.log(mass) - first, second - first**2
            rounding = EPSILON * (abs(tilted.largest) + abs(value - tilted.largest))
            if slope >= 0 and -first * z <= rounding:
                # The largest loss has all the weight, and the least value is at z = 0.
                return tilted.largest, Threshold(tilted.largest, max(rounding, math.sqrt(TINY)))
            if z * slope**2 <= 2 * rounding * variance or high - low <= EPSILON * z:
                break
            low, high = (low, z) if slope > 0 else (z, high)
            z *= math.exp(np.clip(-slope / max(variance, TINY), -LONGEST_STEP, LONGEST_STEP))
            z = z if low < z < high else math.sqrt(low * high)
        return min(value, tilted.largest), threshold

    def transform(self, threshold: Threshold) -> Transform:
        rate = 1 / threshold.smoothing
        return Transform(RowFunction(exponential, (rate,), inputs=1), None, rate)

    def estimate(self, duals: Duals, threshold: Threshold, losses: Summary) -> float:
        excess = threshold.smoothing * (math.log(duals.mass) + self.entropy_limit)
        return min(duals.centre + excess, losses.largest)

    def feasible(self, mass: float, entropy: float) -> tuple[float, float]:
        """Entropy is convex, and the rows' own weights have none."""
        if not mass > 0:
            return 0.0, 1.0
        share = self.entropy_limit / max(entropy / mass - math.log(mass), self.entropy_limit)
        return share / mass, 1 - share

    def importance(self, excess: Vector, weights: Any, threshold: Threshold, move: float) -> Vector:
        """The dual weight itself."""
        importance: Vector = np.log(weights) + excess / threshold.smoothing
        return importance
