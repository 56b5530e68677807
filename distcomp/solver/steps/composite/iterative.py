"""Inexact prox-linear steps: minimise `f(y) + weight |y - x|^2 / 2 + regularizer(y)`.

Each solver sees `f` through its slopes, and stops once `tolerance(decrease)` covers its bound on
the error. The decrease reported is the proximal term, which the true one is at least.
"""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.problems.penalties.regularizer import Regularizer
from distcomp.solver.steps.proximal import Step

Slope: TypeAlias = Callable[[Vector], Vector]
Tolerance: TypeAlias = Callable[[float], float]
# A bound from fewer sampled subgradients than this says little.
LEAST_SAMPLES = 8
# Backtracking starts from this share of the proximal weight, and multiplies by this factor.
FIRST_CURVATURE, BACKTRACKING = 1e-3, 3.0


def accelerated_step(
    slope: Slope,
    weight: float,
    regularizer: Regularizer,
    x: Vector,
    tolerance: Tolerance,
    most: int,
) -> Step:
    """Nesterov's method for a smooth `f`, whose curvature is found by backtracking."""
    best = Step(x, 0.0, np.inf)
    point, ahead, slope_ahead, curvature = x, x, slope(x), FIRST_CURVATURE * weight
    for _ in range(most):
        length = 1 / (weight + curvature)
        new = regularizer.prox(ahead - length * (slope_ahead + weight * (ahead - x)), length)
        move, change = new - ahead, slope(new) - slope_ahead
        if not abs(change @ move) <= curvature * (move @ move):
            curvature *= BACKTRACKING
            continue
        # A subgradient of the whole model at `new`: strong convexity bounds what is left.
        residual = change - curvature * move
        error = float(residual @ residual) / (2 * weight)
        if error < best.error:
            best = Step(new, weight * float((new - x) @ (new - x)) / 2, error)
            if error <= tolerance(best.decrease):
                break
        ratio = np.sqrt(weight * length)
        ahead = new + (1 - ratio) / (1 + ratio) * (new - point)
        slope_ahead = slope(ahead)
        if move @ (new - point) < 0 or not np.isfinite(slope_ahead).all():
            ahead, slope_ahead = new, slope(new)
        point = new
    return best


def subgradient_step(
    slopes: Iterable[Slope],
    weight: float,
    regularizer: Regularizer,
    x: Vector,
    tolerance: Tolerance,
) -> Step:
    """Xiao's dual averaging, with one of `slopes`, each an unbiased subgradient, for each step.

    The error is the mean regret, whose expectation bounds that of the mean point's error.
    """

    def model(slope: Vector, y: Vector) -> float:
        return float((y - x) @ (slope + weight / 2 * (y - x))) + regularizer.value(y)

    step = Step(x, 0.0, np.inf)
    y, mean_point, mean_slope, mean_loss = x, x, np.zeros(x.size), 0.0
    for count, slope in enumerate(slopes, start=1):
        sampled, share = slope(y), 2 / (count + 1)
        if not np.isfinite(sampled).all():
            break
        mean_point = mean_point + share * (y - mean_point)
        mean_slope = mean_slope + share * (sampled - mean_slope)
        mean_loss += share * (model(sampled, y) - mean_loss)
        y = regularizer.prox(x - mean_slope / weight, 1 / weight)
        decrease = weight * float((mean_point - x) @ (mean_point - x)) / 2
        step = Step(mean_point, decrease, max(mean_loss - model(mean_slope, y), 0.0))
        if count >= LEAST_SAMPLES and step.error <= tolerance(decrease):
            break
    return Step(regularizer.project(step.x), step.decrease, step.error)
