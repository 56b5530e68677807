"""Prox-linear's weight M, learnt from how far each epoch's linear model was off."""

from dataclasses import dataclass

import numpy as np

from distcomp.core.arrays import ROUNDING, Vector
from distcomp.core.batch import NO_ROWS
from distcomp.core.jacobians import row_lengths, term_sizes
from distcomp.core.snapshot import Snapshot
from distcomp.methods.prox_linear.penalty import composite_model
from distcomp.problems.levels.level import Level
from distcomp.solver.estimators.constants import estimate_constants
from distcomp.solver.run import Run

# Steps with a smaller M would overflow when squared.
LEAST_WEIGHT = 1e-150
# The share of the curvature met so far that is remembered after each epoch.
REMEMBERED = 0.8
# M falls by at most, and rises by at least, these factors: with curvature met, and while M is a
# guess.
FALLS, RISES = (100.0, 1e4), (3.0, 30.0)
# One wild epoch says little about curvature nearby, so it raises M by at most this.
MOST_RISE = 1e3


@dataclass(frozen=True)
class Tuning:
    weight: float
    # The most curvature that recent epochs have met, or 0 while there has been none.
    curvature: float = 0.0
    # The epochs in a row that gained nothing above rounding.
    idle: int = 0

    def after_descent(self, curvature: float, gained: bool) -> "Tuning":
        seen = max(REMEMBERED * self.curvature, min(curvature, 2 * self.weight))
        weight = max(seen, self.weight / FALLS[not seen], LEAST_WEIGHT)
        return Tuning(weight, seen, 0 if gained else self.idle + 1)

    def after_rise(self, curvature: float) -> "Tuning":
        weight = min(
            max(RISES[not self.curvature] * self.weight, curvature), MOST_RISE * self.weight
        )
        return Tuning(weight, weight, self.idle + 1)


@dataclass(frozen=True)
class CompositeObjective:
    """`outer(g(x)) + regularizer(x)`, where `g` is the problem's first `inner` levels."""

    run: Run
    outer: Level
    inner: int

    def __call__(self, at: Snapshot) -> float:
        if not self.run.problem.constrained:
            return at.objective
        u = at.levels[-1].u
        return at.objective - float(u[0]) + self._outer(at.x, u)

    def rounding(self, at: Snapshot) -> float:
        """Equations are solved at an objective of 0, so the size of their terms counts too."""
        size = abs(at.objective)
        if (model := composite_model(self.run.problem, at.levels[:-1])) is not None:
            size += abs(self._outer(at.x, model.term_sizes()))
        elif self.outer.as_outer() and self.inner < len(at.levels):
            terms = term_sizes(at.inner_jacobian(), at.x)
            size += abs(self._outer(at.x, np.abs(at.levels[-1].u) + terms))
        return ROUNDING * size

    def first_tuning(self, at: Snapshot) -> Tuning:
        if self.outer.source is not None:
            weight = estimate_constants(self.run, at.x).smoothness
            return Tuning(weight, weight)
        # The step along the gradient that would use up the objective, or be as long as x.
        slope = float(np.linalg.norm(at.gradient))
        if self.run.problem.constrained:
            u, jacobian = at.inner_matrix()
            slopes = self.outer.jacobian(at.x, np.abs(u) + 1, NO_ROWS)[0, at.x.size :]
            slope = float(slopes @ row_lengths(jacobian))
        reach = max(abs(self(at)) / (slope or 1.0), float(np.linalg.norm(at.x)))
        return Tuning((slope or 1.0) / (reach or 1.0))

    def curvature(self, start: Snapshot, end: Snapshot) -> float:
        """The least M for which the model at `start` is right about `end` to within its M term."""
        move = end.x - start.x
        if self.outer.source is not None or not move.any():
            return 0.0
        if self.inner == len(start.levels):
            exact, linear = end.levels[0].value, start.levels[0].value + start.gradient @ move
        elif (model := composite_model(self.run.problem, start.levels[:-1])) is not None:
            exact, linear = end.levels[-1].u, model.predicted(end.x)
        else:
            exact, linear = end.levels[-1].u, start.levels[-1].u + start.inner_jacobian() @ move
        missed = abs(self._outer(end.x, exact) - self._outer(end.x, linear))
        missed -= self.rounding(start) + self.rounding(end)
        return 2 * missed / float(move @ move) if missed > 0 else 0.0

    def _outer(self, x: Vector, u: Vector) -> float:
        return float(self.outer.value(x, u, NO_ROWS)[0])
