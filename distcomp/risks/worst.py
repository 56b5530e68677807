"""`max(l)`, over the rows that have any weight."""

from distcomp.risks.distribution import Distribution
from distcomp.risks.envelope import Duals, EnvelopeRisk, Summary, Threshold


class Worst(EnvelopeRisk):
    name = "worst"
    uses_confidence = False

    def term(self, losses: Distribution, near: Threshold | None) -> tuple[float, Threshold]:
        largest = losses.largest()
        return largest, Threshold(largest, is_extreme=True)

    def estimate(self, duals: Duals, threshold: Threshold, losses: Summary) -> float:
        return losses.largest

    def feasible(self, mass: float, entropy: float) -> tuple[float, float]:
        return (1 / mass, 0.0) if mass > 0 else (0.0, 1.0)
