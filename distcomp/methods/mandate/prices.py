"""The limits that bind at a solution, and what each of them costs."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.snapshot import Snapshot
from distcomp.problems.risk.mandate.goal import Multipliers
from distcomp.problems.risk.mandate.problem import MandateProblem

# A limit binds if it has less than this share of its terms to spare.
BINDS = 1e-7


def binding(
    problem: MandateProblem, at: Snapshot, multipliers: Multipliers, slopes: Vector
) -> list[dict[str, Any]]:
    """`slopes` are the Lagrangian's, without the penalties, the bounds and the budget."""
    found = _binding(problem, at, multipliers, slopes)
    return [
        {"limit": name, "value": float(value), "shadow_price": abs(float(price))}
        for name, value, price in found
    ]


def _binding(
    problem: MandateProblem, at: Snapshot, multipliers: Multipliers, slopes: Vector
) -> Iterator[tuple[str, float, float]]:
    goal, x, term = problem.goal, at.x, problem.term(at)
    region, sets = goal.region, problem.regularizer.polyhedron()
    assert sets is not None
    if goal.cap is not None and term >= goal.cap - BINDS * abs(goal.cap):
        slope = 2 * abs(term) if problem.takes_root else 1.0
        yield problem.cap_name, problem.stated(term), multipliers.risk / (slope or np.inf)
    for limit, dual in zip(region.limits, multipliers.limits, strict=True):
        if limit.excess(x) >= -BINDS * limit.scale(x):
            yield limit.name, limit.shown(x), limit.multiplier(dual)
    ridge = problem.regularizer.split_ridge(len(x))[0]
    slopes = slopes + multipliers.budget + ridge * x + sets.l1 * np.sign(x)
    # Assets that are not held would swamp the list.
    for side, bounds in enumerate((region.lower, region.upper)):
        for asset in np.flatnonzero((x == bounds) & (x != 0)):
            price = max(-slopes[asset] if side else slopes[asset], 0.0)
            if price or side or region.lower[asset] < region.upper[asset]:
                yield region.bound_name(side, [int(asset)]), x[asset], price
