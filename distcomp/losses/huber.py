"""`(z - y)^2 / 2` up to a residual of `delta`, and linear beyond."""

from dataclasses import dataclass

import numpy as np

from distcomp.core import checks
from distcomp.core.arrays import Array
from distcomp.losses.loss import Loss


@dataclass(frozen=True)
class Huber(Loss):
    name = "huber"
    is_convex = True

    delta: float = 1.0

    def __post_init__(self) -> None:
        checks.positive("huber_delta", self.delta)

    @staticmethod
    def value_and_slope(score: Array, target: Array, delta: float) -> tuple[Array, Array]:
        residual = score - target
        slope = np.minimum(np.maximum(residual, -delta), delta)
        return slope * (residual - 0.5 * slope), slope

    def curvature(self, score: Array, target: Array) -> Array:
        return 1.0 * (np.abs(score - target) <= self.delta)

    def curvature_bound(self, score: Array, target: Array) -> Array:
        return self.delta / np.maximum(np.abs(score - target), self.delta)
