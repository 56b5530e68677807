"""`mean(abs(l - mean(l)))`, which is twice the mean excess over the mean."""

from distcomp.risks.distribution import Distribution
from distcomp.risks.envelope import Duals, EnvelopeRisk, Summary, Threshold


class MAD(EnvelopeRisk):
    name = "mad"
    about_mean, uses_confidence = True, False

    @property
    def cap(self) -> float:
        return 2.0

    def term(self, losses: Distribution, near: Threshold | None) -> tuple[float, Threshold]:
        mean = losses.mean()
        return self.cap * losses.mean_excess(mean), Threshold(mean)

    def estimate(self, duals: Duals, threshold: Threshold, losses: Summary) -> float:
        return self.cap * (losses.above + max(threshold.loss - losses.mean, 0.0))

    def feasible(self, mass: float, entropy: float) -> tuple[float, float]:
        return 1.0, -mass
