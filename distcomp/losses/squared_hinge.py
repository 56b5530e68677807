"""`max(1 - y z, 0)^2`."""

from dataclasses import dataclass

import numpy as np

from distcomp.core.arrays import Array
from distcomp.losses.loss import Loss


@dataclass(frozen=True)
class SquaredHinge(Loss):
    name = "squared-hinge"
    is_convex = is_classification = True

    @staticmethod
    def value_and_slope(score: Array, target: Array) -> tuple[Array, Array]:
        shortfall = np.maximum(1.0 - target * score, 0.0)
        return shortfall * shortfall, -2.0 * target * shortfall

    def curvature(self, score: Array, target: Array) -> Array:
        return 2.0 * (target * score < 1.0)

    def curvature_bound(self, score: Array, target: Array) -> Array:
        return 2.0 / np.maximum(target * score, 1.0) ** 2
