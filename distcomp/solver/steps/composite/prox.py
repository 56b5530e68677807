"""The prox-linear step for a regulariser that is known only by its prox, and so is no cone.

It is the method of multipliers, which puts the regulariser's Moreau envelope in its place. Each
Newton step is a cone program with the envelope's quadratic model, from differences of the prox.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distcomp.core.arrays import EPSILON, Matrix, Vector
from distcomp.problems.penalties.polyhedral import Polyhedral
from distcomp.problems.penalties.regularizer import Regularizer
from distcomp.solver.steps.composite.cones import cone_step
from distcomp.solver.steps.composite.model import CompositeModel
from distcomp.solver.steps.proximal import Step

# A step usually takes about a tenth of this many cone programs.
MAX_PROGRAMS = 100
# A prox is differenced over `EPSILON**0.6` of the point's size, which leaves this much error.
NUDGE, DIFFERENCE_ERROR = EPSILON**0.6, 10 * EPSILON**0.4
# The prox's step shrinks by this factor with each new multiplier. The differences' error is divided
# by that step and would hide the curvature, so it stops at this share of its first.
SHRINKING, LEAST_SHARE = 30.0, 1e-4
# The multiplier is renewed once the quadratic model's slope is off by this share of its change.
SOLVED = 0.1
# A Newton step cut below this share has met a kink that its model lacks. The next has a smoother
# envelope, and damping that would have made it so short. A full step divides that by RELAXATION.
SHORT_STEP, RELAXATION = 0.1, 100.0


class _Envelope(NamedTuple):
    regularizer: Regularizer
    multiplier: Vector
    length: float

    def prox(self, y: Vector) -> Vector:
        return self.regularizer.prox(y + self.length * self.multiplier, self.length)

    def slope(self, y: Vector) -> Vector:
        return self.multiplier + (y - self.prox(y)) / self.length

    def value(self, y: Vector) -> float:
        point = self.prox(y)
        away = y - point
        return self.regularizer.value(point) + float(
            away @ (self.multiplier + away / (2 * self.length))
        )

    def hessian(self, y: Vector) -> Matrix:
        nudge = NUDGE * (float(np.abs(y + self.length * self.multiplier).max()) or 1.0)
        moved = np.array([self.prox(y + nudge * unit) for unit in np.eye(y.size)]) - self.prox(y)
        values, vectors = np.linalg.eigh(np.eye(y.size) - (moved + moved.T) / (2 * nudge))
        values = np.where(values > DIFFERENCE_ERROR, values, 0.0)
        hessian: Matrix = (vectors * values / self.length) @ vectors.T
        return hessian


def prox_step(model: CompositeModel) -> Step:
    first = float(model.lengths(model.scale).max()) ** 2 / model.scale
    y, envelope, damping = model.x, _Envelope(model.regularizer, 0 * model.x, first), 0.0
    best, last_move = model.no_step(), np.inf
    for _ in range(MAX_PROGRAMS):
        slope, hessian = envelope.slope(y), envelope.hessian(y)
        newton = _newton_step(model, y, slope, hessian + damping * np.eye(y.size))
        move = newton.x - y
        share = _line_minimum(model, envelope, y, newton)
        y = y + share * move
        step = model.step(envelope.prox(y), newton.multipliers)
        # The gap is the square of the point's error, so the moves must die out as well.
        moved = float(np.abs(move).max() + np.abs(y - step.x).max())
        settled = not NUDGE * np.abs(y).max() < moved < last_move / 2
        if settled and step.error <= model.rounding(step):
            return step
        best, last_move = min(best, step, key=lambda each: each.error), moved
        if share == 1:
            damping, reached = damping / RELAXATION, envelope.slope(y)
            missed, change = reached - slope - hessian @ move, reached - envelope.multiplier
            if np.linalg.norm(missed) <= SOLVED * np.linalg.norm(change):
                length = max(envelope.length / SHRINKING, LEAST_SHARE * first)
                envelope = _Envelope(model.regularizer, reached, length)
        elif share < SHORT_STEP:
            damping = newton.decrease / (share * float(move @ move))
            envelope = envelope._replace(length=SHRINKING * envelope.length)
    return best


def _newton_step(model: CompositeModel, y: Vector, slope: Vector, hessian: Matrix) -> Step:
    s, metric = y - model.x, np.diag(model.metric) if model.metric.ndim == 1 else model.metric
    step = cone_step(
        replace(
            model,
            value=model.value + model.jacobian @ s,
            linear=model.linear + metric @ s + slope,
            # The Hessian's rounding must not outweigh a tiny metric and make the sum indefinite.
            metric=metric + hessian + np.diag(y.size * EPSILON * hessian.diagonal()),
            regularizer=Polyhedral().sized(y.size),
            x=y,
        )
    )
    assert step is not None
    return step


def _line_minimum(model: CompositeModel, envelope: _Envelope, y: Vector, newton: Step) -> float:
    """The share of the step to take. Backtracking would stop short of the kink that cut it."""
    from scipy.optimize import minimize_scalar

    def value(logarithm: float) -> float:
        trial = y + np.exp(logarithm) * (newton.x - y)
        return model.unregularized(trial) + envelope.value(trial)

    if value(0.0) <= value(-np.inf) - newton.decrease / 2 + model.rounding(newton):
        return 1.0
    return float(np.exp(minimize_scalar(value, bounds=(np.log(EPSILON), 0.0)).x))
