"""`mean(l) + a mean((l - mean(l))^2)`."""

from dataclasses import replace

from distcomp.core.arrays import Array
from distcomp.core.batch import Batch
from distcomp.kernels.sums import Sums
from distcomp.risks.measure import RiskMeasure
from distcomp.risks.moments import Moments


class Variance(RiskMeasure):
    """Each block is centred on its own mean and recentred on merging, so nothing cancels."""

    name = "variance"
    needs_mean = False

    @staticmethod
    def shape(excess: Array, aversion: float) -> tuple[Array, Array, Array]:
        return excess * excess, 2 * excess, 2.0

    def summarise(self, sums: Sums, batch: Batch) -> Moments:
        (plain, shaped), slope = sums.gradients, float(sums.slopes[0])
        mean = sums.centre + batch.mean(sums.losses - sums.centre)
        spread, largest = batch.mean((sums.losses - mean) ** 2), float(sums.losses.max())
        return Moments(batch.total, largest, mean, plain, mean, spread, 0.0, shaped - slope * plain)

    def merge(self, earlier: Moments, later: Moments) -> Moments:
        both, apart = earlier.blended(later), later.mean - earlier.mean
        shares = earlier.weight / both.weight * (later.weight / both.weight)
        between = 2 * shares * apart * (later.mean_gradient - earlier.mean_gradient)
        spread = both.spread + shares * apart * apart
        return replace(both, spread=spread, gradient=both.gradient + between)
