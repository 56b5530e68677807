"""The least `t + mean(max(l - t, 0)) / (1 - c)`: the mean of the worst `1 - c` of the losses."""

from distcomp.risks.distribution import Distribution
from distcomp.risks.envelope import Duals, EnvelopeRisk, Summary, Threshold


class CVaR(EnvelopeRisk):
    name = "cvar"

    @property
    def cap(self) -> float:
        return 1 / (1 - self.confidence)

    def term(self, losses: Distribution, near: Threshold | None) -> tuple[float, Threshold]:
        quantile, mean = losses.tail(self.confidence)
        return mean, Threshold(quantile)

    def estimate(self, duals: Duals, threshold: Threshold, losses: Summary) -> float:
        return min(threshold.loss + self.cap * losses.above, losses.largest)

    def feasible(self, mass: float, entropy: float) -> tuple[float, float]:
        if mass >= 1:
            return 1 / mass, 0.0
        share = (1 - mass) / (self.cap - mass)
        return 1 - share, share * self.cap
