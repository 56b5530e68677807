"""Variables on a bound or at a kink stay out of a step, unless their slopes call them in."""

import numpy as np

from distcomp.core.arrays import Indices, Vector
from distcomp.methods.band.model import MOST_VARIABLES, BandModel
from distcomp.methods.band.solution import Solution

# They are let in by this share of the others at a time, and at least so many.
ADDED, LEAST_ADDED = 0.6, 20


def first_working_set(model: BandModel) -> Indices:
    at, region, last, x = model.at, model.region, model.last, model.at.x
    if not region.holds(x):
        # A few variables may not be able to meet the limits.
        return np.flatnonzero(model.sets.lower < model.sets.upper)
    outputs = np.append(1.0, model.foreseen) if last is None else last.outputs
    gradient, kinks = outputs @ at.jacobian + model.ridge * x, 0 * x
    if (costs := region.costs) is not None:
        gradient += at.cost_weight * costs.rates * np.sign(x - costs.previous)
        kinks += at.cost_weight * costs.rates * (x == costs.previous)
    for limit, dual in zip(region.limits, last.region.limits if last else (), strict=False):
        gradient += limit.multiplier(dual) * limit.gradient(x)
        kinks += limit.multiplier(dual) * (x == limit.kink)
    loose = region.is_loose(x)
    if model.sets.budget is not None:
        among = loose if loose.any() else x != 0 if x.any() else ~loose
        gradient = gradient - (gradient + model.sets.l1 * np.sign(x))[among].mean()
    return _widened(model, np.flatnonzero(loose), _pulls(model, gradient) - kinks / model.sizes)


def next_working_set(solution: Solution) -> Indices | None:
    """None where no variable that stayed out would gain more than the solution's error."""
    model = solution.model
    if len(model.free) == model.at.x.size:
        return None
    pulls = _pulls(model, solution.reduced_gradient())
    pulls[model.free] = -np.inf
    gains = pulls.max() * model.unit > solution.error
    return _widened(model, model.free, pulls) if gains else None


def _pulls(model: BandModel, gradient: Vector) -> Vector:
    """How fast the objective falls as each variable moves a score, if it can."""
    x, sets = model.at.x, model.sets
    rising = np.where(x < sets.upper, -gradient - np.where(x < 0, -sets.l1, sets.l1), -np.inf)
    falling = np.where(x > sets.lower, gradient - np.where(x > 0, -sets.l1, sets.l1), -np.inf)
    pulls: Vector = np.maximum(rising, falling) / model.sizes
    return pulls


def _widened(model: BandModel, free: Indices, pulls: Vector) -> Indices:
    others = np.setdiff1d(np.flatnonzero(pulls > -np.inf), free)
    # Only a set that is full already grows past the limit, and is then refused.
    room = MOST_VARIABLES - len(free) or len(others)
    count = min(max(int(ADDED * len(free)), LEAST_ADDED), max(room, 0))
    return np.union1d(free, others[np.argsort(-pulls[others])[:count]])
