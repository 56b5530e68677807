"""The limits that bind at a solution, and what each of them costs."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from distcomp.core.arrays import TINY, Vector
from distcomp.core.snapshot import Snapshot
from distcomp.problems.penalties.regularizer import Polyhedron
from distcomp.problems.problem import Problem
from distcomp.problems.regions.region import Region
from distcomp.problems.risk.problem import RiskProblem
from distcomp.solver.judge.claim import DualPoint, dual_point
from distcomp.solver.model import Model, Relaxation
from distcomp.solver.steps.quadratic import free_entries

# A limit binds if it has less than this share of its terms to spare.
BINDS = 1e-7


def binding(problem: Problem, at: Snapshot, model: Model | Relaxation) -> dict[str, Any]:
    """For the report of a model that was given a mandate."""
    if not isinstance(problem, RiskProblem) or problem.settings() is None:
        return {}
    duals = dual_point(problem, model)
    found = list(_caps(problem, at, duals))
    if problem.regularizer.polyhedron() is not None:
        found += _limits(problem.region, at.x, duals)
    return {
        "binding": [
            {"limit": name, "value": float(value), "shadow_price": abs(float(price))}
            for name, value, price in found
        ]
    }


def _caps(
    problem: RiskProblem, at: Snapshot, duals: DualPoint
) -> Iterator[tuple[str, float, float]]:
    for place, cap in enumerate(problem.goal.caps, -len(problem.goal.caps)):
        if at.constraints[place] >= -BINDS * abs(cap.bound):
            yield cap.name, cap.bound + at.constraints[place], duals.multipliers[place]


def _limits(region: Region, x: Vector, duals: DualPoint) -> Iterator[tuple[str, float, float]]:
    for limit, dual in zip(region.limits, duals.duals.limits, strict=True):
        if limit.excess(x) >= -BINDS * limit.scale(x):
            yield limit.name, limit.shown(x), limit.multiplier(dual)
    sets, ridge = region.sets, region.penalty.split_ridge(len(x))[0]
    slopes = duals.slopes + ridge * x + sets.l1 * np.sign(x)
    if sets.budget is not None:
        slopes = slopes + _budget_multiplier(sets, x, slopes)
    # Assets that are not held would swamp the list.
    for side, bounds in enumerate((sets.lower, sets.upper)):
        for entry in np.flatnonzero((x == bounds) & (x != 0)):
            price = max(-slopes[entry] if side else slopes[entry], 0.0)
            if price or side or sets.lower[entry] < sets.upper[entry]:
                yield region.bound_name(side, [int(entry)]), x[entry], price


def _budget_multiplier(sets: Polyhedron, x: Vector, slopes: Vector) -> float:
    """It cancels the slopes of the free entries. At a vertex it lies between two slopes."""
    if (free := free_entries(sets, x)).any():
        return -float(np.average(slopes[free], weights=np.abs(x[free]) + TINY))
    kinks = sets.l1 * (x == 0)
    rising = np.min(slopes + kinks, where=x < sets.upper, initial=np.inf)
    falling = np.max(slopes - kinks, where=x > sets.lower, initial=-np.inf)
    return -float(np.mean([each for each in (rising, falling) if np.isfinite(each)] or 0.0))
