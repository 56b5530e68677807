"""Variables can run off to where they no longer matter, as a rate does in `exp(-rate * t)`.

The gradient vanishes there, however far the point is from a minimum. The search is in the
logarithms of the variables' sizes, as they may run off together in a fixed ratio.
"""

import math

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.findings import Stuck
from distcomp.core.snapshot import Snapshot
from distcomp.solver.judge.challenge.probe import Prober, is_opaque

# A variable has run off once it has grown by this factor, in directions that do not matter.
RUN_OFF = 30.0
# Those change the objective by less than this share when they change by their own size.
LEVEL = 1e-6
# The way back to the start is tried at so many points.
STOPS = 8


def back_from_a_plateau(start: Vector, probe: Prober) -> Snapshot | None:
    if probe.hessian is None or not is_opaque(probe.run.problem):
        return None
    x, start = probe.origin.x, np.abs(start)
    growth = np.log(np.maximum(np.abs(x) / np.where(start, start, start.max() or 1.0), 1.0))
    if growth.max() < math.log(RUN_OFF):
        return None
    level = LEVEL * abs(probe.origin.objective) + probe.threshold
    grown = np.flatnonzero(growth)
    relative = (probe.hessian * np.outer(x, x))[np.ix_(grown, grown)]
    values, vectors = np.linalg.eigh(relative)
    flat, way = vectors[:, np.abs(values) < level], np.zeros(x.size)
    way[grown] = flat @ (growth[grown] @ flat)
    if way.max() < math.log(RUN_OFF):
        return None

    def is_level(at: Snapshot) -> bool:
        return abs(probe.merit(at) - probe.merit(probe.origin)) <= level

    further = probe.at(x * np.exp(way / way.max()))
    # A bound or a constraint may be what holds them.
    if np.array_equal(further.x, x) or not is_level(further) or further.violation > 0:
        return None
    back = [probe.at(x * np.exp(-way * (stop + 1) / STOPS)) for stop in range(STOPS)]
    lowest = min(back, key=probe.merit)
    # Where the whole way is level, the objective just does not depend on that direction.
    if probe.refutes(lowest) or probe.ran_out or all(map(is_level, back)):
        return lowest
    raise Stuck(
        f"The variables {probe.named(way >= math.log(RUN_OFF))} have run off to a plateau, where "
        "they hardly change the objective, so this point may be far from a minimum. Try another "
        "x0, or bound them."
    )
