"""`log(1 + exp(-y z))`."""

from dataclasses import dataclass

import numpy as np

from distcomp.core.arrays import Array
from distcomp.losses.loss import Loss
from distcomp.runtime.kernels.elementary import exp, log1p_of_share


@dataclass(frozen=True)
class Logistic(Loss):
    name = "logistic"
    is_convex = is_classification = never_vanishes = gives_probabilities = has_softmax = True

    @staticmethod
    def value_and_slope(score: Array, target: Array) -> tuple[Array, Array]:
        margin = target * score
        small = exp(-np.abs(margin))
        wrong = np.maximum(small, 1.0 * (margin < 0.0)) / (1.0 + small)
        return log1p_of_share(small) + np.maximum(-margin, 0.0), -target * wrong

    def curvature(self, score: Array, target: Array) -> Array:
        small = np.exp(-np.abs(score))
        return small / (1.0 + small) ** 2

    def curvature_bound(self, score: Array, target: Array) -> Array:
        # Within a factor of two of the curvature of Jaakkola and Jordan's quadratic bound.
        return 1.0 / np.maximum(4.0, 2.0 * np.abs(score))

    def predict(self, score: Array) -> Array:
        return np.exp(-self.value_and_slope(score, 1.0)[0])
