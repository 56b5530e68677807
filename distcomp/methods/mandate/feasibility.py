"""What the limits allow, before any risk is looked at."""

from dataclasses import replace

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.problems.regions.limits import HOLDS
from distcomp.problems.regions.region import Region
from distcomp.problems.risk.mandate.goal import Goal
from distcomp.solver.conic.region import RegionProgram

# The margin that is sought, in the limits' units. A start needs no more.
AMPLE = 0.1
# The highest return is sought within this many times the size of a portfolio.
FAR = 1e3


def holding(region: Region, x: Vector) -> float:
    """A size for the weights, also where they are 0."""
    ends = np.abs([region.lower, region.upper])
    return float(np.abs(x).sum() or ends.max(where=np.isfinite(ends), initial=0.0) or 1.0)


def allowed_point(region: Region, near: Vector) -> Vector | None:
    """None where the limits cannot all hold."""
    inside = (region.lower <= near).all() and (near <= region.upper).all()
    if inside and region.holds(near) and np.array_equal(region.project(near), near):
        return near
    program = _program(region, near, elastic=True)
    program.add_linear(program.miss, 1.0)
    program.non_negative(AMPLE, (program.miss, 1.0))
    found = program.solve(polish=False)
    if found.status == "infeasible" or found.y[program.miss] > HOLDS / 2:
        return None
    return region.project(program.weights(found))


def highest_return(goal: Goal, x: Vector) -> Vector:
    """After costs, from the allowed point `x`."""
    reach = FAR * holding(goal.region, x)
    lower, upper = (
        np.maximum(goal.region.lower, x - reach),
        np.minimum(goal.region.upper, x + reach),
    )
    program = _program(replace(goal.region, lower=lower, upper=upper), x)
    scale = float((np.abs(goal.mean) + goal.costs) @ program.steps) / len(x) or 1.0
    program.add_linear(program.y, -goal.mean * program.steps / scale)
    program.add_distance(goal.previous, goal.costs / scale)
    return goal.region.project(program.weights(program.solve()))


def _program(region: Region, x: Vector, elastic: bool = False) -> RegionProgram:
    return RegionProgram(region, x, np.full(len(x), holding(region, x)), elastic)
