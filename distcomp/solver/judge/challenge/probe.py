"""Real evaluations along a line, compared with the point that is claimed to be optimal."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from distcomp.core.arrays import Array, Vector
from distcomp.core.snapshot import Snapshot
from distcomp.core.tasks import TYPICAL_ROWS
from distcomp.solver.curvature.measuring import rounding_error
from distcomp.solver.linalg.metric import DenseMetric
from distcomp.solver.model import Model
from distcomp.solver.run import Run

# Each trial is this many times as far as the one before, or as near, for at most so many trials.
STRIDE, TRIALS = 10.0, 16
# A line search's allowance for rounding is generous, and here that would hide real gains.
ROUNDING_SHARE = 1 / 8
MOST_NAMED = 10


class Prober:
    def __init__(self, run: Run, model: Model, tol: float, least_size: float = 0.0) -> None:
        """The tolerance is relative to the objective, or to `least_size` if that is more."""
        self.run, self.model, self.tol = run, model, tol
        self.ran_out = False
        # What rounding errors are judged by. One huge cell can inflate the model's own measures.
        metric, is_linear = model.metric, run.problem.column_sizes(model.at) is not None
        self.scaling = metric.scaling
        if isinstance(metric, DenseMetric) and is_linear:
            self.scaling = np.minimum(metric.scaling, np.abs(metric.matrix.diagonal()))
        self.tolerance = tol * max(abs(model.at.objective), least_size)

    @property
    def threshold(self) -> float:
        """A gain that refutes the claim."""
        return self.tolerance + self.rounding(self.model.at)

    @cached_property
    def typical_features(self) -> Array | None:
        """Some rows, where `x` multiplies the rows of one table."""
        problem = self.run.problem
        if problem.column_sizes(self.model.at) is None:
            return None
        with self.run.uncounted():
            return self.run.typical_rows(problem.sources[0], TYPICAL_ROWS)[0]

    def at(self, x: Vector) -> Snapshot:
        """Past the budget, every point is infinitely high."""
        if self.run.rows_left < 0:
            self.ran_out = True
            return replace(self.model.at, x=x, objective=np.inf)
        return self.run.snapshot(self.run.problem.regularizer.project(x))

    def merit(self, at: Snapshot) -> float:
        if not at.finite:
            return np.inf
        return (self.model.merit.view(at) if self.run.problem.constrained else at).objective

    def rounding(self, at: Snapshot) -> float:
        return ROUNDING_SHARE * rounding_error(at, self.scaling)

    def refutes(self, at: Snapshot) -> bool:
        gain = self.merit(self.model.at) - self.merit(at)
        return at.finite and gain > self.threshold + self.rounding(at)

    def named(self, chosen: Array) -> str:
        names, entries = self.run.problem.names, np.flatnonzero(chosen)
        shown = [repr(names[each]) if names else str(each) for each in entries[:MOST_NAMED]]
        return ", ".join(shown + ["and more"] * (len(entries) > MOST_NAMED))

    def lowest(
        self, start: Snapshot, direction: Vector, slope: float, length: float, far: float = 0.0
    ) -> Snapshot:
        """The lowest point found on a line that falls by `slope` for each unit of its length.

        The search starts at `length`. Up to `far`, it goes on over level ground too.
        """
        best, first = start, self.merit(start)
        for _ in range(TRIALS):
            trial = self.at(start.x + length * direction)
            gain = self.merit(best) - self.merit(trial)
            noise = self.rounding(trial if trial.finite else best)
            if not gain >= -noise:
                break
            if gain <= noise and length >= far:
                return trial if length == far else best
            best, length = trial, STRIDE * length
        else:
            return best
        for _ in range(TRIALS):
            # The minimum of the parabola through what is known, kept near where that is no guide.
            excess = self.merit(trial) - first + slope * length
            share = slope * length / (2 * excess) if 0 < excess < np.inf else 1 / STRIDE
            if best is not start and share * STRIDE <= 1:
                break
            # A wall that is met on the way makes a parabola far too cautious.
            length *= min(max(share, 1 / STRIDE if far else 0.0), 0.5)
            trial = self.at(start.x + length * direction)
            if self.merit(trial) < self.merit(best) + (self.rounding(best) if far else 0.0):
                return trial
            if best is not start or slope * length < self.threshold:
                break
        return best
