"""`(z - y)^2 / 2`."""

from dataclasses import dataclass

from distcomp.core.arrays import Array
from distcomp.losses.loss import Loss


@dataclass(frozen=True)
class Squared(Loss):
    name = "squared"
    is_convex = True

    @staticmethod
    def value_and_slope(score: Array, target: Array) -> tuple[Array, Array]:
        residual = score - target
        return 0.5 * residual * residual, residual

    def curvature(self, score: Array, target: Array) -> Array:
        return 0.0 * score + 1.0
