"""`max(l)`, over the rows that have any weight."""

from typing import Any

from distcomp.core.arrays import Vector
from distcomp.kernels.sums import Transform
from distcomp.risks.distribution import Distribution
from distcomp.risks.envelope import Duals, EnvelopeRisk, Summary, Threshold, hinge_transform

# Importance rises this much over one expected move, so that the largest losses are simply taken.
STEEP = 1e3


class Worst(EnvelopeRisk):
    name = "worst"

    def term(self, losses: Distribution, near: Threshold | None) -> tuple[float, Threshold]:
        largest = losses.largest()
        return largest, Threshold(largest)

    def transform(self, threshold: Threshold) -> Transform:
        """Rows outside the band need no dual weight."""
        return hinge_transform(0.0, threshold)

    def estimate(self, duals: Duals, threshold: Threshold, losses: Summary) -> float:
        return losses.largest

    def feasible(self, mass: float, entropy: float) -> tuple[float, float]:
        return (1 / mass, 0.0) if mass > 0 else (0.0, 1.0)

    def importance(self, excess: Vector, weights: Any, smoothing: float, move: float) -> Vector:
        return STEEP / move * excess
