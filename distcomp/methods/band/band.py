"""Passes that sum all rows and pick a band of them, and exact steps on that band.

This is Portnoy and Koenker's preprocessing, with a band that is sampled by importance. For a curved
loss it is sequential quadratic programming in a trust region.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from distcomp.core.arrays import TINY, Vector
from distcomp.core.errors import Stop
from distcomp.core.snapshot import Snapshot
from distcomp.methods.band.model import BandModel, KnownDuals
from distcomp.methods.band.step import EXACT, Step, step_from
from distcomp.methods.method import Method, State, Verdict
from distcomp.objectives.envelope import BandSnapshot, EnvelopeProblem
from distcomp.objectives.minorant import Minorant
from distcomp.objectives.problem import Problem
from distcomp.optimality.fenchel import Separable
from distcomp.sampling.run import Run

# The first trust radius in the model's units, and what a step that reaches it or fails makes of it.
FIRST_RADIUS, WIDER, NARROWER = 100.0, 10.0, 0.25
# A step may rise to the highest of this many last objectives, as full steps along curved kinks do.
MEMORY = 3
# A sample is solved to this relative gap, below which its own error is larger, in so many steps.
SAMPLE_SOLVED, SAMPLE_STEPS = 1e-3, 20
# Without the estimated gap halving, the band grows by GROWTH every PATIENCE epochs. Once it holds
# all rows, the solve ends after STALLED such epochs.
PATIENCE, GROWTH, STALLED = 3, 2, 30
# A gap below this share of the objective's terms is rounding error.
ROUNDING = 20 * EXACT
DEBUG = False


@dataclass
class BandState(State):
    step: Step
    # The best bounds so far: a proven one, and for a linear loss the relaxations'.
    plane: Minorant
    floor: float
    radius: float
    size: int
    objectives: list[float]
    stationarity: float = 1.0
    # The least estimated gap, the epochs since it last halved, and whether the last step failed.
    least: float = np.inf
    idle: int = 0
    failed: bool = False


@dataclass(frozen=True)
class Band(Method[BandState]):
    """It has no parameters."""

    name: ClassVar[str] = "band"
    presolves = takes_kinks = True

    def objection(self, problem: Problem) -> str | None:
        if isinstance(problem, EnvelopeProblem):
            return None
        return "is for the ready-made models with the risks cvar, evar, mad and worst"

    def start(self, run: Run) -> Vector:
        problem = _problem(run)
        if problem.band_size() == problem.source.n_rows:
            return problem.x0
        sample = run.on_sample(problem.band_size(), gathered=True)
        at = sample.snapshot(problem.x0)
        if not at.finite:
            return problem.x0
        state = first_state(sample, at, is_sample=True)
        for _ in range(0 if problem.linear.loss.is_linear else SAMPLE_STEPS):
            if state.least < SAMPLE_SOLVED:
                break
            state = _next_state(sample, state, at, is_sample=True)
            at = sample.snapshot(state.x)
        return state.step.x if _trial(run, state.step).finite else problem.x0

    def init(self, run: Run, at: Snapshot) -> BandState:
        return first_state(run, at)

    def epoch(self, run: Run, state: BandState, at: Snapshot) -> BandState:
        if state.idle >= STALLED and _problem(run).source.n_rows <= state.size:
            raise Stop(
                "stalled",
                f"Steps gain no more at an estimated relative gap of {state.stationarity:.2g}. "
                "Raise tol, add a penalty, or bring the columns to like sizes.",
            )
        return _next_state(run, state, at) if run.rows_left >= 0 else state

    def verdict(self, run: Run, state: BandState, at: Snapshot) -> Verdict:
        return Verdict(state.stationarity)

    def minorant(self, state: BandState) -> Minorant:
        return state.plane


def first_state(run: Run, at: Snapshot, is_sample: bool = False) -> BandState:
    model = _model(run, at, KnownDuals(np.zeros(0, np.int64), np.zeros(0)))
    radius, size = FIRST_RADIUS * model.unit, _problem(run).band_size()
    step = _step(run, model, radius, size, is_sample)
    state = BandState(at.x, step, step.plane, -np.inf, radius, size, [at.objective])
    return _judged(run, state, model.at, polished=not model.at.selection.seed)


def _next_state(run: Run, state: BandState, at: Snapshot, is_sample: bool = False) -> BandState:
    problem, step, radius = _problem(run), state.step, state.radius
    assert isinstance(at, BandSnapshot)
    # 1. Take the step, or narrow the trust region. A band that fails twice is replaced anyway.
    trial = _trial(run, step)
    failed = not trial.objective <= max(state.objectives) + 2 * step.error + ROUNDING * step.scale
    if failed:
        radius = NARROWER * max(step.length, EXACT * radius)
    elif step.length > radius / 2:
        problem.check_ray(run, trial, trial.x - at.x)
        radius *= WIDER
    moves = trial.finite and (not failed or (state.failed and not at.band.is_complete))
    if moves:
        at, objectives = trial, [*state.objectives, trial.objective][-MEMORY:]
        state = replace(state, x=at.x, objectives=objectives)
    if DEBUG and failed: print("  failed", trial.objective)
    run.stand_at(at)
    # 2. An earlier relaxation may show this point to be optimal.
    gap = _relative(at.objective - state.floor, at, step)
    if moves and step.polished and gap <= run.tol:
        return replace(state, stationarity=gap)
    # 3. Find the next step, which also estimates the gap here.
    size = state.size
    if state.idle and not state.idle % PATIENCE:
        size = min(GROWTH * size, problem.source.n_rows)
    following = _step(run, _model(run, at, step.known), radius, size, is_sample)
    state = replace(state, step=following, radius=radius, size=size, failed=not moves)
    return _judged(run, state, at, polished=step.polished or not moves)


def _judged(run: Run, state: BandState, at: BandSnapshot, polished: bool) -> BandState:
    problem, step = _problem(run), state.step
    plane = max(step.plane, state.plane, key=Separable.of(problem.regularizer, at.x.size).least)
    stationarity = estimate = _relative(at.objective - step.predicted, at, step)
    floor, unproven = -np.inf, not polished
    if problem.linear.loss.is_linear:
        floor = max(state.floor, step.floor)
        gap = _relative(at.objective - floor, at, step)
        stationarity, unproven = min(gap, stationarity), unproven or gap > run.tol
        estimate = gap if estimate <= run.tol else estimate
    # Only a point on its bounds may end the solve, and for a linear loss only with a relaxation.
    stationarity = max(stationarity, 2 * run.tol + TINY) if unproven else stationarity
    if estimate < state.least / 2:
        state = replace(state, least=estimate, idle=-1)
    return replace(state, plane=plane, floor=floor, stationarity=stationarity, idle=state.idle + 1)


def _relative(gap: float, at: Snapshot, step: Step) -> float:
    gap -= ROUNDING * step.scale
    return gap / max(abs(at.objective), gap) if 0 < gap < np.inf else float(not gap <= 0)


def _problem(run: Run) -> EnvelopeProblem:
    assert isinstance(run.problem, EnvelopeProblem)
    return run.problem


def _trial(run: Run, step: Step) -> BandSnapshot:
    at = run.snapshot(step.x, lambda near: _problem(run).selecting(run, step.x, near, step.selection))
    assert isinstance(at, BandSnapshot)
    return at


def _model(run: Run, at: Snapshot, known: KnownDuals) -> BandModel:
    problem = _problem(run)
    assert isinstance(at, BandSnapshot)
    return BandModel(problem, at, run.gather(problem.source, at.band.places), known)


def _step(run: Run, model: BandModel, radius: float, size: int, is_sample: bool) -> Step:
    seed = int(run.rng.integers(1, np.iinfo(np.int64).max))
    step = step_from(model, radius, run.tol, size, seed, is_sample)
    if DEBUG:
        b = model.at.band
        print(f"  rows {len(b.losses)} certain {(b.chances==1).sum()} obj {model.at.objective:.12g} pred {model.at.objective-step.predicted:.2e} floor {model.at.objective-step.floor:.2e} err {step.error:.1e} pol {step.polished} len {step.length:.1e}/{radius:.1e} move {step.selection.move:.1e} sm {step.selection.threshold.smoothing:.1e} ties {len(step.selection.ties)}")
    return step
