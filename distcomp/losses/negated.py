"""The loss of a portfolio: minus its return. It has no target."""

from dataclasses import dataclass

from distcomp.core.arrays import Array
from distcomp.losses.loss import Loss


@dataclass(frozen=True)
class Negated(Loss):
    name = "negated"
    is_convex = is_linear = True

    @staticmethod
    def value_and_slope(score: Array, target: Array) -> tuple[Array, Array]:
        return -score, 0.0 * score - 1.0

    def curvature(self, score: Array, target: Array) -> Array:
        return 0.0 * score
