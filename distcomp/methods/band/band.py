"""Passes that sum all rows and pick a band of them, and exact steps on that band.

This is Portnoy and Koenker's preprocessing, with a band that is sampled by importance. For a curved
loss it is sequential quadratic programming in a trust region.
"""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from distcomp.core.arrays import TINY, Vector
from distcomp.core.findings import Runaway, Stuck
from distcomp.core.snapshot import Snapshot
from distcomp.core.tasks import TYPICAL_ROWS
from distcomp.methods.band.model import BandModel
from distcomp.methods.band.step import EXACT, Step, step_from
from distcomp.methods.band.tail import NOT_KNOWN
from distcomp.methods.method import Method, State, Verdict
from distcomp.problems.minorant import Minorant
from distcomp.problems.problem import Feature
from distcomp.problems.risk.problem import RiskProblem, as_risk_problem
from distcomp.problems.risk.snapshot import RiskSnapshot, as_risk_snapshot
from distcomp.problems.risk.tail import band_size
from distcomp.solver.judge.fenchel import Separable
from distcomp.solver.judge.unbounded import falls_along
from distcomp.solver.merits.smoothed_root import Roots
from distcomp.solver.merits.steering import is_feasible
from distcomp.solver.model import Relaxation
from distcomp.solver.run import Run

# The first trust radius in the model's units, and what a step that reaches it or fails makes of it.
FIRST_RADIUS, WIDER, NARROWER = 100.0, 10.0, 0.25
# For a model that holds only nearby, Nocedal and Wright's factor.
WIDER_NEARBY = 2.0
# Past this many units, a radius would cost the step its digits.
MOST_RADIUS = 1e6
# Below the first share of its predicted reduction a step fails. With the second it is good.
ENOUGH, GOOD = 1e-2, 0.25
# A failed step turns damping on. A good one divides it by RELIEF, until it is too little to matter.
RELIEF, LEAST_DAMPING = 10.0, 5e-3
# A step may rise to the highest of this many last objectives, as full steps along curved kinks do.
MEMORY = 3
# A sample is solved to this relative gap, below which its own error is larger, in so many steps.
SAMPLE_SOLVED, SAMPLE_STEPS = 1e-3, 20
# A first, small sample has this share of a band's rows, if that is so many. One of a band's size
# follows where the data is DATA_RATIO times as large.
FIRST_SAMPLE, LEAST_SAMPLE, DATA_RATIO = 0.1, 200, 8
# Without the estimated gap halving, the band grows by GROWTH every PATIENCE epochs, as far as the
# driver's memory allows, and the solve ends after STALLED such epochs.
PATIENCE, GROWTH, STALLED = 3, 2, 30
# A step holds about this many copies of its band's rows.
COPIES = 4
# A portfolio of more assets than this starts from about START_ASSETS of them.
WIDE, START_ASSETS = 1000, 20
# With fewer variables, a second thread costs the steps more than it gains.
PARALLEL_VARIABLES = 600
# A gap below this share of the objective's terms is rounding error.
NOISE = 20 * EXACT
# An estimate that is below rounding error is at most this, and so within any tolerance in use.
UNSEEN = 1e-15


@dataclass
class BandState(State):
    step: Step
    # The highest optimum of a relaxation that still holds here, and the proof that goes with it.
    plane: Minorant
    floor: float
    radius: float
    objectives: list[float]
    roots: Roots
    stationarity: float = 1.0
    # The least estimated gap, the epochs since it last halved, and whether the last step failed.
    least: float = np.inf
    idle: int = 0
    failed: bool = False
    damping: float = 0.0
    # The bands' size, over the usual one.
    growth: int = 1
    # The objective when `idle` was last 0.
    reference: float = -np.inf


@dataclass(frozen=True)
class Band(Method[BandState]):
    """For the tail risks: exact steps on the rows near the quantile. It has no parameters."""

    name: ClassVar[str] = "band"
    presolves = True
    takes, needs = frozenset(Feature), frozenset({Feature.TAIL})

    def start(self, run: Run) -> Vector:
        problem = as_risk_problem(run.problem)
        # Where many variables end on a bound, a small sample tells which.
        size, step, x0 = band_size(problem.source, problem.dimension), None, _first_point(run)
        if _may_rest_on_bounds(problem) and FIRST_SAMPLE * size >= LEAST_SAMPLE:
            step = _from_sample(run, x0, int(FIRST_SAMPLE * size))
            size = step.selections[0].size if step else size
        if DATA_RATIO * size <= problem.source.n_rows or (
            step is None and size < problem.source.n_rows
        ):
            step = _from_sample(run, step.x if step else x0, size)
        return step.x if step and _trial(run, step).finite else x0

    def init(self, run: Run, at: Snapshot) -> BandState:
        return first_state(run, at)

    def epoch(self, run: Run, state: BandState, at: Snapshot) -> BandState:
        if state.idle >= STALLED:
            raise Stuck(
                f"Steps gain no more at an estimated relative gap of {state.stationarity:.2g}. "
                "Raise tol, add a penalty, or bring the columns to like sizes.",
            )
        return _next_state(run, state, at) if run.rows_left >= 0 else state

    def verdict(self, run: Run, state: BandState, at: Snapshot) -> Verdict:
        return Verdict(state.stationarity, state.step.multipliers.constraints)

    def model(self, state: BandState) -> Relaxation:
        return relaxation(state)


def relaxation(state: BandState) -> Relaxation:
    """What the judge is told."""
    step, multipliers = state.step, state.step.multipliers
    return Relaxation(
        x=step.x,
        scaling=step.scaling,
        plane=state.plane,
        risk_plane=step.risk_plane,
        multipliers=multipliers.constraints,
        penalties=multipliers.penalties,
        duals=multipliers.region,
        slopes=step.slopes,
        is_saturated=bool((multipliers.penalties >= multipliers.most).any()),
        hessian=step.hessian,
        normals=step.normals,
    )


def _has_exact_model(problem: RiskProblem) -> bool:
    """Whether a band's model is the problem itself, once the band has all rows."""
    return problem.row_losses.is_linear and not (problem.goal.smooth or problem.goal.ratio)


def _first_point(run: Run) -> Vector:
    """Equal weights would put all assets in the first step, so a wide one has the calmest only."""
    problem = as_risk_problem(run.problem)
    sets = problem.regularizer.polyhedron()
    if problem.dimension <= WIDE or problem.has_limits or not _has_exact_model(problem):
        return problem.x0
    if sets is None or not np.isfinite(sets.implied_bounds()).all():
        return problem.x0
    rows = run.typical_rows(problem.source, TYPICAL_ROWS)[0]
    ranks = np.argsort(np.argsort(np.asarray(abs(rows).sum(axis=0)).ravel()))
    slope = 2 * np.abs(problem.x0).sum() / START_ASSETS**2
    return problem.regularizer.project(problem.x0 - slope * ranks)


def _may_rest_on_bounds(problem: RiskProblem) -> bool:
    return problem.row_losses.is_linear and not problem.regularizer.is_ridge()


def _from_sample(run: Run, x: Vector, size: int) -> Step | None:
    sample = run.on_sample(size, gathered=True)
    at = sample.snapshot(x)
    if not at.finite:
        return None
    state = first_state(sample, at, is_sample=True)
    for _ in range(0 if _has_exact_model(as_risk_problem(run.problem)) else SAMPLE_STEPS):
        if _gap(at, state, state.step.least) < SAMPLE_SOLVED:
            break
        state = _next_state(sample, state, at, is_sample=True)
        at = sample.snapshot(state.x)
    return state.step


def first_state(run: Run, at: Snapshot, is_sample: bool = False) -> BandState:
    at = as_risk_snapshot(at)
    roots = Roots.starting_at(at)
    model = BandModel(run, roots.view(at), [NOT_KNOWN] * len(at.tails), 0.0, None)
    radius = FIRST_RADIUS * model.unit
    step = _step(run, model, radius, 1, is_sample)
    state = BandState(at.x, step, step.plane, -np.inf, radius, [model.at.objective], roots)
    return _judged(run, state, at)


def _next_state(run: Run, state: BandState, at: Snapshot, is_sample: bool = False) -> BandState:
    problem, step, radius, at = (
        as_risk_problem(run.problem),
        state.step,
        state.radius,
        as_risk_snapshot(at),
    )
    has_scores, is_exact = problem.linear is not None, _has_exact_model(problem)
    # 1. Take the step, or narrow the trust region. A band that fails twice is replaced anyway.
    whole = [replace(each, size=problem.source.n_rows) for each in step.selections]
    trial = _trial(run, replace(step, selections=whole) if is_sample else step)
    before, after = _merit(at, state), _merit(trial, state)
    predicted, noise = before - step.value, 2 * step.error + NOISE * step.scale
    failed = not after <= max([before, *state.objectives]) - ENOUGH * predicted + noise
    damping = state.damping
    if failed:
        radius = NARROWER * max(step.length, EXACT * radius)
        damping = float(has_scores and not problem.row_losses.is_linear)
    elif before - after + noise >= GOOD * predicted:
        damping = damping / RELIEF if damping / RELIEF > LEAST_DAMPING else 0.0
        if step.length > radius / 2:
            if falls_along(run, trial, trial.x - at.x):
                raise Runaway(trial, trial.x - at.x)
            radius *= WIDER if has_scores else WIDER_NEARBY
    is_complete = all(each.band.is_complete for each in at.tails)
    moves = trial.finite and (not failed or (state.failed and not is_complete))
    if moves:
        at, objectives = trial, [*state.objectives, after][-MEMORY:]
        state = replace(state, x=at.x, objectives=objectives)
    run.stand_at(at)

    # 2. An earlier relaxation may show this point to be optimal. A curved one holds only if so.
    gap, is_below = _gap(at, state, state.floor), _merit(at, state) < state.floor - noise
    is_optimal = moves and gap <= run.tol and not is_below and is_feasible(problem, at, run.tol)
    if is_below or not (is_exact or (is_optimal and not (at.is_ratio or len(at.constraints)))):
        state = replace(state, floor=-np.inf)
    elif is_exact and is_optimal and not step.is_central:
        # Rounding weakens a proof from far away, and one from here may be better.
        proven = _relative(at.objective - _proven(run, state.plane), at, step)
        if proven <= run.tol:
            return replace(state, stationarity=gap)

    # 3. Smooth the roots less, if the last step had little more to give.
    roots = state.roots.tightened(at, step.multipliers.outputs, max(predicted, 0.0))
    if roots is not None:
        state = replace(state, roots=roots, objectives=[], floor=-np.inf, least=np.inf)

    # 4. Find the next step, which also estimates the gap here.
    fits = GROWTH * step.size * COPIES * problem.source.row_bytes <= run.engine.driver_memory
    grows = state.idle and not state.idle % PATIENCE and state.least > 0 and fits and not is_sample
    growth = GROWTH * state.growth if grows else state.growth
    model = BandModel(run, state.roots.view(at), step.known, damping, step.multipliers)
    radius = min(radius, MOST_RADIUS * model.unit)
    following = _step(run, model, radius, growth, is_sample)
    state = replace(
        state, step=following, radius=radius, growth=growth, failed=not moves, damping=damping
    )
    return _judged(run, state, at)


def _judged(run: Run, state: BandState, at: RiskSnapshot) -> BandState:
    step, earlier = state.step, state.floor
    floor = earlier if state.damping else max(earlier, step.floor)
    plane = step.plane if step.floor >= earlier else state.plane
    if _gap(at, state, earlier) <= run.tol:
        plane = max(step.plane, state.plane, key=partial(_proven, run))
    gap, estimate = (_gap(at, state, each) for each in (floor, step.least))
    # Below rounding error, the step's curvature still shows that the proof can get better.
    remaining = min(step.curvature / step.scale, UNSEEN)
    stationarity = max(min(gap, estimate), remaining)
    is_central = at.tails[0].selection.is_central
    if is_central or not (gap <= run.tol and is_feasible(run.problem, at, run.tol)):
        # Only a point on its bounds may end the solve, and only on the word of a relaxation.
        stationarity = max(stationarity, 2 * run.tol + TINY)
    estimate = gap if estimate <= run.tol else min(gap, estimate)
    has_gained = False
    if as_risk_problem(run.problem).linear is None or as_risk_problem(run.problem).goal.smooth:
        # Such a model says nothing beyond its trust region, and steps may gain more than it tells.
        estimate = min(estimate, _gap(at, state, step.value))
        has_gained = _relative(state.reference - at.objective, at, step) > 2 * state.least
    if estimate < state.least / 2 or has_gained:
        state = replace(state, least=estimate, idle=-1, reference=at.objective)
    return replace(state, plane=plane, floor=floor, stationarity=stationarity, idle=state.idle + 1)


def _proven(run: Run, plane: Minorant) -> float:
    return Separable.of(run.problem.regularizer, plane.x.size).least(plane)


def _merit(at: Snapshot, state: BandState) -> float:
    return state.step.multipliers.merit(state.roots.view(as_risk_snapshot(at)))


def _gap(at: Snapshot, state: BandState, floor: float) -> float:
    gap = _merit(at, state) - floor
    gap += state.roots.bias(
        as_risk_snapshot(at),
        state.step.multipliers.outputs,
        max(gap - NOISE * state.step.scale, 0.0),
    )
    return _relative(gap, at, state.step)


def _relative(gap: float, at: Snapshot, step: Step) -> float:
    gap -= NOISE * step.scale
    return gap / max(abs(at.objective), gap) if 0 < gap < np.inf else float(not gap <= 0)


def _trial(run: Run, step: Step) -> RiskSnapshot:
    evaluate = partial(
        as_risk_problem(run.problem).selecting, run, step.x, selections=step.selections
    )
    return as_risk_snapshot(run.snapshot(step.x, evaluate))


def _step(run: Run, model: BandModel, radius: float, growth: int, is_sample: bool) -> Step:
    seed = int(run.rng.integers(1, np.iinfo(np.int64).max))
    with run.on_all_cores() if model.at.x.size >= PARALLEL_VARIABLES else nullcontext():
        return step_from(model, radius, run.tol, growth, seed, is_sample)
