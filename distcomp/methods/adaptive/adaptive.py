"""The adaptive compositional loop: epochs of mini-batch steps, each scored by an exact snapshot."""

import math
import sys
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from distcomp.core import checks
from distcomp.core.arrays import TINY, Vector
from distcomp.core.findings import Diverged, Plateau
from distcomp.core.snapshot import Snapshot
from distcomp.methods.adaptive.metric import as_matrix
from distcomp.methods.adaptive.probes import probed_rate
from distcomp.methods.adaptive.schedule import Cycle, batch_size, planned, rows_of_cycle
from distcomp.methods.adaptive.steps import Iterate, Steps
from distcomp.methods.batched import check_given
from distcomp.methods.method import Method, State, Verdict
from distcomp.problems.problem import Feature, Problem
from distcomp.problems.risk.problem import RiskProblem
from distcomp.solver.bad_rows import refuse_bad_rows
from distcomp.solver.estimators.corrected import Corrected
from distcomp.solver.estimators.tracked_levels import TrackedLevels
from distcomp.solver.estimators.tracked_risk import TrackedRisk
from distcomp.solver.estimators.tracking import Tracker
from distcomp.solver.run import Run

# A cycle that gains less than the first share of the objective, or the second of all that has been
# gained, has reached a plateau.
PLATEAU, LAST_GAIN = 0.01, 1e-4
# Steps have diverged once so many blocks in a row lie above the start by this multiple of its size.
DIVERGED_BLOCKS, CEILING = 2, 2.0
# The rate is then divided by the first number, until it has been by the second.
SETBACK, MOST_SETBACKS = 3.0, 1e12
# Within a cycle, a snapshot sees the mean of the iterates over about this last share of the epoch.
AVERAGED = 0.2
# SCVRG's correction takes a pass, and doubles a step's work. It is used after so many passes, where
# the last epoch changed a batch's gradient by less than this share of its length.
CORRECTED_AFTER, CORRECTED_BELOW = 12, 0.3


@dataclass
class AdaptiveState(State):
    iterate: Iterate
    # What the stream is made from, and how many rows of each source it has given.
    seed: int
    drawn: int
    batch: int
    units: Vector
    # For a cycle of one step, and what setbacks have divided it by.
    rate: float
    divisor: float
    cycle: Cycle
    cycles: int
    # The objective and the caps' excesses at the start, the least objective so far, and the point
    # of the snapshot before `x`.
    first: Vector
    least: float
    previous: Vector
    # Under caps, the best point that kept them and by how much, until it is fallen back on.
    safe: Vector
    room: Vector


@dataclass(frozen=True, kw_only=True)
class Adaptive(Method[AdaptiveState]):
    """Mini-batch steps in an adaptive metric, for networks and other large models of your own.

    `rate` is the largest step, as a share of the size of each array's entries at the start, and
    `batch` is the rows of a step. Leave both out to have them found.
    """

    name: ClassVar[str] = "adaptive"
    default_passes: ClassVar[float] = 100.0
    uses_snapshots: ClassVar[bool] = False
    estimates_gap: ClassVar[bool] = False
    takes = frozenset(Feature) - {Feature.LIMITS, Feature.KINKED_OUTER}

    rate: float | None = None
    batch: int | None = None

    def __post_init__(self) -> None:
        check_given(self, checks.positive, "rate")
        check_given(self, checks.whole, "batch")

    def objection(self, problem: Problem) -> str | None:
        sets = problem.regularizer.polyhedron()
        if sets is None or sets.budgets:
            return "takes no regulariser but l1, l2 and bounds"
        if not problem.sources:
            return "needs a level with rows"
        has_caps_only = isinstance(problem, RiskProblem) and problem.goal.rates is None
        if problem.constrained and not has_caps_only:
            return "does not take constraints other than caps on a risk"
        return None

    def for_run(self, run: Run) -> Method[Any]:
        run.adopt(run.problem.for_steps())
        if not run.has_given_budget:
            run.max_passes = self.default_passes
        return self

    def init(self, run: Run, at: Snapshot) -> AdaptiveState:
        tracker, seed = _tracker(run, at), int(run.rng.integers(sys.maxsize))
        longest = max(min(as_matrix(each)) for each in run.problem.shapes)
        batch = self.batch or batch_size(run, tracker.least_batch, longest)
        units = Steps.units(run, batch, at.x)
        steps = Steps(run, tracker, batch, seed, units)
        own = steps.start(at, None), seed, 0, batch, units, math.nan, 1.0
        cycles, none = (Cycle(0, 1, 0, 0, math.inf), 0), np.zeros(0)
        return _seen(
            AdaptiveState(at.x, *own, *cycles, _values(at), math.inf, at.x, none, none), at
        )

    def verdict(self, run: Run, state: AdaptiveState, at: Snapshot) -> Verdict:
        """It has no estimate of the gap, and so never claims to have converged."""
        return Verdict(1.0)

    def epoch(self, run: Run, state: AdaptiveState, at: Snapshot) -> AdaptiveState:
        steps = _steps(run, state, at, corrected=False)
        if state.cycle.is_over and at.violation > 0 and state.safe.size:
            return _back_within_caps(run, state, at)
        if state.cycle.is_over:
            state = self._next_cycle(run, state, steps, at)
        figures = steps.tracker.reset(at, state.iterate.figures)
        stop = state.cycle.next_stop
        if _correction_pays(run, state, steps, at):
            anchor, plain = run.problem.with_gradients(run, at), len(figures)
            steps = _steps(run, state, at, corrected=True)
            state = _shortened(state, run.snapshot_rows // steps.rows_per_step)
            after = _stepped(steps, state, anchor, state.cycle.next_stop)
            after.iterate = replace(after.iterate, figures=after.iterate.figures[:plain])
        else:
            after = _stepped(steps, state, at, stop)
        if after.cycle.taken == state.cycle.taken:
            return state
        reached = run.snapshot(after.x)
        if not reached.finite or _is_too_high(state, _values(reached)):
            back = _set_back(after, _steps(run, state, at, corrected=False), at)
            return replace(back, x=at.x)
        return _seen(after, reached)

    def _next_cycle(
        self, run: Run, state: AdaptiveState, steps: Steps, at: Snapshot
    ) -> AdaptiveState:
        gain = state.cycle.before - state.least
        needed = max(PLATEAU * abs(state.least), LAST_GAIN * (state.first[0] - state.least))
        if not run.has_given_budget and state.cycles > 1 and gain <= needed < math.inf:
            raise Plateau(
                f"The objective has reached a plateau: the last cycle of steps lowered it by "
                f"{gain:.2g}. This method cannot tell how far that is from a minimum. To go on "
                "for longer, give max_passes."
            )
        rows, before = rows_of_cycle(run, state.cycles), run.tally.rows
        cycle = planned(run, rows, steps.rows_per_step, state.least)
        if self.rate is None and math.isnan(state.rate):
            state = replace(state, rate=probed_rate(steps, state.iterate, cycle.steps))
            spent = (run.tally.rows - before) // steps.rows_per_step
            cycle = replace(cycle, steps=cycle.steps - spent)
        rate = state.rate if self.rate is None else self.rate * math.sqrt(cycle.steps)
        return replace(state, rate=rate, cycle=cycle, cycles=state.cycles + 1)


def _stepped(steps: Steps, state: AdaptiveState, at: Snapshot, stop: int) -> AdaptiveState:
    """The state after the epoch's steps, with the point to score as `x`."""
    cycle, taken, above = state.cycle, state.cycle.taken, 0
    here = replace(state.iterate, figures=steps.tracker.reset(at, state.iterate.figures))
    state, mean = replace(state, iterate=here, previous=at.x), here.x
    stop = min(stop, taken + max(0, steps.run.rows_left // steps.rows_per_step))
    with closing(steps.blocks(state.drawn, stop - taken)) as blocks:
        for rows in blocks:
            count, here = min(steps.block, stop - taken), state.iterate
            rate = state.rate / state.divisor / math.sqrt(cycle.steps)
            shares = cycle.shares(taken, count, here.moments.steps)
            here, seen = steps.take(here, rows, rate, shares, 1 / cycle.steps)
            taken, state = taken + count, replace(state, iterate=here)
            is_finite = bool(np.isfinite(here.x).all())
            above = above + 1 if is_finite and _is_too_high(state, steps.values(here, seen)) else 0
            if not is_finite:
                refuse_bad_rows(steps.run, at, np.unique(rows[-1]))
            if not is_finite or above == DIVERGED_BLOCKS:
                state, mean, above = _set_back(state, steps, at), at.x, 0
            share = min(1.0, count / (AVERAGED * (stop - cycle.taken)))
            mean = mean + share * (state.iterate.x - mean)
    drawn = state.drawn + (stop - cycle.taken) * steps.batch
    cycle = replace(cycle, taken=stop, ended=cycle.ended + 1)
    x = steps.run.problem.regularizer.project(state.iterate.x if cycle.is_over else mean)
    return replace(state, x=x, drawn=drawn, cycle=cycle)


def _seen(state: AdaptiveState, at: Snapshot) -> AdaptiveState:
    if at.violation > 0 or at.objective > state.least:
        return state
    state = replace(state, least=at.objective)
    return replace(state, safe=at.x, room=-at.constraints) if at.constraints.size else state


def _back_within_caps(run: Run, state: AdaptiveState, at: Snapshot) -> AdaptiveState:
    """Towards the safe point, as far as the caps would need if they were convex."""
    excess = np.maximum(at.constraints, 0.0)
    x = at.x + np.max(excess / (excess + state.room + TINY)) * (state.safe - at.x)
    back = replace(state, x=run.problem.regularizer.project(x), safe=np.zeros(0))
    return _seen(back, run.snapshot(back.x))


def _values(at: Snapshot) -> Vector:
    return np.append(at.objective, at.constraints)


def _is_too_high(state: AdaptiveState, values: Vector) -> bool:
    """The objective may rise for the sake of a cap, so all must have risen."""
    sizes = np.abs(state.first)
    sizes[0] += max(state.first[0] - state.least, 0.0)
    return bool((values > state.first + CEILING * sizes).all())


def _set_back(state: AdaptiveState, steps: Steps, at: Snapshot) -> AdaptiveState:
    """To the last snapshot, with a lower rate."""
    if state.divisor > MOST_SETBACKS:
        raise Diverged(
            "The objective blew up or was not finite however low the rate; the best point before "
            "that is returned. Check that the losses are defined all around it."
        )
    start = steps.start(at, state.iterate.figures)
    return replace(state, iterate=start, divisor=SETBACK * state.divisor)


def _shortened(state: AdaptiveState, steps: int) -> AdaptiveState:
    """Without so many of the cycle's next steps."""
    return replace(state, cycle=replace(state.cycle, taken=state.cycle.taken + steps))


def _correction_pays(run: Run, state: AdaptiveState, steps: Steps, at: Snapshot) -> bool:
    cycle = state.cycle
    has_room = (cycle.next_stop - cycle.taken) * steps.rows_per_step > 2 * run.snapshot_rows
    has_moved = not np.array_equal(state.previous, at.x)
    if run.problem.features or run.passes < CORRECTED_AFTER or not (has_room and has_moved):
        return False
    now, before = steps.gradients([at.x, state.previous], state.iterate.figures, state.drawn)
    return bool(np.linalg.norm(now - before) < CORRECTED_BELOW * np.linalg.norm(now))


def _tracker(run: Run, at: Snapshot) -> Tracker:
    problem = run.problem
    if isinstance(problem, RiskProblem) and problem.goal.rates is None:
        return TrackedRisk(problem)
    return TrackedLevels(problem, at)


def _steps(run: Run, state: AdaptiveState, at: Snapshot, corrected: bool) -> Steps:
    """What is compiled is kept for the whole solve."""
    name = f"steps {corrected} {state.seed}"
    if name not in run.kept:
        tracker = Corrected(_tracker(run, at), at) if corrected else _tracker(run, at)
        run.kept[name] = Steps(run, tracker, state.batch, state.seed, state.units)
    steps: Steps = run.kept[name]
    return steps
