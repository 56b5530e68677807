"""What keeps a Newton step safe: a trust region, and a backtracking line search inside it.

Lengths are in the metric's diagonal scaling, and a radius is a multiple of the point's own length.
"""

from dataclasses import dataclass, replace

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.snapshot import Snapshot
from distcomp.problems.problem import Problem
from distcomp.solver.curvature.measuring import rounding_error
from distcomp.solver.linalg.metric import RIDGE, DenseMetric
from distcomp.solver.merits.merit import Merit
from distcomp.solver.model import Model, is_flat, is_indefinite, step_in
from distcomp.solver.run import Run
from distcomp.solver.steps.proximal import Step

# The radius for a step that only the ridge holds back, and the largest one.
FLAT_RADIUS, MOST_RADIUS = 3.0, 1e3
# Far from a fit's minimum, a step is no longer than the point itself, as in SciPy's least_squares.
INDEFINITE_RADIUS = 1.0
# A damped step that achieves the first share of its predicted reduction widens the region by the
# second number. Nocedal and Wright double it; a pass is dear, so a well-predicted step gains more.
GOOD, VERY_GOOD = (0.3, 3.0), (0.9, 10.0)
# Armijo's share of the predicted reduction, as Nocedal and Wright recommend.
SUFFICIENT = 1e-4
# A step cut to less than this share shows that the model holds only nearby.
SHORT = 0.2
# After this many passes, fresh curvature is more likely to help than a shorter step.
TRIALS = 12
# A trial keeps between these shares of the one before; BLIND_CUT where interpolation is unsafe.
LEAST_CUT, BLIND_CUT, MOST_CUT = 1e-3, 0.1, 0.5
# The damping is sought for at most so many solves, until the length is within this of the radius.
DAMPING_SOLVES, RADIUS_TOLERANCE = 20, 0.5


@dataclass(frozen=True)
class Search:
    # None where no trial was good enough.
    at: Snapshot | None
    merit: Merit
    fraction: float
    radius: float
    # Whether the merit fell by more than its rounding error.
    gained: bool
    # Whether the model's own step was taken, undamped and in full.
    whole: bool = False


def line_search(run: Run, model: Model, radius: float) -> Search:
    """Follow the model's step, damped to the trust region, and go back until the merit falls."""
    x, scaling = model.at.x, model.metric.scaling
    unit = _length(scaling, x) + abs(model.merit.view(model.at).objective) ** 0.5
    unit = unit or _length(1 / scaling, model.at.gradient) or 1.0
    if radius == np.inf and is_flat(model):
        radius = FLAT_RADIUS
    if run.problem.has_gauss_newton and is_indefinite(model):
        radius = min(radius, INDEFINITE_RADIUS)
    step, merit, damped = _within(run.problem, model, radius * unit)
    rounding = rounding_error(merit.view(model.at), scaling)
    fraction, whole = run.problem.levels[-1].step_limit(model.at, step.x - x), not damped
    bends = _may_bend(run.problem, model)
    for _ in range(TRIALS):
        if run.rows_left < 0:
            break
        here, length = merit.view(model.at), _length(scaling, step.x - x) / unit
        at = run.snapshot(step.x if fraction == 1 else x + fraction * (step.x - x))
        there, required = merit.view(at), SUFFICIENT * fraction * step.decrease - rounding
        reduction = here.objective - there.objective if at.finite else -np.inf
        if bends and reduction < required and (bent := _corrected(run, model, merit, at)):
            at, reduction = bent, here.objective - merit.view(bent).objective
        if reduction >= required:
            if fraction < SHORT or (damped and fraction < 1):
                radius = 2 * fraction * length
            elif damped and reduction > GOOD[0] * step.decrease:
                _, growth = VERY_GOOD if reduction > VERY_GOOD[0] * step.decrease else GOOD
                radius = min(MOST_RADIUS, (GOOD[1] if bends else growth) * radius)
            elif not damped and fraction == 1:
                radius = max(radius, min(FLAT_RADIUS, GOOD[1] * radius))
            return Search(
                at, merit, fraction, radius, reduction > rounding, whole and fraction == 1
            )
        cut = _cut(run.problem, merit, here, there, fraction * step.decrease)
        if bends and fraction == 1 and cut < SHORT and not run.problem.constrained:
            # A short step in the same direction would waste the steep directions' gain.
            radius, whole = min(BLIND_CUT * length, FLAT_RADIUS), False
            step, merit, damped = _within(run.problem, model, radius * unit)
            fraction = run.problem.levels[-1].step_limit(model.at, step.x - x)
        else:
            fraction *= cut
    return Search(None, merit, 0.0, fraction * _length(scaling, step.x - x) / unit, False)


def _may_bend(problem: Problem, model: Model) -> bool:
    """Whether valleys and constraints may curve, and further steps cost no more than a pass."""
    return problem.runs_user_code and isinstance(model.metric, DenseMetric)


def _corrected(run: Run, model: Model, merit: Merit, trial: Snapshot) -> Snapshot | None:
    """A second-order correction: a straight step leaves a curved valley or constraint, and a short
    one from there returns to it. The damping keeps that one to the steep directions.
    """
    metric, move = model.metric, trial.x - model.at.x
    if not (trial.finite and move.any() and run.rows_left >= 0):
        return None
    surprise = merit.view(trial).gradient - merit.view(model.at).gradient - metric.times(move)
    damping = _length(1 / metric.scaling, surprise) / _length(metric.scaling, move)
    if not damping < 1:
        return None
    stiff = replace(metric, damping=max(damping, metric.damping))
    found = run.snapshot(step_in(run.problem, trial, merit, stiff)[0].x)
    return found if found.finite else None


def _length(scaling: Vector, vector: Vector) -> float:
    return float(np.sqrt(scaling @ vector**2))


def _within(problem: Problem, model: Model, radius: float) -> tuple[Step, Merit, bool]:
    """The step with just enough Levenberg-Marquardt damping, and whether it needed any."""
    metric, x = model.metric, model.at.x
    step, merit = model.step, model.merit
    length = _length(metric.scaling, step.x - x)
    if not length > radius > 0:
        return step, merit, False
    # The length falls with the damping, at most in proportion.
    little, much, damping = (metric.damping or RIDGE) * length / radius, np.inf, 1.0
    for _ in range(DAMPING_SOLVES):
        step, merit = step_in(problem, model.at, model.merit, replace(metric, damping=damping))
        ratio = _length(metric.scaling, step.x - x) / radius
        if abs(ratio - 1) <= RADIUS_TOLERANCE or not ratio > 0:
            break
        if ratio > 1:
            little = damping * ratio
        else:
            much = damping * ratio
        damping = max(metric.damping, np.sqrt(little * much) if much < np.inf else 2 * little)
    return step, merit, True


def _cut(
    problem: Problem, merit: Merit, here: Snapshot, there: Snapshot, predicted: float
) -> float:
    """The share of a failed step to try next, from a parabola through what is known."""
    if not there.finite:
        return BLIND_CUT
    rise = there.objective - here.objective
    if not merit.smooth:
        return float(np.clip(predicted / (rise + 2 * predicted), BLIND_CUT, MOST_CUT))
    penalty, step = problem.regularizer.value, there.x - here.x
    change = penalty(there.x) - penalty(here.x)
    first, last = here.gradient @ step + change, there.gradient @ step + change
    share = -first / (2 * (rise - first))
    if last > rise:
        # Where the two tangents meet: the minimum of a function shaped like a V.
        share = min(share, (last - rise) / (last - first))
    return float(np.clip(share, LEAST_CUT, MOST_CUT)) if share > 0 else BLIND_CUT
