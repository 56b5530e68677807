"""`exp(z) - y z`: the negative log-likelihood of counts whose mean is `exp(z)`."""

import math
from dataclasses import dataclass

import numpy as np

from distcomp.core.arrays import Array
from distcomp.losses.extents import Targets
from distcomp.losses.loss import Loss
from distcomp.runtime.kernels.elementary import exp


@dataclass(frozen=True)
class Poisson(Loss):
    name = "poisson"
    is_convex = True
    least_target = 0.0

    @staticmethod
    def value_and_slope(score: Array, target: Array) -> tuple[Array, Array]:
        mean = exp(score)
        return mean - target * score, mean - target

    def curvature(self, score: Array, target: Array) -> Array:
        return np.exp(score)

    def curvature_bound(self, score: Array, target: Array) -> Array:
        # The curvature rises to the target on the way to a row's own minimum.
        return np.maximum(np.exp(score), target)

    def predict(self, score: Array) -> Array:
        return np.exp(score)

    def least_mean(self, targets: Targets) -> float:
        # A row's least loss is `y (1 - log(y))`.
        return targets.mean * (1 - math.log(targets.greatest))

    def scores_reached(self, targets: Targets, mean_loss: float) -> tuple[float, float]:
        # Scores below a negative `z` have a mean loss above `-z mean(y)`.
        return min(0.0, -mean_loss / targets.mean), math.log(targets.greatest)
