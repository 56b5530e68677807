"""The exact step in a dense metric under bounds, a budget and an l1 penalty.

DAQP finds the active bounds quickly, but it starts from the free minimum and loses its digits where
the metric is nearly singular. So it is given a ridge, and a primal active-set loop finishes.
"""

import daqp
import numpy as np
from scipy import linalg

from distcomp.arrays import EPSILON, Indices, Matrix, Vector
from distcomp.regularizers import Separable

EQUALITY = 5
SIGN_ROUNDS = 30


def quadratic_step(gradient: Vector, hessian: Matrix, sets: Separable, x: Vector) -> Vector:
    """The `y` with the least `g.(y - x) + |y - x|_H^2 / 2 + sets(y)`."""
    point = _guess(gradient, hessian, sets, x)
    kinked, sizes = sets.l1 > 0, np.sqrt(hessian.diagonal())
    free = (sets.lower < point) & (point < sets.upper) & ~(kinked & (point == 0))
    signs = np.sign(point)
    for _ in range(10 * len(x) + 10):
        slope = gradient + hessian @ (point - x)
        if free.any():
            moving = np.flatnonzero(free)
            shortfall = None if sets.budget is None else sets.budget - point.sum()
            move = _free_step(slope + sets.l1 * signs, hessian, moving, shortfall)
            lower, upper = _orthant(sets, signs)
            wall = np.where(move > 0, upper[moving], lower[moving])
            room = np.where(move != 0, (wall - point[moving]) / np.where(move, move, 1.0), np.inf)
            first = int(np.argmin(room))
            moved = point[moving] + np.clip(room[first], 0.0, 1.0) * move
            point[moving] = np.clip(moved, lower[moving], upper[moving])
            if room[first] < 1 and (len(moving) > 1 or sets.budget is None):
                point[moving[first]], free[moving[first]] = wall[first], False
                continue
            slope = gradient + hessian @ (point - x)
        # The cost of raising each entry, and the gain from lowering it.
        up = np.where(point < sets.upper, slope + np.where(point >= 0, sets.l1, -sets.l1), np.inf)
        down = np.where(point > sets.lower, slope + np.where(point > 0, sets.l1, -sets.l1), -np.inf)
        price = 0.0
        if sets.budget is not None:
            if not free.any() and down.max() <= up.min():
                break
            price = float((slope + sets.l1 * signs)[free].mean()) if free.any() else up.min()
        rounding = 64 * EPSILON * (abs(price) + np.abs(gradient) + sizes * (sizes @ abs(point - x)))
        pressure = np.where(free, 0.0, np.maximum(price - up, down - price) - rounding)
        worst = int(np.argmax(pressure / sizes))
        if not pressure[worst] > 0:
            break
        released = {worst: 1.0 if price > up[worst] else -1.0}
        if sets.budget is not None and not free.any():
            released[int(np.argmin(up))] = 1.0
        for entry, direction in released.items():
            free[entry], signs[entry] = True, np.sign(point[entry]) or direction
    return point


def _orthant(sets: Separable, signs: Vector) -> tuple[Vector, Vector]:
    """The bounds within which the l1 norm is linear."""
    kinked = sets.l1 > 0
    return (
        np.where(kinked & (signs > 0), np.maximum(sets.lower, 0.0), sets.lower),
        np.where(kinked & (signs < 0), np.minimum(sets.upper, 0.0), sets.upper),
    )


def _free_step(gradient: Vector, hessian: Matrix, free: Indices, total: float | None) -> Vector:
    """The Newton step of the free entries, which sums to `total` if that is given."""
    block, slope = hessian[np.ix_(free, free)], gradient[free]
    if total is None:
        return -_solve(block, slope)
    # The entry with the least curvature takes up what the others move, so it swamps none of them.
    pivot = int(np.argmin(block.diagonal()))
    slope, edge = slope + total * block[pivot], block[pivot] - block[pivot, pivot] / 2
    others = np.arange(len(free)) != pivot
    step = np.zeros(len(free))
    if others.any():
        reduced = (block - edge - edge[:, None])[np.ix_(others, others)]
        step[others] = -_solve(reduced, slope[others] - slope[pivot])
    step[pivot] = total - step.sum()
    return step


def _solve(matrix: Matrix, vector: Vector) -> Vector:
    factor = linalg.cho_factor(matrix, check_finite=False)
    solution: Vector = linalg.cho_solve(factor, vector, check_finite=False)
    return solution


def _guess(gradient: Vector, hessian: Matrix, sets: Separable, x: Vector) -> Vector:
    """A feasible point with about the right entries on their bounds.

    Entries that end at zero and press on it change sign for the next round, so no variable has to
    be split in two.
    """
    kinked = (sets.l1 > 0) & (sets.lower < 0) & (sets.upper > 0)
    signs = np.where(sets.upper <= 0, -1.0, 1.0)
    signs[kinked] = np.where(x == 0, np.where(gradient > 0, -1.0, 1.0), np.sign(x))[kinked]
    point = x.copy()
    for _ in range(SIGN_ROUNDS if sets.has_bounds or sets.has_l1 else 0):
        lower, upper = _orthant(sets, signs)
        boxed = Separable(lower=lower, upper=upper, budget=sets.budget)
        solved = _boxed_step(gradient + sets.l1 * signs, hessian, boxed, x)
        if solved is None:
            break
        point, pressure = solved
        crossing = kinked & (point == 0) & (-signs * pressure > 2 * sets.l1 * (1 + 1e-9))
        if not crossing.any():
            break
        signs[crossing] *= -1
    return point


def _boxed_step(
    gradient: Vector, hessian: Matrix, box: Separable, x: Vector
) -> tuple[Vector, Vector] | None:
    """The new point, and each bound's multiplier: positive where an upper bound holds it back."""
    count, lower, upper = len(x), box.lower, box.upper
    if box.budget is not None:
        # Neither changes anything on the budget's plane, but a riskless asset gains curvature.
        gradient, hessian = gradient - np.median(gradient), hessian + np.median(hessian.diagonal())
    scale = np.sqrt(hessian.diagonal())
    # The solver's tolerances are absolute, so the step is scaled to about 1.
    length = float(np.abs(gradient / scale).max())
    length = min(length, float(np.abs(x * scale).max()) or length)
    if not length > 0:
        return None
    unit, pull = length / scale, gradient / (scale * length)
    rows = np.zeros((0, count)) if box.budget is None else unit[None] / np.linalg.norm(unit)
    level = np.zeros(len(rows))
    step, _, flag, info = daqp.solve(
        hessian / np.outer(scale, scale) + 1e-7 * max(1.0, np.abs(pull).max()) * np.eye(count),
        pull,
        rows,
        np.concatenate([np.minimum((upper - x) / unit, 1e30), level]),
        np.concatenate([np.maximum((lower - x) / unit, -1e30), level]),
        np.array([0] * count + [EQUALITY] * len(rows), dtype=np.int32),
        primal_tol=1e-9,
        iter_limit=20 * count + 1000,
    )
    if flag <= 0 or not np.isfinite(step).all():
        return None
    pressure = info["lam"][:count] * scale * length
    point = np.where(pressure > 0, upper, np.where(pressure < 0, lower, x + unit * step))
    held = pressure != 0
    rest = Separable(
        lower=np.where(held, point, lower), upper=np.where(held, point, upper), budget=box.budget
    )
    return box.project(rest.project(point)), pressure
