"""Points that a region's limits allow."""

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.problems.regions.limits import HOLDS
from distcomp.problems.regions.region import Region
from distcomp.solver.conic.region import RegionProgram

# The margin that is sought, in the limits' units. It shows that they can hold.
AMPLE = 0.1
# The highest return is sought within this many times the size of a portfolio.
FAR = 1e3
# In the program's units, an entry this near a bound or a kink is put on it.
ON_BOUND = 1e-10


def allowed_point(region: Region, near: Vector) -> Vector | None:
    """Any point of the region. None where its limits cannot all hold."""
    if region.holds(near := region.penalty.project(near)):
        return near
    program = _program(region, near, elastic=True)
    program.add_linear(program.miss, 1.0)
    program.non_negative(AMPLE, (program.miss, 1.0))
    found = program.solve(polish=False)
    if found.status == "infeasible" or found.y[program.miss] > HOLDS / 2:
        return None
    return region.penalty.project(program.weights(found))


def nearest_point(region: Region, x: Vector) -> Vector | None:
    """None where the limits cannot all hold."""
    if region.holds(x := region.penalty.project(x)):
        return x
    program = _program(region, x)
    program.add_quadratic(program.y, 1.0)
    found = program.solve()
    point = region.settled(program.weights(found), ON_BOUND * program.steps)
    return point if found.status == "solved" and region.holds(point) else allowed_point(region, x)


def highest_return(region: Region, mean: Vector, x: Vector) -> Vector:
    """After costs, from the allowed point `x`."""
    program, costs = _program(region, x), region.costs
    for sign in (1.0, -1.0):
        program.non_negative(np.full(len(x), FAR), (program.y, sign))
    scale = float((np.abs(mean) + (costs.rates if costs else 0.0)) @ program.steps) / len(x) or 1.0
    program.add_linear(program.y, -mean * program.steps / scale)
    if costs is not None:
        program.add_distance(costs.previous, costs.rates / scale)
    return region.penalty.project(program.weights(program.solve()))


def _program(region: Region, x: Vector, elastic: bool = False) -> RegionProgram:
    return RegionProgram(region, x, np.full(len(x), region.holding(x)), elastic)
