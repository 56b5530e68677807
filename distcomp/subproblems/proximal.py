"""The proximal step in a metric: exact where the regulariser allows, and by FISTA elsewhere."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from distcomp.arrays import EPSILON, Vector
from distcomp.regularizers import Regularizer, Separable
from distcomp.subproblems.metric import DenseMetric, Metric
from distcomp.subproblems.quadratic import quadratic_step


@dataclass(frozen=True)
class Step:
    x: Vector
    # How much the model falls on the way to `x`, and a bound on how much more it could.
    decrease: float
    error: float = 0.0
    multipliers: Vector | None = None


def split_ridge(regularizer: Regularizer, dimension: int) -> tuple[Vector, Regularizer]:
    """The l2 weights, which belong in the metric, and the rest of the regulariser."""
    if isinstance(regularizer, Separable):
        return regularizer.l2, replace(regularizer, l2=np.zeros(dimension))
    return np.zeros(dimension), regularizer


def is_free(regularizer: Regularizer) -> bool:
    return isinstance(regularizer, Separable) and regularizer.smooth and not regularizer.has_l2


def proximal_step(gradient: Vector, metric: Metric, regularizer: Regularizer, x: Vector) -> Step:
    """Minimise `gradient . s + s' metric s / 2 + regularizer(x + s)`."""
    if is_free(regularizer):
        step = -metric.solve(gradient)
        return Step(x + step, -0.5 * float(gradient @ step))
    if isinstance(regularizer, Separable) and isinstance(metric, DenseMetric):
        with suppress(LinAlgError):
            point = quadratic_step(gradient, metric.full, regularizer, x)
            decrease, rounding = model_fall(gradient, metric, regularizer, x, point)
            return Step(point, _without_rounding(decrease, rounding, metric, point - x))
    return _accelerated(gradient, metric, regularizer, x)


def model_fall(
    gradient: Vector, metric: Metric, regularizer: Regularizer, x: Vector, point: Vector
) -> tuple[float, float]:
    """The model's fall, and its rounding error."""
    step, before = point - x, regularizer.value(x)
    fall = before - regularizer.value(point) - step @ (gradient + 0.5 * metric.times(step))
    return float(fall), 16 * EPSILON * float(np.abs(gradient) @ np.abs(x) + abs(before))


def _without_rounding(decrease: float, rounding: float, metric: Metric, step: Vector) -> float:
    # At the model's minimum the second is a lower bound on the first, and has no cancellation.
    least = 0.5 * float(step @ metric.times(step))
    return max(decrease - rounding, min(least, decrease + rounding), 0.0)


def _accelerated(gradient: Vector, metric: Metric, regularizer: Regularizer, x: Vector) -> Step:
    """Beck and Teboulle's FISTA with backtracking and restarts, until its error bound is small."""
    scaling: Any = metric.diagonal if isinstance(regularizer, Separable) else metric.diagonal.max()
    # A rough metric is not worth a fine step.
    limit, accuracy = (5000, 1e-3) if isinstance(metric, DenseMetric) else (100, 0.05)
    # `bent` is the metric times a point's step from `x`.
    point, ahead, momentum = x, x, 1.0
    bent = bent_ahead = np.zeros(len(x))
    for iteration in range(1, limit + 1):
        while True:
            new = regularizer.prox(ahead - (gradient + bent_ahead) / scaling, 1 / scaling)
            move, new_bent = new - ahead, metric.times(new - x)
            change = new_bent - bent_ahead
            if not move @ change > move @ (scaling * move) + 1e-14 * abs(new_bent) @ abs(move):
                break
            scaling = 1.5 * scaling
        if iteration % 10 == 0:
            # A subgradient of the model at `new`, so strong convexity bounds what is left.
            residual = change - scaling * move
            error = 0.5 * float(residual @ metric.solve(residual))
            decrease, rounding = model_fall(gradient, metric, regularizer, x, new)
            if not error > accuracy * decrease + 1e-6 * rounding:
                break
        if (scaling * move) @ (new - point) < 0:
            momentum = 1.0
        following = (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        pull = (momentum - 1) / following
        ahead, bent_ahead = new + pull * (new - point), new_bent + pull * (new_bent - bent)
        point, bent, momentum = new, new_bent, following
    return Step(new, _without_rounding(decrease, rounding, metric, new - x), error)
