"""What keeps Newton steps safe: a trust region, a line search, and a watch for unboundedness."""

from dataclasses import dataclass, replace

import numpy as np

from distcomp.arrays import EPSILON, Vector
from distcomp.certificate.merits import Merit
from distcomp.certificate.model import Model, step_in
from distcomp.problem import Snapshot
from distcomp.run import Run
from distcomp.subproblems.metric import RIDGE, DenseMetric
from distcomp.subproblems.proximal import Step, split_ridge

FLAT_TRUST = 3.0
MOST_TRUST = 1e3
TRIALS = 12


@dataclass(frozen=True)
class Search:
    # None where no trial was good enough.
    at: Snapshot | None
    merit: Merit
    fraction: float
    trust: float
    # Whether the merit fell by more than its rounding error.
    gained: bool


def search(run: Run, model: Model, trust: float) -> Search:
    """Follow the model's step, damped to the trust region, and go back until the merit falls."""
    x, sizes = model.at.x, model.metric.sizes
    own_size = _length(sizes, x) + abs(model.merit.view(model.at).objective) ** 0.5
    own_size = own_size or _length(1 / sizes, model.at.gradient) or 1.0
    if trust == np.inf and _flat(model):
        trust = FLAT_TRUST
    step, merit, damped = _within(run, model, trust * own_size)
    here, direction = merit.view(model.at), step.x - x
    rounding = 16 * EPSILON * (abs(here.objective) + np.abs(here.gradient) @ np.abs(x))
    rounding += 16 * EPSILON * _length(sizes, x) * abs(here.objective) ** 0.5
    fraction = run.problem.safe_share(model.at, direction)
    for _ in range(TRIALS):
        if run.rows_left < 0:
            break
        at = run.snapshot(step.x if fraction == 1 else x + fraction * direction)
        there = merit.view(at)
        fall = here.objective - there.objective if at.finite else -np.inf
        if fall >= 1e-4 * fraction * step.decrease - rounding:
            if fraction < 0.2 or (damped and fraction < 1):
                trust = 2 * fraction * _length(sizes, direction) / own_size
            elif damped and fall > 0.3 * step.decrease:
                trust = min(MOST_TRUST, trust * (10 if fall > 0.9 * step.decrease else 3))
            elif not damped and fraction == 1 and trust < np.inf:
                trust = max(trust, min(FLAT_TRUST, 3 * trust))
            return Search(at, merit, fraction, trust, fall > rounding)
        fraction *= _shorter(run, here, there, fraction * step.decrease)
    return Search(None, merit, 0.0, fraction * _length(sizes, direction) / own_size, False)


def _length(sizes: Vector, vector: Vector) -> float:
    return float(np.sqrt(sizes @ vector**2))


def _flat(model: Model) -> bool:
    """Whether next to nothing but the ridge holds the step back."""
    metric, step = model.metric, model.step.x - model.at.x
    if not isinstance(metric, DenseMetric):
        return False
    return bool(step @ metric.matrix @ step < 100 * RIDGE * (metric.sizes @ step**2))


def _within(run: Run, model: Model, radius: float) -> tuple[Step, Merit, bool]:
    """The step with just enough Levenberg-Marquardt damping, and whether it needed any."""
    metric, x = model.metric, model.at.x
    step, merit = model.step, model.merit
    length = _length(metric.sizes, step.x - x)
    if not length > radius > 0:
        return step, merit, False
    # The length falls with the damping, at most in proportion.
    little, much, damping = (metric.damping or RIDGE) * length / radius, np.inf, 1.0
    for _ in range(20):
        step, merit = step_in(run.problem, model.at, model.merit, replace(metric, damping=damping))
        ratio = _length(metric.sizes, step.x - x) / radius
        if 0.5 <= ratio <= 1.5 or not ratio > 0:
            break
        if ratio > 1:
            little = damping * ratio
        else:
            much = damping * ratio
        damping = max(metric.damping, np.sqrt(little * much) if much < np.inf else 2 * little)
    return step, merit, True


def _shorter(run: Run, here: Snapshot, there: Snapshot, promised: float) -> float:
    """The share of a failed step to try next."""
    if not there.finite:
        return 0.1
    rise = there.objective - here.objective
    if run.problem.outer is not None:
        return float(np.clip(promised / (rise + 2 * promised), 0.1, 0.5))
    penalty, step = run.problem.regularizer.value, there.x - here.x
    change = penalty(there.x) - penalty(here.x)
    first, last = here.gradient @ step + change, there.gradient @ step + change
    share = -first / (2 * (rise - first))
    if last > rise:
        # Where the two tangents meet: the minimum of a function shaped like a V.
        share = min(share, (last - rise) / (last - first))
    return float(np.clip(share, 1e-3, 0.5)) if share > 0 else 0.1


def landmark(at: Snapshot) -> list[float]:
    return [float(np.linalg.norm(at.x)), abs(at.objective)] if at.x.any() else []


def running_away(run: Run, model: Model, first: list[float]) -> bool:
    """Whether the point is far out on a ray that stays feasible and keeps its slope."""
    at, regularizer = model.at, run.problem.regularizer
    x, length = at.x, float(np.linalg.norm(at.x))
    if not first or length < 1e6 * first[0] or at.objective >= -100 * first[1]:
        return False
    if at.violation > 1e-9 * length or np.linalg.norm(regularizer.project(1e3 * x)) < 900 * length:
        return False
    if run.problem.constrained:
        walls = at.inner()[1][1:]
        if (walls @ x > 1e-4 * length * np.linalg.norm(walls, axis=1)).any():
            return False
    slope = at.gradient @ x + regularizer.value(x)
    if slope <= 1.5 * at.objective:
        return True
    straight = x @ model.metric.times(x) <= -0.05 * at.objective or _flat(model)
    coercive = split_ridge(regularizer, len(x))[0].all()
    return bool(slope <= 0.5 * at.objective and straight and not coercive)
