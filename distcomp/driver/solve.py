"""The one loop that runs every method: budget, stopping, divergence, history and checkpoints."""

import os
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from distcomp.core import checks
from distcomp.core.arrays import Vector
from distcomp.core.errors import ConvergenceWarning, InputError, Stop
from distcomp.core.snapshot import Snapshot
from distcomp.driver.checkpoint import Checkpoint
from distcomp.driver.diagnosis import explain_non_finite
from distcomp.driver.progress import Checked, Progress
from distcomp.driver.stale_code import check_workers_code
from distcomp.driver.stopping import Stopping
from distcomp.methods.choice import method_for, running
from distcomp.methods.method import Method, State, Verdict
from distcomp.problems.problem import Problem
from distcomp.result import OracleCalls, Record, Result
from distcomp.runtime.engines.cluster import Cluster, open_engine
from distcomp.runtime.engines.threads import single_threaded_blas
from distcomp.solver.curvature.measuring import by_differences
from distcomp.solver.judge.challenge.flat import blurred_columns
from distcomp.solver.judge.challenge.kinks import IF_NOT_SMOOTH
from distcomp.solver.judge.challenge.probe import Prober
from distcomp.solver.model import Model, model_at
from distcomp.solver.run import Run

Callback = Callable[[Record], object]

# An objective this many times its size so far has diverged, even if it is still finite.
EXPLODED = 1e12
# A lower objective counts as better only by more than this share, which rounding cannot explain.
BETTER = 1e-12
# Points that break the constraints by less than this are ranked by their objective alone.
FEASIBLE = 1e-8


@checks.keywords
def solve(
    problem: Problem,
    method: str | Method[Any] = "auto",
    x0: Any = None,
    tol: float = 1e-9,
    max_passes: float | None = None,
    seed: int = 0,
    workers: int = 0,
    address: str | None = None,
    callback: Callback | None = None,
    *,
    cluster: Cluster | None = None,
    device: str = "cpu",
    checkpoint: str | os.PathLike[str] | None = None,
    certify: bool = False,
) -> Result:
    """Minimise `problem`, and warn unless the result's status is "converged".

    Args:
        problem: a `Problem`, of your own levels or from `distcomp.models`.
        method: "auto", another method's name, or an object from `distcomp.methods`.
        x0: the start, as a vector or keyed by the variables' names. It is projected onto the
            regulariser's set. None leaves it to the problem and the method.
        tol: the bound on the estimated gap to the optimum, relative to the objective.
        max_passes: the bound on the rows read, in passes; None takes the method's own default.
        seed: fixes every random draw, whatever the number of workers.
        workers: 0 runs in this process, and n on n Ray actors.
        address: the Ray cluster to place the workers on.
        callback: called with a `Record` at the start and after each epoch.
        cluster: an open `Cluster`, whose workers keep their rows across solves. It takes the place
            of `workers`, `address` and `device`.
        device: "cpu", or "cuda" for passes on GPUs.
        checkpoint: a file that is written after each epoch, and resumed from when it exists.
        certify: whether `tol` must bound the proven `gap_bound` too. It is an error for a problem
            that has no such bound.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a distcomp Problem, not {type(problem).__name__}")
    if callback is not None and not callable(callback):
        raise InputError("callback must be a function of one record")
    chosen = method_for(problem, method)
    start = problem.point(x0) if x0 is not None and problem.is_sized else x0
    tol, seed = checks.non_negative("tol", tol), checks.whole("seed", seed, least=0)
    budget = checks.positive(
        "max_passes", chosen.default_passes if max_passes is None else max_passes
    )
    if checks.boolean("certify", certify):
        reason = problem.why_no_bound() if problem.exact else "its rows come from a simulator"
        if reason is not None:
            raise InputError(f"certify needs a bound on the gap, and there is none: {reason}")
    store = None if checkpoint is None else Checkpoint(checkpoint, seed)
    with open_engine(workers, address, device, cluster) as engine:
        run = Run(problem, engine, seed, tol, budget, counts_differences=max_passes is not None)
        result = Driver(run, chosen, callback, store, certify).solve(start)
    if not result.converged:
        warnings.warn(f"{result.status}: {result.message}", ConvergenceWarning, stacklevel=3)
    return result


class Driver:
    def __init__(
        self,
        run: Run,
        method: Method[Any],
        callback: Callback | None,
        checkpoint: Checkpoint | None = None,
        certify: bool = False,
    ) -> None:
        self.run, self.method, self.callback = run, method, callback
        self.checkpoint, self.stopping = checkpoint, Stopping(run, certify)
        self.started = time.perf_counter()

    def solve(self, start: Vector | None) -> Result:
        # Overflow in a trial step is expected, and is dealt with where the snapshot is checked.
        with single_threaded_blas(), np.errstate(all="ignore"):
            given = self.run.problem
            for level in given.levels:
                (level.as_constraint() or level).refresh()
            problem = given.prepare(self.run, self.method.presolves)
            self.run.adopt(problem)
            asked, self.method = self.method, running(self.method, self.run)
            if start is not None:
                start = problem.centring.scale(start if given.is_sized else problem.point(start))
            progress = self._resume(given, asked, start) or self._begin(start)
            try:
                while (ending := self._advance(progress)) is None:
                    pass
            except Stop as stop:
                ending = stop
            return self._result(progress, ending)

    def _resume(self, given: Problem, asked: Method[Any], start: Vector | None) -> Progress | None:
        if self.checkpoint is None:
            return None
        progress = self.checkpoint.resume(self.run, given, asked, self.method, start)
        if progress is not None:
            check_workers_code(self.run, progress.latest.at)
            self.started -= progress.history[-1].seconds
        return progress

    def _begin(self, start: Vector | None) -> Progress:
        run = self.run
        at = run.snapshot(self.method.start(run) if start is None else start)
        if not at.finite and start is None:
            at = run.snapshot(run.problem.x0)
        if not at.finite:
            raise explain_non_finite(run, at)
        check_workers_code(run, at)
        state = self.method.init(run, at)
        first, model = self._check(state, at, None)
        progress = Progress(state, first, first, model, [])
        self._record(progress)
        return progress

    def _advance(self, progress: Progress) -> Stop | None:
        """Take an epoch, or leave a point that only seemed optimal, or else tell of convergence."""
        run, stopping, model = self.run, self.stopping, self._model(progress)
        # 1. There may be no minimum.
        reason = run.problem.no_minimum(progress.latest.at)
        if reason is not None:
            raise Stop("unbounded", reason)
        # 2. A claim of convergence is proven, or challenged.
        run.tol = stopping.tol
        if stopping.is_claimed(progress):
            if stopping.is_proven(progress, model, self.method.minorant(progress.state)):
                return Stop("converged", "The proven gap is within the tolerance.")
            run.stand_at(progress.latest.at)
            if (better := stopping.challenge(progress, model)) is not None:
                progress.model = None
                self._move(progress, self.method.init(run, better), better)
                return None
            if not stopping.certify:
                return Stop("converged", "The estimated relative gap is within the tolerance.")
            stopping.aim_lower(progress)
        # 3. Where snapshots read no rows, an epoch counts as a pass.
        if run.rows_left <= 0 or (not run.snapshot_rows and len(progress.history) > run.max_passes):
            raise self._out_of_passes(progress)
        self._epoch(progress)
        return None

    def _model(self, progress: Progress) -> Model | None:
        return progress.model or self.method.model(progress.state)

    def _epoch(self, progress: Progress) -> None:
        run, before = self.run, progress.latest.at
        rows = run.tally.rows
        run.stand_at(before, anchored=self.method.uses_snapshots)
        state = self.method.epoch(run, progress.state, before)
        if run.tally.rows == rows and np.array_equal(state.x, before.x) and run.snapshot_rows:
            stuck = run.rows_left >= run.rows_per_pass and self.stopping.is_claimed(progress)
            raise self.stopping.unproven(progress) if stuck else self._out_of_passes(progress)
        at = run.snapshot(state.x) if np.isfinite(state.x).all() else None
        first = progress.history[0].objective
        size = abs(first) + abs(first - progress.best.at.objective)
        exploded = (
            at is not None and not run.problem.constrained and at.objective > EXPLODED * size > 0
        )
        if at is None or not at.finite or exploded:
            raise Stop(
                "diverged",
                "The objective blew up or is not finite; the best point before that is returned. "
                'Use a smaller step, or leave it to be estimated, or use method "auto".',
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
        if self.callback is not None:
            self.callback(record)

    def _out_of_passes(self, progress: Progress) -> Stop:
        other = "" if self.method.name in ("newton", "band") else ', or use method "auto"'
        if self.stopping.is_claimed(progress):
            other += ", to prove it"
        return Stop(
            "max_passes",
            f"The limit of {self.run.max_passes:g} passes was reached at an estimated relative gap "
            f"of {progress.best.verdict.stationarity:.2g}. Raise max_passes or tol{other}.",
        )

    def _result(self, progress: Progress, ending: Stop) -> Result:
        run, problem = self.run, self.run.problem
        latest, chosen = progress.latest, progress.best
        if ending.status == "converged":
            # An earlier point can be better only at a kink that was approached from outside.
            margin = BETTER * abs(latest.at.objective)
            kinked = problem.levels[-1].root_weight is not None
            better = kinked and chosen.at.objective < latest.at.objective - margin
            chosen = replace(latest, at=chosen.at) if better else latest
        at, tally, model = problem.exactly(run, chosen.at), run.tally, self._model(progress)
        if ending.status != "converged":
            self.stopping.bound.improve(latest.at, model, self.method.minorant(progress.state))
            self.stopping.bound.improve(at, model, None)
            ending = self._explained(progress, ending)
        report = problem.report(run, at) | ending.report
        if ending.status == "converged":
            report |= self.method.report(run, progress.state, at)
        paper_stationarity = self.method.paper_stationarity(run, progress.state, latest.at)
        estimate = "" if problem.exact else " The objective is an estimate from simulated rows."
        return Result(
            x=problem.centring.unscale(at.x).copy(),
            names=None if problem.names is None else list(problem.names),
            objective=at.objective,
            status=ending.status,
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
            multipliers=chosen.verdict.multipliers if problem.constrained else None,
            violation=at.violation,
            paper_stationarity=paper_stationarity,
            report=report,
            gap_bound=self.stopping.bound.gap(at),
        )

    def _explained(self, progress: Progress, ending: Stop) -> Stop:
        """With the cause, where a solve that got nowhere shows one."""
        model = self._model(progress)
        if model is None or ending.status not in ("stalled", "max_passes"):
            return ending
        if (
            ending.status == "stalled"
            and self.stopping.certify
            and self.stopping.is_claimed(progress)
        ):
            ending = self.stopping.unproven(progress)
        if reason := blurred_columns(Prober(self.run, model, self.stopping.tol), share=0.0):
            return Stop(ending.status, reason)
        problem = self.run.problem
        if ending.status == "max_passes" and problem.smooth and by_differences(problem):
            return Stop(ending.status, f"{ending.message} {IF_NOT_SMOOTH}")
        return ending


def _rank(checked: Checked) -> tuple[float, float]:
    """Feasible points first, then the lower objective."""
    violation = checked.at.violation
    return violation if violation > FEASIBLE else 0.0, checked.at.objective
