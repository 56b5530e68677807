"""Sequential quadratic programming for a smooth risk under a mandate.

Gradients are exact, and the Hessian comes from a sample that grows where it proves too small.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from distcomp.core.arrays import TINY, Matrix, Vector
from distcomp.core.errors import Stop
from distcomp.core.snapshot import Snapshot
from distcomp.methods.band.band import UNSEEN
from distcomp.methods.mandate.sqp_step import RiskModel, Step, smoothed
from distcomp.methods.method import Method, State, Verdict
from distcomp.methods.newton.refresh import LONG_STEP, SAMPLE_GROWTH, is_small, sample_size
from distcomp.problems.minorant import Minorant
from distcomp.problems.risk.mandate.problem import SmoothMandate
from distcomp.solver.curvature.measuring import ROWS_PER_VARIABLE, largest_source
from distcomp.solver.run import Run

# Armijo's share of the predicted reduction, the most trials, and what each keeps of the one before.
SUFFICIENT, TRIALS, CUT = 1e-4, 12, 0.3
# In the model's units: the trust radius where the model has no minimum, and what a full step that
# reaches the radius multiplies it by.
FIRST_RADIUS, WIDER = 10.0, 4.0
# After so many such steps in a row the weights have grown ten million times.
ENDLESS_STEPS = 7
# A step should leave at most this share of the predicted reduction, or the sample grows.
CONTRACTION = 0.1
# The solve ends after this many steps without the estimated gap halving.
STALLED = 12
# A gap below this share of the objective's terms is rounding error.
NOISE = 1e-13
# A norm is first smoothed below this share of the assets' sizes. That is divided by SHRINKAGE once
# a step promises less than SOLVED of the smoothing's bias.
FIRST_SMOOTHING, SHRINKAGE, SOLVED = 1e-3, 100.0, 1e-8
# Large data starts from a sample, solved in at most so many steps to this relative gap.
SAMPLE_STEPS, SAMPLE_SOLVED, DATA_RATIO = 5, 1e-2, 20
# A relative gap below this leaves no digits of x to gain.
EXACT = 1e-14


@dataclass
class SQPState(State):
    step: Step
    curvature: Matrix
    # The rows that measured it.
    rows: int
    smoothing: float
    radius: float = np.inf
    stationarity: float = 1.0
    # The steps in a row whose model had no minimum.
    endless: int = 0
    # The least estimated gap, and the steps since that last halved.
    least: float = np.inf
    idle: int = 0


@dataclass(frozen=True)
class SQP(Method[SQPState]):
    name: ClassVar[str] = "newton"

    def start(self, run: Run) -> Vector:
        problem, size = _problem(run), ROWS_PER_VARIABLE * run.problem.dimension
        if is_small(run) or problem.has_fixed_curvature or DATA_RATIO * size > largest_source(run):
            return problem.x0
        sample = run.on_sample(size, gathered=True)
        at = sample.snapshot(problem.x0)
        if not at.finite:
            return problem.x0
        try:
            state = self.init(sample, at)
            for _ in range(SAMPLE_STEPS):
                if state.stationarity < SAMPLE_SOLVED:
                    break
                state = _next_state(sample, state, sample.snapshot(state.x))
        except Stop:
            return problem.x0
        return problem.x0 if state.step.is_held else state.step.x

    def init(self, run: Run, at: Snapshot) -> SQPState:
        problem = _problem(run)
        rows = largest_source(run) if is_small(run) else sample_size(run)
        curvature, rows = _measured(run, at, rows)
        model = RiskModel(problem, at, curvature, None)
        is_smoothed = model.is_norm and problem.goal.rate is None and problem.goal.of_risk
        smoothing = FIRST_SMOOTHING * model.unit if is_smoothed else 0.0
        step, endless = _step(model, np.inf, smoothing)
        return _judged(run, SQPState(at.x, step, curvature, rows, smoothing, endless=endless), at)

    def epoch(self, run: Run, state: SQPState, at: Snapshot) -> SQPState:
        if state.endless >= ENDLESS_STEPS:
            raise Stop(
                "unbounded",
                "The objective keeps falling as the weights grow. Add bounds or max_leverage, or "
                "raise risk_aversion.",
            )
        if state.idle >= STALLED:
            raise Stop(
                "stalled",
                f"Steps gain no more at an estimated relative gap of {state.stationarity:.2g}. "
                "Raise tol, or bring the columns to like sizes.",
            )
        if run.rows_left < 0:
            return state
        state = _next_state(run, state, at)
        if is_small(run) and EXACT < state.stationarity <= run.tol and run.rows_left > 0:
            # On small data one more step is next to free, and doubles the digits of the proof.
            at = run.snapshot(state.x)
            further = _next_state(run, state, at)
            run.stand_at(run.snapshot(further.x) if further.stationarity <= run.tol else at)
            return further if further.stationarity <= run.tol else state
        return state

    def verdict(self, run: Run, state: SQPState, at: Snapshot) -> Verdict:
        return Verdict(state.stationarity)

    def minorant(self, state: SQPState) -> Minorant:
        return state.step.plane


def _next_state(run: Run, state: SQPState, at: Snapshot) -> SQPState:
    problem, step = _problem(run), state.step
    # 1. Near a norm's kink, try the kink itself once the smoothed problem has little more to give.
    predicted, bias = _merit(run, state, at) - step.value, step.value - step.floor
    if bias > 0 and predicted <= SOLVED * bias + NOISE * step.scale:
        return _at_kink(run, state, at)
    # 2. Follow the step as far as it lowers the merit.
    found, fraction = _line_search(run, state, at, predicted)
    run.stand_at(found)
    radius = state.radius
    if fraction < 1:
        radius = 2 * max(fraction, CUT**TRIALS) * step.length
    elif step.is_held:
        radius *= WIDER
    # 3. Find the next step, which also estimates the gap here. A long one outdates the curvature.
    curvature, rows = state.curvature, state.rows
    is_long = predicted > LONG_STEP * abs(at.objective) and not problem.has_fixed_curvature
    if fraction < 1 or is_long or (is_small(run) and not problem.has_fixed_curvature):
        curvature, rows = _measured(run, found, rows * (SAMPLE_GROWTH if fraction < 1 else 1))
    following = _moved(run, replace(state, curvature=curvature, rows=rows, radius=radius), found)
    slow = _merit(run, following, found) - following.step.value > CONTRACTION * predicted
    is_stale = curvature is state.curvature and not (is_small(run) or step.is_held)
    if slow and is_stale and following.stationarity > run.tol:
        curvature, rows = _measured(run, found, rows * SAMPLE_GROWTH)
        return _moved(run, replace(state, curvature=curvature, rows=rows, radius=radius), found)
    return following


def _moved(run: Run, state: SQPState, at: Snapshot) -> SQPState:
    model = RiskModel(_problem(run), at, state.curvature, state.step.multipliers)
    step, is_endless = _step(model, state.radius, state.smoothing)
    endless = state.endless + 1 if is_endless else 0
    return _judged(run, replace(state, x=at.x, step=step, endless=endless), at)


def _step(model: RiskModel, radius: float, smoothing: float) -> tuple[Step, bool]:
    """With whether the model has no minimum."""
    step = model.step(radius, smoothing)
    if step is not None:
        return step, step.is_held and radius > FIRST_RADIUS
    # A point outside the limits may be further from them than the radius.
    step = model.step(FIRST_RADIUS, smoothing)
    if step is None:
        raise Stop("stalled", "No step could be found. Bring the columns to like sizes.")
    return step, radius == np.inf


def _line_search(
    run: Run, state: SQPState, at: Snapshot, predicted: float
) -> tuple[Snapshot, float]:
    step, before, fraction = state.step, _merit(run, state, at), 1.0
    noise = step.error + NOISE * step.scale
    is_allowed = _problem(run).goal.region.holds(at.x)
    for _ in range(TRIALS):
        trial = run.snapshot(step.x if fraction == 1 else at.x + fraction * (step.x - at.x))
        falls = _merit(run, state, trial) <= before - SUFFICIENT * fraction * predicted + noise
        if trial.finite and (falls or not is_allowed):
            return trial, fraction
        if run.rows_left < 0:
            break
        fraction *= CUT
    return at, 0.0


def _at_kink(run: Run, state: SQPState, at: Snapshot) -> SQPState:
    """The smoothed problem's dual point bounds the optimum, and so may prove the kink to be it."""
    model = RiskModel(_problem(run), at, state.curvature, state.step.multipliers)
    trial = run.snapshot(_step(model, np.inf, 0.0)[0].x)
    gap = _relative(trial.objective - state.step.floor + state.step.error, trial, state.step)
    if trial.finite and gap <= run.tol and _problem(run).holds(trial):
        return replace(state, x=trial.x, stationarity=gap, idle=state.idle + 1)
    return _moved(run, replace(state, smoothing=state.smoothing / SHRINKAGE), at)


def _judged(run: Run, state: SQPState, at: Snapshot) -> SQPState:
    step, merit = state.step, _problem(run).merit(at, state.step.multipliers)
    gap = _relative(
        max(merit - step.floor, _merit(run, state, at) - step.value) + step.error, at, step
    )
    reached = abs(_merit(run, state, at) - step.value) + at.violation * step.scale
    # Below rounding error, the step's length still shows that the proof can get better.
    gap = max(gap, min(step.length**2, UNSEEN))
    if step.is_held or not run.problem.holds(at):
        gap = max(gap, 2 * run.tol + TINY)
    if reached < state.least / 2 or step.is_held:
        state = replace(state, least=reached, idle=-1)
    return replace(state, stationarity=gap, idle=state.idle + 1)


def _merit(run: Run, state: SQPState, at: Snapshot) -> float:
    problem, multipliers = _problem(run), state.step.multipliers
    term = problem.term(at)
    return problem.merit(at, multipliers) + problem.goal.of_risk * (
        smoothed(term, state.smoothing) - term
    )


def _relative(gap: float, at: Snapshot, step: Step) -> float:
    gap -= NOISE * step.scale
    return gap / max(abs(at.objective), gap) if 0 < gap < np.inf else float(not gap <= 0)


def _measured(run: Run, at: Snapshot, rows: int) -> tuple[Matrix, int]:
    rows = min(rows, largest_source(run))
    return _problem(run).term_curvature(run, at, rows), rows


def _problem(run: Run) -> SmoothMandate:
    assert isinstance(run.problem, SmoothMandate)
    return run.problem
