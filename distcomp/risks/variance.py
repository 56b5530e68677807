"""`mean(l) + a mean((l - mean(l))^2)`."""

import math
from dataclasses import replace

from distcomp.core.arrays import Array, floats
from distcomp.core.batch import Batch
from distcomp.risks.measure import RiskMeasure
from distcomp.risks.moments import Moments
from distcomp.runtime.kernels.sums import Sums


class Variance(RiskMeasure):
    """Each block is centred on its own mean and recentred on merging, so nothing cancels."""

    name = "variance"
    as_norm = "deviation"
    needs_mean = False
    is_quadratic = True

    @staticmethod
    def shape(excess: Array, aversion: float) -> tuple[Array, Array, Array]:
        return excess * excess, 2 * excess, 2.0

    def is_convex(self, of_linear_losses: bool) -> bool:
        return of_linear_losses or not self.aversion

    def mean_size_of_slopes(self, moments: Moments) -> float:
        return 2 * math.sqrt(moments.spread)

    def summarise(self, sums: Sums, batch: Batch) -> Moments:
        (plain, shaped), slope = sums.gradients, float(sums.slopes[0])
        excess = sums.losses - sums.centre
        offset = batch.mean_in_place(excess)
        # In place, as fresh memory costs more than this arithmetic.
        excess -= offset
        excess *= excess
        largest, offset, spread = floats(sums.losses.max(), offset, batch.mean_in_place(excess))
        mean = sums.centre + offset
        return Moments(batch.total, largest, mean, plain, mean, spread, 0.0, shaped - slope * plain)

    def merge(self, earlier: Moments, later: Moments) -> Moments:
        both, apart = earlier.blended(later), later.mean - earlier.mean
        shares = earlier.weight / both.weight * (later.weight / both.weight)
        between = 2 * shares * apart * (later.mean_gradient - earlier.mean_gradient)
        spread = both.spread + shares * apart * apart
        return replace(both, spread=spread, gradient=both.gradient + between)
