"""The proximal step in a metric: exact where the regulariser allows, and by FISTA elsewhere."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from distcomp.core.arrays import ROUNDING, Vector
from distcomp.problems.penalties.regularizer import Polyhedron, Regularizer
from distcomp.problems.regions.region import RegionDuals
from distcomp.solver.linalg.metric import DenseMetric, Metric
from distcomp.solver.steps.quadratic import free_entries, quadratic_step

# FISTA's most iterations, and its error as a share of the reduction. L-BFGS's rough metric is not
# worth a fine step.
FINE, ROUGH = (5000, 1e-3), (100, 0.05)
# Small, so that the steps stay nearly as long as the curvature allows.
BACKTRACKING = 1.5
# The error bound costs a solve in the metric, which is more than an iteration does.
CHECK_EVERY = 10
# The relative error of the metric times a vector, which must not cause backtracking.
PRODUCT_ROUNDING = 1e-14
# A step still gains digits of x where its reduction is this far below rounding.
BELOW_ROUNDING = 1e-6
# In a wide metric a change of a large working set costs about a pass, and the next step can take up
# what these leave.
WIDE_ROUNDS = 12
# A gradient step this many times too long is projected onto few entries.
FAR = 1e4


@dataclass(frozen=True)
class Step:
    x: Vector
    # The reduction that the model predicts at `x`, and a bound on how much more there could be.
    decrease: float
    error: float = 0.0
    multipliers: Vector = field(default_factory=lambda: np.zeros(0))
    # Where the step has kept to a region's limits, or paid its costs.
    duals: RegionDuals | None = None


def proximal_step(gradient: Vector, metric: Metric, regularizer: Regularizer, x: Vector) -> Step:
    """Minimise `gradient . s + s' metric s / 2 + regularizer(x + s)`.

    The regulariser's l2 part must have been moved into the gradient and the metric.
    """
    if regularizer.is_ridge():
        step = -metric.solve(gradient)
        return Step(x + metric.denoised(step), -0.5 * float(gradient @ step))
    sets = regularizer.polyhedron()
    if sets is not None:
        with suppress(LinAlgError):
            point, solved = _polyhedral_step(gradient, metric, regularizer, sets, x)
            decrease, rounding = predicted_reduction(gradient, metric, regularizer, x, point)
            least = 0.5 * float((point - x) @ metric.times(point - x))
            # A nearly singular low-rank metric can lose a step to rounding, which shows here.
            solved &= isinstance(metric, DenseMetric) or decrease + rounding >= least / 2
            return Step(
                point, _without_rounding(decrease, rounding, least), 0.0 if solved else np.inf
            )
    return _accelerated(gradient, metric, regularizer, x)


def _polyhedral_step(
    gradient: Vector, metric: Metric, regularizer: Regularizer, sets: Polyhedron, x: Vector
) -> tuple[Vector, bool]:
    if isinstance(metric, DenseMetric):
        return quadratic_step(gradient, metric, sets, x, x, np.inf)
    steps: Any = 1 / metric.diagonal
    if not metric.rank and not metric.steps:
        return regularizer.prox(x - steps * gradient, steps), True
    if metric.base.is_measured and free_entries(sets, x).sum() > metric.rank:
        # With few rows the solution is sparse, so the working set grows from a vertex.
        far = 0 * x
        for entries, _ in sets.budgets:
            far[entries] = -FAR * gradient[entries] / metric.diagonal[entries].mean()
        return quadratic_step(gradient, metric, sets, x, regularizer.project(far), np.inf)
    return quadratic_step(gradient, metric, sets, x, x, WIDE_ROUNDS)


def predicted_reduction(
    gradient: Vector, metric: Metric, regularizer: Regularizer, x: Vector, point: Vector
) -> tuple[float, float]:
    """The model's reduction at `point`, and its rounding error."""
    step, before = point - x, regularizer.value(x)
    reduction = before - regularizer.value(point) - step @ (gradient + 0.5 * metric.times(step))
    return float(reduction), ROUNDING * float(np.abs(gradient) @ np.abs(x) + abs(before))


def _without_rounding(decrease: float, rounding: float, least: float) -> float:
    """`least` is `s' metric s / 2`: at the minimum a lower bound, with no cancellation."""
    return max(decrease - rounding, min(least, decrease + rounding), 0.0)


def _accelerated(gradient: Vector, metric: Metric, regularizer: Regularizer, x: Vector) -> Step:
    """Beck and Teboulle's FISTA with backtracking and restarts, until its error bound is small."""
    scaling = regularizer.shared(metric.diagonal)
    limit, accuracy = FINE if isinstance(metric, DenseMetric) else ROUGH
    # `image` is the metric times a point's step from `x`.
    point, ahead, momentum = x, x, 1.0
    image = image_ahead = np.zeros(len(x))
    for iteration in range(1, limit + 1):
        while True:
            new = regularizer.prox(ahead - (gradient + image_ahead) / scaling, 1 / scaling)
            move, new_image = new - ahead, metric.times(new - x)
            change = new_image - image_ahead
            if not move @ change > move @ (scaling * move) + PRODUCT_ROUNDING * abs(
                new_image
            ) @ abs(move):
                break
            scaling = BACKTRACKING * scaling
        if iteration % CHECK_EVERY == 0:
            # A subgradient of the model at `new`, so strong convexity bounds what is left.
            residual = change - scaling * move
            error = 0.5 * float(residual @ metric.solve(residual))
            decrease, rounding = predicted_reduction(gradient, metric, regularizer, x, new)
            if not error > accuracy * decrease + BELOW_ROUNDING * rounding:
                break
        if (scaling * move) @ (new - point) < 0:
            momentum = 1.0
        following = (1 + np.hypot(1, 2 * momentum)) / 2
        inertia = (momentum - 1) / following
        ahead, image_ahead = (
            new + inertia * (new - point),
            new_image + inertia * (new_image - image),
        )
        point, image, momentum = new, new_image, following
    return Step(
        new, _without_rounding(decrease, rounding, 0.5 * float((new - x) @ new_image)), error
    )
