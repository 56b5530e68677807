"""How a method for smooth problems takes EVaR: at a fixed `z` it is an entropic risk.

Each epoch runs on that problem, for the best `z` at its start. The band's model tests the result.
"""

from dataclasses import dataclass
from typing import Any

from distcomp.core.arrays import Vector
from distcomp.core.snapshot import Snapshot
from distcomp.methods.band.band import first_state, relaxation
from distcomp.methods.method import Method, State, Verdict
from distcomp.problems.problem import Problem
from distcomp.problems.risk.chain import at_fixed_z
from distcomp.problems.risk.problem import as_risk_problem
from distcomp.problems.risk.snapshot import as_risk_snapshot
from distcomp.solver.model import Relaxation
from distcomp.solver.run import Run


@dataclass
class AlternatingState(State):
    inner: State
    # From the last test.
    tested: Relaxation | None = None


class Alternating(Method[AlternatingState]):
    def __init__(self, method: Method[Any]) -> None:
        self._method, self.name = method, method.name  # type: ignore[misc]

    def start(self, run: Run) -> Vector:
        at = run.snapshot(run.problem.x0)
        return self._method.start(_at_fixed_z(run, at)) if at.finite else at.x

    def init(self, run: Run, at: Snapshot) -> AlternatingState:
        stage = _at_fixed_z(run, at)
        inner = self._method.for_run(stage).init(stage, stage.snapshot(at.x))
        return AlternatingState(at.x, inner)

    def epoch(self, run: Run, state: AlternatingState, at: Snapshot) -> AlternatingState:
        if run.rows_left < 2 * run.snapshot_rows:
            return state
        stage = _at_fixed_z(run, at)
        method, there = self._method.for_run(stage), stage.snapshot(at.x)
        stage.stand_at(there)
        # A model of the last epoch's problem would mislead.
        inner = state.inner if method.model(state.inner) is None else method.init(stage, there)
        inner = method.epoch(stage, inner, there)
        return AlternatingState(inner.x, inner, state.tested)

    def verdict(self, run: Run, state: AlternatingState, at: Snapshot) -> Verdict:
        found = first_state(run, at)
        state.tested = relaxation(found)
        return Verdict(found.least)

    def model(self, state: AlternatingState) -> Relaxation | None:
        return state.tested


def _at_fixed_z(run: Run, at: Snapshot) -> Run:
    problem = as_risk_problem(run.problem)
    threshold = as_risk_snapshot(at).tails[0].exact
    assert threshold is not None
    levels = at_fixed_z(problem.row_losses, problem.source, problem.goal, threshold)
    return run.on_problem(Problem(levels, problem.dimension, problem.regularizer, x0=at.x))
