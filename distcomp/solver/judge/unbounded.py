"""The test for an unbounded ray: a point far out, where the objective keeps its slope."""

import numpy as np

from distcomp.core.jacobians import row_lengths
from distcomp.core.snapshot import Snapshot
from distcomp.problems.problem import Problem
from distcomp.solver.model import Model, is_flat
from distcomp.solver.run import Run

# Far out is this many times the first point's length, and this many times its objective below 0.
FAR, LOW = 1e6, 100.0
# The ray is followed to EXTENSION times the point, and the regulariser's sets must leave KEPT of
# it.
EXTENSION, KEPT = 1e3, 0.9
# Relative to the point's length: a violation that is rounding, and a ray parallel to a constraint.
FEASIBLE, PARALLEL = 1e-9, 1e-4
# The slope along the ray over the objective is 1 for a straight line and 2 for a concave parabola.
# These lie halfway to the latter, and halfway to a minimum.
CONCAVE, STRAIGHT = 1.5, 0.5
# On a straight line, the curvature along the ray is at most this share of the objective.
NO_CURVATURE = 0.05
# The ray is probed at so many points, each this many times further out. Beyond the last, the
# direction's own rounding error would decide.
PROBES, PROBE_FACTOR = 2, 1e4


def reference_point(at: Snapshot) -> tuple[float, float] | None:
    """The length and the objective's size, for later points to be compared with."""
    return (float(np.linalg.norm(at.x)), abs(at.objective)) if at.x.any() else None


def on_unbounded_ray(problem: Problem, model: Model, reference: tuple[float, float] | None) -> bool:
    at, regularizer = model.at, problem.regularizer
    x, length = at.x, float(np.linalg.norm(at.x))
    if reference is None or length < FAR * reference[0] or at.objective >= -LOW * reference[1]:
        return False
    extended = np.linalg.norm(regularizer.project(EXTENSION * x))
    if at.violation > FEASIBLE * length or extended < KEPT * EXTENSION * length:
        return False
    if problem.constrained:
        normals = at.inner_matrix()[1][1:]
        if (normals @ x > PARALLEL * length * row_lengths(normals)).any():
            return False
    slope = at.gradient @ x + regularizer.value(x)
    if slope <= CONCAVE * at.objective:
        return True
    straight = x @ model.metric.times(x) <= -NO_CURVATURE * at.objective or is_flat(model)
    coercive = regularizer.split_ridge(len(x))[0].all()
    return bool(slope <= STRAIGHT * at.objective and straight and not coercive)


def falls_further_out(run: Run, at: Snapshot) -> bool:
    """An exponential looks straight for a long way, so the claim is tested by real passes."""
    for _ in range(PROBES):
        if run.rows_left < 0:
            return False
        further = run.snapshot(run.problem.regularizer.project(PROBE_FACTOR * at.x))
        if not further.objective < at.objective:
            return False
        if further.objective == -np.inf:
            break
        at = further
    return True
