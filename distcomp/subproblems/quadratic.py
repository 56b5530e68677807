"""The exact step in a dense metric under bounds, a budget and an l1 penalty."""

import daqp
import numpy as np
from scipy import linalg

from distcomp.arrays import Indices, Matrix, Vector
from distcomp.regularizers import Separable

EQUALITY = 5


def quadratic_step(gradient: Vector, hessian: Matrix, sets: Separable, x: Vector) -> Vector | None:
    """The `y` with the least `g.(y - x) + |y - x|_H^2 / 2 + sets(y)`, or None if the solver fails.

    Within one orthant the l1 norm is linear. Entries that end at zero and press on it change sign
    for the next round, so each round descends and no variable has to be split in two.
    """
    hessian = hessian + np.diag(_guard(gradient, sets))
    kinked = (sets.l1 > 0) & (sets.lower < 0) & (sets.upper > 0)
    signs = np.where(sets.upper <= 0, -1.0, 1.0)
    signs[kinked] = np.where(x == 0, np.where(gradient > 0, -1.0, 1.0), np.sign(x))[kinked]
    for _ in range(100):
        lower = np.where(kinked & (signs > 0), 0.0, sets.lower)
        upper = np.where(kinked & (signs < 0), 0.0, sets.upper)
        linear = gradient + sets.l1 * signs
        solved = _boxed_step(linear, hessian, lower, upper, sets.budget, x)
        if solved is None:
            return None
        point, pressure = solved
        crossing = kinked & (point == 0) & (-signs * pressure > 2 * sets.l1 * (1 + 1e-9))
        if not crossing.any():
            break
        signs[crossing] *= -1
    return point


def _guard(gradient: Vector, sets: Separable) -> Vector:
    """A dual solver starts from the free minimum, and loses its digits if that is too far away."""
    width = sets.upper - sets.lower
    if sets.budget is None:
        pull = np.abs(gradient)
    else:
        pull = np.ptp(gradient) * np.ones(len(gradient))
        width = np.minimum(
            width, min(sets.budget - sets.lower.sum(), sets.upper.sum() - sets.budget)
        )
    guard: Vector = 1e-8 * pull / np.where(width > 0, width, np.inf)
    return guard


def _boxed_step(
    gradient: Vector, hessian: Matrix, lower: Vector, upper: Vector, budget: float | None, x: Vector
) -> tuple[Vector, Vector] | None:
    """The new point, and each bound's multiplier: positive where an upper bound holds it back."""
    count = len(x)
    scale = np.sqrt(hessian.diagonal())
    if budget is not None:
        gradient = gradient - np.median(gradient)
        # Constant on the budget's plane, and it makes a riskless asset's direction definite.
        stiffness = np.median(scale) ** 2
        hessian, scale = hessian + stiffness, np.sqrt(scale**2 + stiffness)
    # The solver's tolerances are absolute, so the step is scaled to about 1.
    reach = np.minimum(np.abs(gradient) / scale, (upper - lower) * scale).max()
    unit = max(reach, 1e-3 * np.abs(x * scale).max()) / scale
    if not unit.all():
        return x, -gradient
    size = (unit[0] * scale[0]) ** 2
    rows = np.zeros((0, count)) if budget is None else unit[None] / np.linalg.norm(unit)
    level = np.zeros(len(rows))
    _, _, flag, info = daqp.solve(
        hessian / np.outer(scale, scale),
        gradient * unit / size,
        rows,
        np.concatenate([np.minimum((upper - x) / unit, 1e30), level]),
        np.concatenate([np.maximum((lower - x) / unit, -1e30), level]),
        np.array([0] * count + [EQUALITY] * len(rows), dtype=np.int32),
        primal_tol=1e-12,
        iter_limit=20 * count + 1000,
    )
    if flag <= 0:
        return None
    pressure = info["lam"][:count] * size / unit
    point = np.where(pressure > 0, upper, np.where(pressure < 0, lower, x))
    free = np.flatnonzero(pressure == 0)
    if free.size:
        residual = gradient + hessian @ (point - x)
        shortfall = None if budget is None else budget - point.sum()
        point[free] += _free_step(residual, hessian, free, shortfall)
    return Separable(lower=lower, upper=upper, budget=budget).project(point), pressure


def _free_step(gradient: Vector, hessian: Matrix, free: Indices, total: float | None) -> Vector:
    """The solver's own point carries the rounding of the free minimum; this one does not."""
    factor = linalg.cho_factor(hessian[np.ix_(free, free)], check_finite=False)
    if total is None:
        return -linalg.cho_solve(factor, gradient[free], check_finite=False)  # type: ignore[no-any-return]
    sides = np.stack([gradient[free].mean() - gradient[free], np.ones(len(free))], axis=1)
    step, shift = linalg.cho_solve(factor, sides, check_finite=False).T
    return step + (total - step.sum()) / shift.sum() * shift  # type: ignore[no-any-return]
