"""The one loop that runs every method: budget, history and checkpoints. The judge ends it."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.errors import Stop
from distcomp.core.findings import Diverged, Finding, Spent, Stopped, Stuck
from distcomp.core.snapshot import Snapshot
from distcomp.driver.checkpoint import Checkpoint
from distcomp.driver.diagnosis import explain_non_finite
from distcomp.driver.plain_means import check_plain_means
from distcomp.driver.progress import Checked, Progress
from distcomp.driver.stale_code import check_workers_code
from distcomp.methods.auto import Auto
from distcomp.methods.choice import running
from distcomp.methods.method import Method, State, Verdict
from distcomp.problems.levels.constraints import stated_multipliers
from distcomp.problems.problem import Feature, Problem
from distcomp.problems.risk.snapshot import RiskSnapshot
from distcomp.result import OracleCalls, Record, Result
from distcomp.runtime.engines.threads import single_threaded_blas
from distcomp.solver.judge.claim import Assessment, Claim, Reached
from distcomp.solver.judge.judge import Judge
from distcomp.solver.judge.prices import binding
from distcomp.solver.model import Model, model_at
from distcomp.solver.run import Run

Callback = Callable[[Record], object]
# An objective this many times its size so far has diverged, even if it is still finite.
EXPLODED = 1e12
# A lower objective counts as better only by more than this share, which rounding cannot explain.
BETTER = 1e-12
# Points that break the constraints by less than this are ranked by their objective alone.
FEASIBLE = 1e-8
# The relative gap to which the judge's own problems are solved, as their optima are reported.
RELATED_TOL = 1e-10


class Driver:
    judge: Judge

    def __init__(
        self,
        run: Run,
        method: Method[Any],
        callback: Callback | None = None,
        checkpoint: Checkpoint | None = None,
        certify: bool = False,
    ) -> None:
        self.run, self.method, self.callback = run, method, callback
        self.checkpoint, self.certify = checkpoint, certify
        self.started = time.perf_counter()
        self._stop: Stopped | None = None

    def solve(self, start: Vector | None) -> Result:
        # Overflow in a trial step is expected, and is dealt with where the snapshot is checked.
        with single_threaded_blas(), np.errstate(all="ignore"):
            run, given, asked = self.run, self.run.problem, self.method
            for level in given.levels:
                (level.as_constraint() or level).refresh()
            problem = given.prepare(run, asked.presolves)
            run.adopt(problem)
            if start is not None:
                start = problem.centring.scale(start if given.is_sized else problem.point(start))
            self.method, self.judge = running(asked, run), Judge(run, self.certify, self._related)
            allowed = self.judge.allowed(problem.first_point if start is None else start)
            if allowed is None:
                return self._without_start()
            progress = self._resume(given, asked, start) or self._begin(allowed, start is None)
            return self._result(progress, self._run_on(progress))

    def _resume(self, given: Problem, asked: Method[Any], start: Vector | None) -> Progress | None:
        if self.checkpoint is None:
            return None
        progress = self.checkpoint.resume(self.run, given, asked, self.method, start)
        if progress is not None:
            check_workers_code(self.run, progress.latest.at)
            self.started -= progress.history[-1].seconds
        return progress

    def _begin(self, start: Vector, may_move: bool) -> Progress:
        """Unless the user gave the start, the method may choose a better one."""
        run = self.run
        run.adopt(run.problem.starting_at(start) if may_move else run.problem)
        at = run.snapshot(self.method.start(run) if may_move else start)
        at = self._finite(at if at.finite else run.snapshot(start))
        check_workers_code(run, at)
        check_plain_means(run, at)
        state = self.method.init(run, at)
        first, model = self._check(state, at, None)
        progress = Progress(state, first, first, model, [])
        self._record(progress)
        return progress

    def _finite(self, at: Snapshot) -> Snapshot:
        if not at.finite:
            raise explain_non_finite(self.run, at)
        return at

    def _without_start(self) -> Result:
        self.checkpoint = None
        at = self._finite(self.run.snapshot(self.run.problem.x0))
        first = Checked(at, Verdict(1.0))
        progress = Progress(State(at.x), first, first, None, [])
        self._record(progress)
        return self._result(progress, self.judge.assess(None), has_run=False)

    def _run_on(self, progress: Progress, is_enough: Callable[[], bool] = bool) -> Assessment:
        finding = None
        while not is_enough():
            if self._stop is not None:
                return self.judge.assess(None, self._stop)
            found = self.judge.assess(self._claim(progress), finding)
            if found.status is not None:
                return found
            try:
                self._advance(progress, found.restart)
                finding = None
            except Finding as raised:
                finding = raised
        return Assessment()

    def _claim(self, progress: Progress) -> Claim:
        at, stationarity = progress.latest.at, progress.latest.verdict.stationarity
        model = progress.model or self.method.model(progress.state)
        if model is None and self._is_claimed(progress):
            # A verdict with no model behind it is not believed until the judge's own agrees.
            model = model_at(self.run, None, at)
            stationarity = max(stationarity, model.stationarity)
        estimates = [each.stationarity for each in progress.history]
        return Claim(
            at, stationarity, model, estimates, max(abs(k.objective) for k in progress.history)
        )

    def _advance(self, progress: Progress, restart: Snapshot | None) -> None:
        """Take an epoch, or leave a point that the judge has found wanting."""
        run, before, rows = self.run, progress.latest.at, self.run.tally.rows
        if restart is not None:
            run.stand_at(restart)
            progress.model = None
            self._move(progress, self.method.init(run, restart), restart)
            return
        # Where snapshots read no rows, an epoch counts as a pass.
        if run.rows_left <= 0 or (not run.snapshot_rows and len(progress.history) > run.max_passes):
            raise self._out_of_passes(progress)
        run.stand_at(before, anchored=self.method.uses_snapshots)
        state = self.method.epoch(run, progress.state, before)
        if run.tally.rows == rows and np.array_equal(state.x, before.x) and run.snapshot_rows:
            is_stuck = run.rows_left >= run.rows_per_pass and self._is_claimed(progress)
            raise Stuck if is_stuck else self._out_of_passes(progress)
        at = run.snapshot(state.x) if np.isfinite(state.x).all() else None
        first = progress.history[0].objective
        size = abs(first) + abs(first - progress.best.at.objective)
        exploded = (
            at is not None and not run.problem.constrained and at.objective > EXPLODED * size > 0
        )
        if at is None or not at.finite or exploded:
            raise Diverged(
                "The objective blew up or is not finite; the best point before that is returned. "
                'Use a smaller step, or leave it to be estimated, or use method "auto".'
            )
        self._move(progress, state, at)

    def _move(self, progress: Progress, state: State, at: Snapshot) -> None:
        progress.state = state
        progress.latest, progress.model = self._check(state, at, progress.model)
        if _rank(progress.latest) <= _rank(progress.best):
            progress.best = progress.latest
        self._record(progress)

    def _check(
        self, state: State, at: Snapshot, model: Model | None
    ) -> tuple[Checked, Model | None]:
        verdict = self.method.verdict(self.run, state, at)
        if verdict is None:
            model = model_at(self.run, model, at)
            verdict = Verdict(model.stationarity, model.step.multipliers)
        return Checked(at, verdict), model

    def _record(self, progress: Progress) -> None:
        run, at = self.run, progress.latest.at
        record = Record(
            epoch=len(progress.history),
            passes=run.passes,
            seconds=time.perf_counter() - self.started,
            objective=at.objective,
            stationarity=progress.latest.verdict.stationarity,
            violation=at.violation,
        )
        progress.history.append(record)
        if self.checkpoint is not None:
            self.checkpoint.save(run, progress)
        try:
            if self.callback is not None:
                self.callback(record._at(run.problem.centring.unscale(at.x).copy()))
        except Stop as stop:
            self._stop = Stopped(f"A callback stopped the solve. {stop}".strip())

    def _is_claimed(self, progress: Progress) -> bool:
        return progress.latest.verdict.stationarity <= self.judge.tol

    def _out_of_passes(self, progress: Progress) -> Spent:
        if not self.method.estimates_gap:
            return Spent(
                f"The limit of {self.run.max_passes:g} passes was reached. "
                f"{_pace(progress.history)}Raise max_passes to go on for longer."
            )
        other = "" if Feature.LIMITS in self.method.takes else ', or use method "auto"'
        return Spent(
            f"The limit of {self.run.max_passes:g} passes was reached at an estimated relative gap "
            f"of {progress.best.verdict.stationarity:.2g}. Raise max_passes or tol{other}"
            f"{', to prove it' * self._is_claimed(progress)}."
        )

    def _related(
        self, problem: Problem, x: Vector, is_enough: Callable[[Snapshot, float], bool]
    ) -> Reached:
        """Solve a problem of the judge's by the default method, within this solve's budget."""
        with self.run.aside(problem) as run:
            run.tol = RELATED_TOL
            driver = Driver(run, running(Auto(), run))
            judge = driver.judge = Judge(run, False, driver._related)
            progress = driver._begin(problem.regularizer.project(x), may_move=False)

            def has_arrived() -> bool:
                judge.bound.improve(progress.latest.at, driver.method.model(progress.state))
                return is_enough(progress.latest.at, judge.bound.value)

            status = driver._run_on(progress, has_arrived).status
            model = driver.method.model(progress.state)
            return Reached(progress.latest.at, model, judge.bound.value, status)

    def _result(self, progress: Progress, ending: Assessment, has_run: bool = True) -> Result:
        run, problem, bound = self.run, self.run.problem, self.judge.bound
        latest = progress.latest
        chosen = progress.best if self._stop is None else latest
        model = (progress.model or self.method.model(progress.state)) if has_run else None
        if ending.has_converged:
            # An earlier point can be better only at a kink that was approached from outside.
            margin = BETTER * abs(latest.at.objective)
            kinked = isinstance(latest.at, RiskSnapshot) and latest.at.root_weights.any()
            better = kinked and chosen.at.objective < latest.at.objective - margin
            is_within = chosen.at.violation <= latest.at.violation
            chosen = replace(latest, at=chosen.at) if better and is_within else latest
        at, tally = problem.exactly(run, chosen.at), run.tally
        # At a start of zero, rows that are coupled may not seem so.
        check_plain_means(run, at)
        if model is not None and not ending.has_converged:
            bound.improve(latest.at, model)
            bound.improve(at, model if isinstance(model, Model) else None)
        report = problem.report(run, at) | ending.report
        if model is not None and ending.has_converged:
            report |= binding(problem, at, model)
        multipliers = chosen.verdict.multipliers if problem.constrained else None
        paper = self.method.paper_stationarity(run, progress.state, latest.at) if has_run else None
        estimate = "" if problem.exact else " The objective is an estimate from simulated rows."
        return Result(
            x=problem.centring.unscale(at.x).copy(),
            names=None if problem.names is None else list(problem.names),
            objective=at.objective,
            status=str(ending.status),
            message=ending.message + estimate,
            stationarity=chosen.verdict.stationarity,
            passes=run.passes,
            rows=problem.n_rows,
            seconds=time.perf_counter() - self.started,
            method=self.method.name,
            oracle_calls=OracleCalls(
                [level.name for level in problem.levels], list(tally.values), list(tally.jacobians)
            ),
            history=progress.history,
            exact=problem.exact,
            multipliers=None
            if multipliers is None
            else stated_multipliers(problem.levels, at, multipliers),
            violation=at.violation,
            paper_stationarity=paper,
            report=report,
            gap_bound=bound.gap(at),
        )


def _pace(history: list[Record]) -> str:
    if len(history) < 2:
        return ""
    before, last = history[-2:]
    passes, gain = last.passes - before.passes, before.objective - last.objective
    if gain <= 0:
        return f"In the last {passes:.2g} passes the objective was no longer improving. "
    share = f", or {100 * gain / passes / abs(last.objective):.2g}%," if last.objective else ""
    return (
        f"In the last {passes:.2g} passes the objective was still improving by "
        f"{gain / passes:.2g}{share} per pass. "
    )


def _rank(checked: Checked) -> tuple[float, float]:
    """Feasible points first, then the lower objective."""
    violation = checked.at.violation
    return violation if violation > FEASIBLE else 0.0, checked.at.objective
