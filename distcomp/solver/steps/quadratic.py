"""The exact step in a metric under bounds, budgets and an l1 penalty.

This is a primal active-set method that fixes and frees many entries at a time, after Moré and
Toraldo. Only the working set of free entries is ever factored, and it starts from the current
point's, so a late step costs one small factorisation. A dual solver
such as DAQP moves one bound at a time, and loses its digits where the metric is nearly singular.
"""

import numpy as np
from numpy.typing import NDArray

from distcomp.core.arrays import LONG_ROUNDING, Vector
from distcomp.problems.penalties.entries import Budget
from distcomp.problems.penalties.polyhedral import SUM_ROUNDING, Polyhedral
from distcomp.problems.penalties.regularizer import Polyhedron
from distcomp.solver.linalg.faces import Face
from distcomp.solver.linalg.metric import Metric

Mask = NDArray[np.bool_]

# Changes of the active set allowed for each variable. Only cycling on rounding errors needs more.
MOST_CHANGES = 20
# A working set of this size is factored in milliseconds.
SMALL_SET = 500
# The free set at most doubles in a round, plus this many, so that its factorisations stay small.
LEAST_RELEASED = 8
# A projected point that is off the budget by more than this share has lost it to cancellation.
BUDGET_TOLERANCE = 1e-12


def quadratic_step(
    gradient: Vector,
    metric: Metric,
    sets: Polyhedron,
    x: Vector,
    start: Vector,
    large_rounds: float,
) -> tuple[Vector, bool]:
    """The `y` with the least `g.(y - x) + |y - x|_H^2 / 2 + sets(y)`, from the feasible `start`.

    With it comes whether so many rounds on large working sets sufficed. If not, `y` is still no
    worse than `start`.
    """
    point, signs, kinked = start.copy(), np.sign(start), sets.l1 > 0
    scaling, slope = np.sqrt(metric.diagonal), gradient
    if start is not x:
        slope = gradient + metric.times(start - x)
    free = free_entries(sets, start)
    solved = False
    for _ in range(MOST_CHANGES * (len(x) + 1)):
        large_rounds -= free.sum() > SMALL_SET
        if large_rounds < 0:
            break
        if free.any():
            # Within one orthant the l1 norm is linear.
            lower = np.where(kinked & (signs > 0), np.maximum(sets.lower, 0.0), sets.lower)
            upper = np.where(kinked & (signs < 0), np.minimum(sets.upper, 0.0), sets.upper)
            face = Polyhedral(lower=lower[free], upper=upper[free], blocks=_left(sets, point, free))
            block, linear = metric.face(np.flatnonzero(free)), (slope + sets.l1 * signs)[free]
            point[free], blocked = _descend(linear, block, face, point[free])
            slope = gradient + metric.times(point - x)
            if blocked.any():
                free[free] = ~blocked
                continue
        rounding = LONG_ROUNDING * (np.abs(gradient) + scaling * (scaling @ np.abs(point - x)))
        directions = _released(slope, rounding, scaling, sets, point, signs, free)
        if solved := not directions.any():
            break
        signs = np.where(directions == 0, signs, np.where(point == 0, directions, np.sign(point)))
        free |= directions != 0
    for entries, _ in sets.budgets:
        # At a vertex, one entry is left holding the budget's rounding error.
        rounding_error = SUM_ROUNDING * np.abs(point[entries]).sum()
        vertex = point
        for bound in (sets.lower, sets.upper):
            vertex = np.where(np.abs(point - bound) <= rounding_error, bound, vertex)
        if not free_entries(sets, vertex)[entries].any():
            point[entries] = vertex[entries]
    return point, solved


def free_entries(sets: Polyhedron, x: Vector) -> Mask:
    free: Mask = (sets.lower < x) & (x < sets.upper) & ~((sets.l1 > 0) & (x == 0))
    return free


def _left(sets: Polyhedron, point: Vector, free: Mask) -> tuple[Budget, ...]:
    """What the fixed entries leave of each budget, with positions among the free ones."""
    position = np.cumsum(free) - 1
    return tuple(
        Budget(position[entries[moving]], total - point[entries[~moving]].sum())
        for entries, total in sets.budgets
        if (moving := free[entries]).any()
    )


def _descend(slope: Vector, block: Face, face: Polyhedral, start: Vector) -> tuple[Vector, Mask]:
    """Towards the minimum over the free entries: the point reached, and which met their bounds."""
    sums = [Budget(entries, total - start[entries].sum()) for entries, total in face.blocks]
    move = block.newton_step(slope, sums)
    bound = np.where(move > 0, face.upper, face.lower)
    room = np.where(move != 0, (bound - start) / np.where(move != 0, move, 1.0), np.inf)
    # A budget's only free entry moves by rounding error alone.
    room[[entries[0] for entries, _ in sums if len(entries) == 1]] = np.inf
    limits = np.sort(room[room < 1])
    if not limits.size:
        return np.clip(start + move, face.lower, face.upper), np.zeros(len(start), dtype=bool)
    first = room <= max(limits[0], 0.0)
    nearest = np.where(first, bound, np.clip(start + limits[0] * move, face.lower, face.upper))

    def model(point: Vector) -> float:
        return float((point - start) @ (slope + 0.5 * block.times(point - start)))

    # Going past the first bounds, and projecting back, can fix many entries at once.
    if limits[0] > 0:
        steps = 1 / block.diagonal
        ranks = len(limits) >> np.arange(1, len(limits).bit_length())
        for length in (1.0, *limits[ranks]):
            point = face.prox(start + length * move, steps)
            blocked = (point == face.lower) | (point == face.upper)
            on_budget = all(
                abs((point - start)[own].sum()) < BUDGET_TOLERANCE * np.abs(start[own]).sum()
                for own, _ in sums
            )
            if on_budget and blocked.any() and model(point) < model(nearest):
                return point, blocked
    return nearest, first


def _released(
    slope: Vector,
    rounding: Vector,
    scaling: Vector,
    sets: Polyhedron,
    point: Vector,
    signs: Vector,
    free: Mask,
) -> Vector:
    """For the fixed entries that gain most by moving, which way they go; 0 for all others."""
    # The cost of raising each entry, and the gain from lowering it.
    up = np.where(point < sets.upper, slope + np.where(point >= 0, sets.l1, -sets.l1), np.inf)
    down = np.where(point > sets.lower, slope + np.where(point > 0, sets.l1, -sets.l1), -np.inf)
    (multiplier, directions), alone = np.zeros((2, len(point))), ~free
    inside, rounding = slope + sets.l1 * signs, rounding.copy()
    for entries, _ in sets.budgets:
        if (moving := entries[free[entries]]).size:
            multiplier[entries] = inside[moving].mean()
            rounding[entries] += rounding[moving].mean()
            continue
        # From a vertex, one entry can rise only as another falls.
        pair = entries[[np.argmin(up[entries]), np.argmax(down[entries])]]
        if down[pair[1]] - up[pair[0]] > rounding[pair].sum():
            directions[pair] = 1.0, -1.0
        alone[entries] = False
    violations = np.where(alone, np.maximum(multiplier - up, down - multiplier) - rounding, 0.0)
    worst = np.argsort(-violations / scaling)[: LEAST_RELEASED + free.sum()]
    worst = worst[violations[worst] > 0]
    directions[worst] = np.where(multiplier[worst] > up[worst], 1.0, -1.0)
    return directions
