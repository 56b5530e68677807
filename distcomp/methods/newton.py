"""The default method: exact gradients, steps in a sampled metric, and safeguards.

This is SCVRG's estimator with an inner loop of one step whose batch gives the curvature. Where a
sample proves too small it grows, up to all rows, and the method is then proximal Newton.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from distcomp.arrays import Vector
from distcomp.certificate.model import (
    ROWS_PER_VARIABLE,
    Model,
    first_model,
    largest_source,
    moved,
    rebuilt,
)
from distcomp.errors import Stop
from distcomp.methods import safeguards
from distcomp.methods.method import Method, State, Verdict
from distcomp.problem import Problem, Snapshot
from distcomp.run import Run
from distcomp.subproblems.metric import LimitedMetric

# Below this many multiplications, a Hessian over all rows takes a few milliseconds.
SMALL_WORK = 2e8
# Each softened problem is up to this many times sharper than the last. In units of its rounding's
# height, it is tried if its first step promises less than FAR, and left once one promises NEAR.
STRIDE, FAR, NEAR = 6.0, 30.0, 1e-4


@dataclass
class NewtonState(State):
    model: Model
    # The longest step allowed, as a multiple of the point's own size.
    trust: float
    # Epochs in a row that gained nothing above rounding, and that ran down a straight slope.
    idle: int
    running: int
    # The length and objective of the first point that was not zero.
    landmark: list[float]
    # Whether softer problems may yet be solved first. That is done once, when a step falls short.
    may_soften: bool = True


@dataclass(frozen=True)
class Newton(Method[NewtonState]):
    """What "auto" runs. It has no parameters."""

    name: ClassVar[str] = "newton"
    default_passes: ClassVar[float] = 2000.0
    may_change_variables = True

    def objection(self, problem: Problem) -> str | None:
        return None

    def start(self, run: Run) -> Vector:
        """The optimum of a small sample, improved by one step on a larger one."""
        x0, size = run.problem.x0, max(1000, 30 * run.problem.dimension)
        if largest_source(run) < 20 * size or _small(run) or run.max_passes < 4:
            return x0
        try:
            small = run.on_sample(size, gathered=True)
            first = small.snapshot(x0)
            if not first.finite:
                return x0
            model = self._roughly(small, self.init(small, first), _nearly_solved)
            if not _nearly_solved(model) or small.problem.no_minimum(model.at):
                return x0
            if _sample(run) < 4 * size:
                return _unless_worse(run, model.at.x, first)
            larger = run.on_sample(_sample(run), gathered=False)
            at = larger.snapshot(model.at.x)
            if not at.finite or (at.objective > first.objective and not run.problem.constrained):
                return x0
            model = rebuilt(larger, model, max(2 * size, _sample(run) // 6), at)
            return _unless_worse(run, model.step.x if model.fall < 0.1 else model.at.x, first)
        except Stop:
            # The sample alone is unbounded or infeasible.
            return x0

    def init(self, run: Run, at: Snapshot) -> NewtonState:
        model = first_model(run, at, _sample(run))
        return NewtonState(at.x, model, np.inf, 0, 0, safeguards.landmark(at))

    def epoch(self, run: Run, state: NewtonState, at: Snapshot) -> NewtonState:
        state = self._advance(run, state)
        if _small(run) and 1e-20 < state.model.stationarity <= run.tol and run.rows_left > 0:
            # Next to free, and it doubles the digits of x.
            trial = run.snapshot(state.model.step.x)
            polished = moved(run, state.model, trial) if trial.finite else state.model
            if polished.stationarity < state.model.stationarity:
                state = replace(state, x=trial.x, model=polished)
        run.last_snapshot = state.model.at
        return state

    def verdict(self, run: Run, state: NewtonState, at: Snapshot) -> Verdict:
        return Verdict(state.model.stationarity, state.model.step.multipliers)

    def _roughly(self, run: Run, state: NewtonState, enough: Callable[[Model], bool]) -> Model:
        for _ in range(15):
            if enough(state.model) or run.rows_left < run.rows_per_pass:
                break
            state = self._advance(run, state)
        return state.model

    def _through_softer(self, run: Run, model: Model) -> Model:
        """Follow the minimum of ever sharper problems towards this one's."""
        problem, x, sample = run.problem, model.at.x, model.sample
        height, last = problem.rounding_heights(model.at)
        if not height > 2 * last:
            return model
        solved, stride = np.inf, STRIDE
        while run.rows_left > 0 and solved > last:
            stage = run.on_problem(problem.softened(height))
            at = stage.snapshot(x)
            first = first_model(stage, at, sample)
            if solved < np.inf and stride > 1.1 and not first.step.decrease < FAR * height:
                stride **= 0.5
            else:
                state = NewtonState(x, first, np.inf, 0, 0, [], may_soften=False)
                try:
                    reached = self._roughly(stage, state, partial(_within_height, height))
                except Stop:
                    break
                x, sample, solved = reached.at.x, reached.sample, height
                stride = min(STRIDE, stride**1.5)
            height = max(last, solved / stride)
        at = run.snapshot(x) if run.rows_left >= 0 else model.at
        return rebuilt(run, model, sample, at) if at.objective < model.at.objective else model

    def _advance(self, run: Run, state: NewtonState) -> NewtonState:
        model = state.model
        tighter = model.merit.tightened(model.at, model.step)
        if tighter is not None:
            model = rebuilt(run, replace(model, merit=tighter), model.sample)
            state = replace(state, trust=np.inf)
        search = safeguards.search(run, model, state.trust)
        model = replace(model, merit=search.merit)
        gained = search.gained or tighter is not None
        if search.at is not None:
            new = _next_model(run, model, search.at, search.fraction)
            gained = gained or new.stationarity < 0.5 * model.stationarity
        else:
            new = rebuilt(run, model, 4 * model.sample)
        trust, may_soften = search.trust, state.may_soften
        if may_soften and (search.fraction < 0.2 or search.trust < np.inf):
            softened, may_soften = self._through_softer(run, new), False
            trust, new = trust if softened is new else np.inf, softened
        idle = 0 if gained else state.idle + 1
        if idle >= 4 and new.stationarity > run.tol and run.rows_left > 0:
            raise Stop(
                "stalled",
                "No step lowers the objective any further. Either tol is below what rounding "
                "allows here, or the objective is not smooth at this point, or a Jacobian is "
                "wrong: distcomp.check_derivatives(problem) finds out.",
            )
        landmark = state.landmark or safeguards.landmark(new.at)
        running = state.running + 1 if safeguards.running_away(run, new, landmark) else 0
        if running >= 2:
            raise Stop(
                "unbounded",
                "The objective falls without limit as the variables grow. Add bounds or an l2 "
                "penalty; for a portfolio, also raise risk_aversion or remove a riskless gain.",
            )
        return NewtonState(new.at.x, new, trust, idle, running, landmark, may_soften)


def _unless_worse(run: Run, x: Vector, sampled_start: Snapshot) -> Vector:
    """Rows that the samples missed can make their optimum far worse than no guess at all."""
    guess = run.snapshot(x)
    if run.problem.constrained or guess.objective <= sampled_start.objective:
        return x
    if guess.objective < run.snapshot(sampled_start.x).objective:
        run.last_snapshot = guess
        return x
    return sampled_start.x


def _next_model(run: Run, model: Model, at: Snapshot, fraction: float) -> Model:
    """Curvature is measured again only where carrying the old one along gains too little."""
    rows, dimension = largest_source(run), run.problem.dimension
    if isinstance(model.metric, LimitedMetric):
        new = moved(run, model, at)
        # The diagonal changes most in the first steps, and each refresh costs a pass.
        due = model.sample > 0 and model.fall > 1e-2 and new.age >= 2
        return rebuilt(run, new, rows) if due else new
    if _small(run):
        return rebuilt(run, model, rows, at)
    too_few = fraction < 1
    if model.fall < 0.02:
        new = moved(run, model, at)
        # A sample of n rows leaves about dimension / n of the gap, and a long step leaves more.
        expected = min(0.1, max(0.01, 4 * dimension / max(model.sample, 1)))
        contraction = new.step.decrease / max(model.step.decrease, 1e-300)
        if new.stationarity <= run.tol or (fraction == 1 and contraction <= expected):
            return new
        too_few |= model.age == 0 and contraction > expected + 5 * model.fall
    return rebuilt(run, model, max(_sample(run), model.sample * (4 if too_few else 1)), at)


def _nearly_solved(model: Model) -> bool:
    return model.fall < 1e-3


def _within_height(height: float, model: Model) -> bool:
    return model.step.decrease < NEAR * height


def _small(run: Run) -> bool:
    return largest_source(run) * run.problem.dimension**2 <= SMALL_WORK


def _sample(run: Run) -> int:
    dimension = run.problem.dimension
    return max(
        ROWS_PER_VARIABLE * dimension, 2000, min(largest_source(run) // 20, 2000 * dimension)
    )
