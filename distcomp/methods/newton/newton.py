"""The default method: exact gradients, steps in a sampled metric, and safeguards.

Where a sample proves too small it grows, up to all rows, and the method is then proximal Newton.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

from distcomp.core.arrays import Vector
from distcomp.core.snapshot import Snapshot
from distcomp.methods.method import Method, Verdict
from distcomp.methods.newton.continuation import step_with_continuation
from distcomp.methods.newton.iteration import NewtonState
from distcomp.methods.newton.refresh import is_small, sample_size
from distcomp.methods.newton.warm_start import LEARNT, warm_start
from distcomp.problems.problem import Feature
from distcomp.solver.curvature.measuring import Effort
from distcomp.solver.model import Model, first_model, moved
from distcomp.solver.run import Run

# A relative gap below this leaves no digits of x to gain.
EXACT = 1e-20


@dataclass(frozen=True)
class Newton(Method[NewtonState]):
    """Proximal Newton, with exact gradients and sampled curvature. It has no parameters."""

    name: ClassVar[str] = "newton"
    default_passes: ClassVar[float] = 2000.0
    presolves = True
    takes = frozenset(Feature) - {Feature.ROW_KINKS, Feature.MIXED_TAIL}

    def start(self, run: Run) -> Vector:
        return warm_start(run)

    def init(self, run: Run, at: Snapshot) -> NewtonState:
        merit = run.kept.pop(LEARNT, None)
        return NewtonState.of(first_model(run, at, Effort(sample_size(run)), merit))

    def epoch(self, run: Run, state: NewtonState, at: Snapshot) -> NewtonState:
        return polished(run, step_with_continuation(run, state))

    def verdict(self, run: Run, state: NewtonState, at: Snapshot) -> Verdict:
        return Verdict(state.model.stationarity, state.model.step.multipliers)

    def model(self, state: NewtonState) -> Model:
        return state.model


def polished(run: Run, state: NewtonState) -> NewtonState:
    """On small data one step past the tolerance is next to free, and doubles the digits of x."""
    if not (is_small(run) and EXACT < state.model.stationarity <= run.tol and run.rows_left > 0):
        return state
    trial = run.snapshot(state.model.step.x)
    model = moved(run.problem, state.model, trial) if trial.finite else state.model
    better = model.stationarity < state.model.stationarity
    return replace(state, x=trial.x, model=model) if better else state
