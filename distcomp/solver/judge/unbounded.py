"""The test for an unbounded ray: a point far out, where the objective keeps its slope."""

import numpy as np

from distcomp.core.arrays import TINY, Vector
from distcomp.core.jacobians import row_lengths
from distcomp.core.snapshot import Snapshot
from distcomp.problems.penalties.polyhedral import Polyhedral
from distcomp.problems.problem import Problem
from distcomp.problems.risk.problem import RiskProblem
from distcomp.problems.risk.snapshot import as_risk_snapshot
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

# A ray's objective counts as falling only by more than this share of its returns' sizes.
FALLING = 1e-12


def reference_point(at: Snapshot) -> tuple[float, float] | None:
    """The length and the objective's size, for later points to be compared with."""
    return (float(np.linalg.norm(at.x)), abs(at.objective)) if at.x.any() else None


def is_far_out(at: Snapshot, reference: tuple[float, float] | None) -> bool:
    if reference is None:
        return False
    return bool(np.linalg.norm(at.x) >= FAR * reference[0] and at.objective < -LOW * reference[1])


def on_unbounded_ray(problem: Problem, model: Model, reference: tuple[float, float] | None) -> bool:
    at, regularizer = model.at, problem.regularizer
    x, length = at.x, float(np.linalg.norm(at.x))
    if not is_far_out(at, reference):
        return False
    extended = np.linalg.norm(regularizer.project(EXTENSION * x))
    if at.violation > FEASIBLE * length or extended < KEPT * EXTENSION * length:
        return False
    limits = np.reshape([each.gradient(x) for each in problem.region.limits], (-1, len(x)))
    for normals in (limits, at.outputs()[1][1:]) if problem.constrained else (limits,):
        if (normals @ x > PARALLEL * length * row_lengths(normals)).any():
            return False
    slope = at.gradient @ x + regularizer.value(x) + problem.region.trading_costs(x)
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


def falls_along(run: Run, at: Snapshot, move: Vector) -> bool:
    """Whether a portfolio's objective falls without limit in about this direction. Far out, each
    risk term grows in proportion to the weights, or faster.
    """
    problem, region = run.problem, run.problem.region
    if not (isinstance(problem, RiskProblem) and problem.row_losses.is_linear):
        return False
    at, sets, goal = as_risk_snapshot(at), region.sets, problem.goal
    if at.is_ratio or region.penalty.split_ridge(len(move))[0].any():
        return False
    lower, upper = (np.where(np.isinf(each), each, 0.0) for each in (sets.lower, sets.upper))
    ray = Polyhedral(0.0, 0.0, lower, upper, None if sets.budget is None else 0.0).project(move)
    if not (ray.any() and all(each.recedes(ray) for each in region.limits)):
        return False
    size = FALLING * float(at.ranges.column_sizes @ np.abs(ray))
    slopes = np.array([at.gradients[0] @ ray, *(problem.term(run, k, ray, at) for k in goal.terms)])
    for k, measure in goal.smooth.items():
        if measure.is_monotone and not measure.has_term:
            slopes[k] = problem.losses(run, ray).largest()
        elif measure.root_weight is None:
            slopes[k] = 0.0 if slopes[k] <= size**2 else 1 / TINY
    objective, *caps = goal.weights @ slopes
    objective += region.penalty.value(ray) + (
        region.costs.rates @ np.abs(ray) if region.costs else 0.0
    )
    return bool(objective < -size * np.abs(goal.weights[0]).sum() and max(caps, default=0.0) <= 0)
