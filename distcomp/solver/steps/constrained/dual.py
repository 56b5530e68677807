"""The step for the largest of a few linear functions, under a few linear ones, in any metric.

For given multipliers it is a proximal step. Newton's method finds the best of them, which without
an l1 penalty or bounds takes one round.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from distcomp.core.arrays import LONG_ROUNDING, TINY, Matrix, Vector
from distcomp.problems.penalties.entries import Budget
from distcomp.problems.penalties.polyhedral import Polyhedral
from distcomp.problems.penalties.regularizer import Regularizer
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
    # The functions at its end. That is the dual's gradient.
    reached: Vector
    # No step gains more, by duality, and this one gains so much less.
    most: float
    gap: float


@dataclass(frozen=True)
class DualModel:
    """The largest of the first `objectives` entries of `values + jacobian s`, plus each other entry
    times its worst multiplier between `lower` and `upper`, plus `s' metric s / 2` and the
    regulariser, which has a polyhedron.

    The multipliers are of about the size 1. An entry whose multiplier has no limit may miss by
    what is `allowed`.
    """

    values: Vector
    jacobian: Matrix
    objectives: int
    metric: Metric
    regularizer: Regularizer
    x: Vector
    lower: Vector = field(default_factory=lambda: np.zeros(0))
    upper: Vector = field(default_factory=lambda: np.zeros(0))
    allowed: Vector | float = 0.0

    def step(self, guess: Vector, rounds: int = ROUNDS) -> Step:
        """From a guess of the multipliers. Its error is infinite if it breaks a hard limit."""
        best = here = self._trial(guess)
        rounding, move = LONG_ROUNDING * np.abs(self.values).max(), None
        for _ in range(rounds):
            if best.gap <= ACCURACY * best.most + rounding:
                break
            move = self._move(here) if move is None else move
            there = self._trial(here.step.multipliers + move)
            best = max(best, there, key=lambda each: each.most - each.gap)
            before, after = float(here.reached @ move), float(there.reached @ move)
            if not before > 0:
                break
            if there.most <= here.most or after >= 0:
                here, move = there, None
            else:
                move = move * max(before / (before - after), LEAST_CUT)
        if best.gap == np.inf:
            return Step(self.x, 0.0, np.inf, here.step.multipliers)
        decrease = max(best.most - best.gap, 0.0)
        return replace(best.step, decrease=decrease, error=best.step.error + best.most - decrease)

    def _trial(self, multipliers: Vector) -> Trial:
        step = proximal_step(multipliers @ self.jacobian, self.metric, self.regularizer, self.x)
        values = self.values.copy()
        values[: self.objectives] -= values[: self.objectives].max()
        reached = values + self.jacobian @ (step.x - self.x)
        most = step.decrease + self._slack(values, multipliers, np.inf)
        gap = self._slack(reached, multipliers, self.allowed)
        return Trial(replace(step, multipliers=multipliers), reached, most, gap)

    def _slack(self, values: Vector, multipliers: Vector, allowed: Vector | float) -> float:
        """What the worst multipliers make of these values, beyond what the given ones do."""
        (first, rest), (shares, own) = (
            np.split(k, [self.objectives]) for k in (values, multipliers)
        )
        worst = np.where(rest > 0, self.upper, self.lower)
        worst = np.where(np.isinf(worst) & (np.abs(rest) <= allowed), own, worst)
        return float(first.max() - shares @ first + (worst - own) @ rest)

    def _move(self, here: Trial) -> Vector:
        """Among the functions that have a multiplier, or that the step leaves too high."""
        multipliers, first = here.step.multipliers, np.arange(len(self.values)) < self.objectives
        # The first multipliers' sum is fixed, so what those functions share would only cost digits.
        slopes = first * (multipliers[first] @ here.reached[first]) - here.reached
        lower = np.append(np.zeros(self.objectives), self.lower)
        upper = np.append(np.full(self.objectives, np.inf), self.upper)
        chosen = (multipliers > lower) | (slopes < 0)
        shared = multipliers[first] @ self.jacobian[first]
        gram = self._gram(self.jacobian[chosen] - np.outer(first[chosen], shared), here.step.x)
        scaling = np.maximum(gram.diagonal(), max(float(np.abs(slopes[chosen]).max()), TINY))
        dual = DenseMetric((gram + gram.T) / 2, scaling, DUAL_RIDGE).convexified()
        total = Budget(np.flatnonzero(first[chosen]), 1.0)
        sets = Polyhedral(lower=lower[chosen], upper=upper[chosen], blocks=(total,)).sized(
            len(gram)
        )
        move, start = np.zeros(len(multipliers)), multipliers[chosen]
        move[chosen] = proximal_step(slopes[chosen], dual, sets, start).x - start
        return move

    def _gram(self, rows: Matrix, point: Vector) -> Matrix:
        """How each function at the step's end falls with each multiplier."""
        sets = self.regularizer.polyhedron()
        if sets is None or self.regularizer.is_ridge():
            return np.stack([self.metric.solve(row) for row in rows]) @ rows.T
        if not (free := np.flatnonzero(free_entries(sets, point))).size:
            return np.zeros((len(rows),) * 2)
        face, rows = self.metric.face(free), rows[:, free]
        sums = [Budget(np.flatnonzero(np.isin(free, entries)), 0.0) for entries, _ in sets.budgets]
        sums = [each for each in sums if len(each.entries)]
        return np.stack([face.newton_step(-row, sums) for row in rows]) @ rows.T
