"""`mean(abs(l - mean(l)))`, which is twice the mean excess over the mean."""

from distcomp.kernels.sums import Transform
from distcomp.risks.distribution import Distribution
from distcomp.risks.envelope import Duals, EnvelopeRisk, Summary, Threshold, hinge_transform


class MAD(EnvelopeRisk):
    name = "mad"
    about_mean = True

    @property
    def cap(self) -> float:
        return 2.0

    def term(self, losses: Distribution, near: Threshold | None) -> tuple[float, Threshold]:
        mean = losses.mean()
        return self.cap * losses.mean_excess(mean), Threshold(mean)

    def transform(self, threshold: Threshold) -> Transform:
        return hinge_transform(self.cap, threshold)

    def estimate(self, duals: Duals, threshold: Threshold, losses: Summary) -> float:
        return self.cap * losses.above + duals.mass * (threshold.loss - losses.mean)

    def feasible(self, mass: float, entropy: float) -> tuple[float, float]:
        return 1.0, -mass
