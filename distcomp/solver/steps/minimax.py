"""The prox-linear step for the largest of a few linear functions, in any metric.

For multipliers on the simplex it is a proximal step. Newton's method finds the best of them, which
without an l1 penalty takes one round.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distcomp.core.arrays import LONG_ROUNDING, TINY, Matrix, Vector
from distcomp.problems.penalties.regularizer import Regularizer
from distcomp.regularizers import simplex
from distcomp.solver.linalg.metric import DenseMetric, Metric
from distcomp.solver.steps.proximal import Step, proximal_step
from distcomp.solver.steps.quadratic import free_entries

# It ends once the duality gap is this share of the reduction, or after so many proximal steps.
ACCURACY, ROUNDS = 1e-6, 30
# Functions may repeat each other, which leaves the dual singular without a ridge.
DUAL_RIDGE = 1e-12
# What a move that overshoots the dual's maximum is cut to, at the least.
LEAST_CUT = 0.1


class Trial(NamedTuple):
    step: Step
    # The functions at its end, less the largest at the start. That is the dual's gradient.
    reached: Vector
    # No step gains more, by duality.
    most: float

    @property
    def gap(self) -> float:
        return float(self.reached.max() - self.step.multipliers @ self.reached)


def minimax_step(
    values: Vector,
    jacobian: Matrix,
    metric: Metric,
    regularizer: Regularizer,
    x: Vector,
    guess: Vector,
) -> Step:
    """Minimise `max(values + jacobian s) + s' metric s / 2 + regularizer(x + s)`.

    The regulariser is an l1 penalty or nothing, and `guess` is of the multipliers.
    """
    rounding, values = LONG_ROUNDING * np.abs(values).max(), values - values.max()

    def trial(multipliers: Vector) -> Trial:
        step = proximal_step(multipliers @ jacobian, metric, regularizer, x)
        most = step.decrease - float(multipliers @ values)
        return Trial(replace(step, multipliers=multipliers), values + jacobian @ (step.x - x), most)

    best = here = trial(guess)
    move = None
    for _ in range(ROUNDS):
        if best.gap <= ACCURACY * best.most + rounding:
            break
        move = _dual_move(here, jacobian, metric, regularizer) if move is None else move
        there = trial(here.step.multipliers + move)
        best = max(best, there, key=lambda each: each.most - each.gap)
        before, after = float(here.reached @ move), float(there.reached @ move)
        if not before > 0:
            break
        if there.most <= here.most or after >= 0:
            here, move = there, None
        else:
            move = move * max(before / (before - after), LEAST_CUT)
    decrease = max(best.most - best.gap, 0.0)
    return replace(best.step, decrease=decrease, error=best.step.error + best.most - decrease)


def _dual_move(here: Trial, jacobian: Matrix, metric: Metric, regularizer: Regularizer) -> Vector:
    """Among the functions that have a multiplier, or that the step leaves too high."""
    multipliers = here.step.multipliers
    chosen = (multipliers > 0) | (here.reached > multipliers @ here.reached)
    # The multipliers' sum is fixed, so what the gradients have in common would only cost digits.
    rows, sets = jacobian[chosen] - multipliers @ jacobian, regularizer.polyhedron()
    if sets is None or regularizer.is_ridge():
        gram = np.stack([metric.solve(row) for row in rows]) @ rows.T
    elif (free := np.flatnonzero(free_entries(sets, here.step.x))).size:
        face, rows = metric.face(free), rows[:, free]
        gram = np.stack([face.newton_step(-row, []) for row in rows]) @ rows.T
    else:
        gram = np.zeros((len(rows),) * 2)
    slopes = multipliers @ here.reached - here.reached[chosen]
    scaling = np.maximum(gram.diagonal(), max(float(np.abs(slopes).max()), TINY))
    dual = DenseMetric((gram + gram.T) / 2, scaling, DUAL_RIDGE).convexified()
    move = np.zeros(len(multipliers))
    start = multipliers[chosen]
    move[chosen] = proximal_step(slopes, dual, simplex().sized(len(rows)), start).x - start
    return move
