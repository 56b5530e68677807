"""Step (24) of Liu and Davanloo Tajbakhsh: one Bregman distance in x, one in a linear map of x."""

from dataclasses import dataclass

import numpy as np

from distcomp.core.arrays import EPSILON, Matrix, Vector
from distcomp.core.findings import Stuck
from distcomp.geometry import Kernel
from distcomp.problems.penalties.regularizer import Regularizer
from distcomp.solver.linalg.metric import DenseMetric
from distcomp.solver.steps.proximal import proximal_step

# Damped steps may have to double a tiny entry many times over.
MAX_STEPS = 200
# Relative to the size of the model's terms: the error of its values, and a decrease that ends it.
VALUE_ROUNDING, NEGLIGIBLE = 1e3 * EPSILON, 1e-2 * EPSILON
# Armijo's share of the predicted reduction.
SUFFICIENT = 0.25


@dataclass(frozen=True)
class Distance:
    """`D(value + jacobian @ s, value) / length` for the kernel's distance `D`."""

    kernel: Kernel
    value: Vector
    jacobian: Matrix
    length: float

    def __call__(self, s: Vector) -> float:
        moved = self.value + self.jacobian @ s
        if self.kernel.positive and not (moved > 0).all():
            return np.inf
        return self.kernel.distance(moved, self.value) / self.length

    def derivatives(self, s: Vector) -> tuple[Vector, Matrix]:
        moved, kernel = self.value + self.jacobian @ s, self.kernel
        slope = (kernel.gradient(moved) - kernel.gradient(self.value)) @ self.jacobian
        return slope / self.length, kernel.pulled_back(moved, self.jacobian) / self.length


def bregman_step(
    slope: Vector, distances: list[Distance], regularizer: Regularizer, x: Vector
) -> Vector:
    """Minimise `slope . s + regularizer(x + s)` plus the distances, by damped proximal Newton.

    The result is not finite where there is no minimum.
    """
    ridge, rest = regularizer.split_ridge(x.size)

    def model(y: Vector) -> float:
        s = y - x
        return float(slope @ s) + regularizer.value(y) + sum(each(s) for each in distances)

    y, value, last = x, regularizer.value(x), np.inf
    for _ in range(MAX_STEPS):
        slopes, hessians = zip(*(each.derivatives(y - x) for each in distances), strict=True)
        gradient, hessian = slope + ridge * y + sum(slopes), np.diag(ridge) + sum(hessians)
        if not (np.isfinite(gradient.sum() + hessian.sum()) and hessian.diagonal().all()):
            return np.full(x.size, np.nan)
        metric = DenseMetric(hessian, hessian.diagonal()).convexified()
        step = proximal_step(gradient, metric, rest, y)
        size = float(np.abs(slope) @ (np.abs(x) + np.abs(y))) + regularizer.value(y)
        # Below this the model's values say nothing, and only Newton's own decrease is a guide.
        rounding = VALUE_ROUNDING * size
        if last / 2 < step.decrease <= rounding:
            return y
        trial, fraction = step.x, 1.0
        while (
            not (lower := model(trial)) <= value - SUFFICIENT * fraction * step.decrease + rounding
        ):
            fraction /= 2
            trial = y + fraction * (step.x - y)
            if fraction < EPSILON:
                return y
        if step.decrease <= NEGLIGIBLE * size:
            return trial
        y, value, last = trial, lower, step.decrease
    if np.linalg.norm(y) > np.linalg.norm(x) / EPSILON:
        return np.full(x.size, np.nan)
    raise Stuck(f"A Bregman step was not solved in {MAX_STEPS} Newton steps; shorten it.")
