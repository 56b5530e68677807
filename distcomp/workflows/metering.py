"""Run a method with its own work measured apart from the work of scoring it."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, NamedTuple

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.findings import Spent
from distcomp.core.snapshot import Snapshot
from distcomp.methods.choice import running
from distcomp.methods.method import Method, State, Verdict
from distcomp.problems.problem import Feature, Problem
from distcomp.solver.run import Run

# A relative gap below this is rounding error.
ARRIVED = 1e-15


class Reading(NamedTuple):
    passes: float
    oracle_calls: int
    seconds: float
    objective: float
    violation: float


class Metered(Method[Any]):
    """`gap(objective, violation)` takes the place of the stationarity test, and reads no rows."""

    name: ClassVar[str] = "metered"
    # That is for the method inside to say.
    takes = frozenset(Feature)

    def __init__(
        self, method: Method[Any], x0: Vector | None, gap: Callable[[float, float], float]
    ) -> None:
        self._method, self._x0, self._gap = method, x0, gap
        self.presolves = method.presolves
        self._seconds = 0.0
        self.has_arrived = False
        self.readings: list[Reading] = []

    def objection(self, problem: Problem) -> str | None:
        return self._method.refusal(problem)

    def for_run(self, run: Run) -> Method[Any]:
        self._method = running(self._method, run)
        return self

    def start(self, run: Run) -> Vector:
        with self._on_the_clock():
            x = (
                self._method.start(run)
                if self._x0 is None
                else run.problem.centring.scale(self._x0)
            )
            run.snapshot(x)
        return x

    def init(self, run: Run, at: Snapshot) -> Any:
        self._read(run, at)
        with self._on_the_clock():
            return self._method.init(run, at)

    def epoch(self, run: Run, state: State, at: Snapshot) -> Any:
        if self.has_arrived:
            raise Spent
        run.stand_at(at, anchored=self._method.uses_snapshots)
        with self._on_the_clock():
            state = self._method.epoch(run, state, at)
        if np.isfinite(state.x).all():
            with self._on_the_clock() if self._method.uses_snapshots else run.uncounted():
                at = run.snapshot(state.x)
            self._read(run, at)
        return state

    def verdict(self, run: Run, state: State, at: Snapshot) -> Verdict:
        own = self._method.verdict(run, state, at)
        # A method that knows it has arrived, perhaps at another local minimum, cannot go on.
        self.has_arrived = own is not None and own.stationarity <= ARRIVED
        self.has_arrived |= self._gap(at.objective, at.violation) <= run.tol
        # The optimum is known, so there is nothing to claim.
        return Verdict(math.inf)

    def _read(self, run: Run, at: Snapshot) -> None:
        calls = sum(run.tally.values) + sum(run.tally.jacobians)
        if at.finite:
            self.readings.append(
                Reading(run.passes, calls, self._seconds, at.objective, at.violation)
            )

    @contextmanager
    def _on_the_clock(self) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self._seconds += time.perf_counter() - started
