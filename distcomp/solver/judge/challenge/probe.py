"""Real evaluations along a line, compared with the point that is claimed to be optimal."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from distcomp.core.arrays import LONG_ROUNDING, Array, Matrix, Vector
from distcomp.core.snapshot import Snapshot
from distcomp.core.tasks import TYPICAL_ROWS
from distcomp.problems.problem import Problem
from distcomp.solver.curvature.measuring import rounding_error
from distcomp.solver.linalg.metric import DenseMetric
from distcomp.solver.model import Model, Relaxation, moved
from distcomp.solver.run import Run
from distcomp.solver.steps.projection import nearest_point

# Each trial is this many times as far as the one before, or as near, for at most so many trials.
STRIDE, TRIALS = 10.0, 16
# A move that is tried in both directions is shortened so many times.
NEARER_TRIALS = 8
# A line search's allowance for rounding is generous, and here that would hide real gains.
ROUNDING_SHARE = 1 / 8
# A predicted gain of this many tolerances that no step delivers leaves the claim in doubt.
UNEXPLAINED = 1e3
# A variable is named where it has this share of the largest part in a fault, up to so many.
NAMED, MOST_NAMED = 0.1, 10


class Prober:
    def __init__(
        self, run: Run, at: Snapshot, model: Model | Relaxation, tol: float, least_size: float = 0.0
    ) -> None:
        """The tolerance is relative to the objective, or to `least_size` if that is more."""
        self.run, self.origin, self.tol, self._model = run, at, tol, model
        self.ran_out = False
        self.tolerance = tol * max(abs(at.objective), least_size)
        # What rounding errors are judged by. One huge cell can inflate a model's own measures.
        if isinstance(model, Relaxation):
            self.scaling = model.scaling
            return
        metric = model.metric
        self.scaling = metric.scaling
        if isinstance(metric, DenseMetric) and at.column_sizes is not None:
            self.scaling = np.minimum(metric.scaling, np.abs(metric.matrix.diagonal()))

    @property
    def model(self) -> Model:
        """For the tests of a quadratic one."""
        assert isinstance(self._model, Model)
        return self._model

    @property
    def relaxation(self) -> Relaxation:
        """For the tests of a band's model."""
        assert isinstance(self._model, Relaxation)
        return self._model

    @property
    def hessian(self) -> Matrix | None:
        """Where the model has the whole matrix."""
        if isinstance(self._model, Relaxation):
            return self._model.hessian
        return self._model.metric.matrix if isinstance(self._model.metric, DenseMetric) else None

    @property
    def threshold(self) -> float:
        """A gain that refutes the claim."""
        return self.tolerance + self.rounding(self.origin)

    @cached_property
    def typical_features(self) -> Array | None:
        """Some rows, where `x` multiplies the rows of one table."""
        if self.origin.column_sizes is None:
            return None
        return self.run.typical_rows(self.run.problem.sources[0], TYPICAL_ROWS)[0]

    def scores(self, move: Vector) -> float:
        """By how much a move changes the typical rows' scores; 0 where that is rounding error."""
        features = self.run.problem.centring.of_features(self.typical_features)
        weights, constant = move[: features.shape[1]], move[features.shape[1] :].sum()
        change = float(np.abs(features @ weights + constant).mean())
        return change * float(change > LONG_ROUNDING * (abs(features) @ np.abs(weights)).mean())

    def at(self, x: Vector) -> Snapshot:
        """Past the budget, every point is infinitely high."""
        if self.run.rows_left < 0:
            self.ran_out = True
            return replace(self.origin, x=x, objective=np.inf)
        nearest = nearest_point(self.run.problem.region, x)
        return self.origin if nearest is None else self.run.snapshot(nearest)

    def merit(self, at: Snapshot) -> float:
        if not at.finite:
            return np.inf
        if isinstance(self._model, Model):
            return self._model.merit.judged(at)
        return at.objective + float(self._model.penalties @ np.maximum(at.constraints, 0.0))

    def rounding(self, at: Snapshot) -> float:
        return ROUNDING_SHARE * rounding_error(at, self.scaling)

    def refutes(self, at: Snapshot) -> bool:
        gain = self.merit(self.origin) - self.merit(at)
        return at.finite and gain > self.threshold + self.rounding(at)

    def named(self, chosen: Array) -> str:
        names, entries = self.run.problem.names, np.flatnonzero(chosen)
        shown = [repr(names[each]) if names else str(each) for each in entries[:MOST_NAMED]]
        return ", ".join(shown + ["and more"] * (len(entries) > MOST_NAMED))

    def collinear(self, parts: Vector) -> str:
        """What to tell the user of variables that have these parts in a direction that is lost."""
        kind = "variables" if self.origin.column_sizes is None else "columns"
        return (
            f"The {kind} {self.named(parts > NAMED * parts.max())} are so nearly collinear that "
            "float64 cannot tell them apart, and the fit depends on their difference. Replace one "
            "of them by that difference."
        )

    def either_way(self, move: Vector) -> Snapshot | None:
        """A refuting point in either direction, ever nearer, until the objective hardly changes."""
        problem, model = self.run.problem, self._model
        for _ in range(NEARER_TRIALS):
            changes = []
            for sign in (1, -1):
                trial = self.at(self.origin.x + sign * move)
                is_off = problem.constrained and trial.finite and not self.refutes(trial)
                if is_off and isinstance(model, Model):
                    # A straight line leaves a curved constraint, and one step returns to it.
                    trial = self.at(moved(problem, model, trial).step.x)
                if self.refutes(trial):
                    return trial
                changes.append(self.merit(trial) - self.merit(self.origin))
            if max(changes) <= self.threshold:
                break
            move = move / STRIDE
        return None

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


def is_opaque(problem: Problem) -> bool:
    """Whether it may have kinks, plateaus and saddles that only evaluations can show."""
    return problem.runs_user_code or not problem.has_hessian
