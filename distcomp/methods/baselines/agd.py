"""AGD: Beck and Teboulle's FISTA, with an exact pass for each gradient."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distcomp.core import checks
from distcomp.core.arrays import Vector
from distcomp.core.snapshot import Snapshot
from distcomp.methods.batched import affordable, check_given
from distcomp.methods.method import State
from distcomp.methods.safeguarded import Safeguarded
from distcomp.solver.estimators.constants import Constants
from distcomp.solver.run import Run


@dataclass
class AGDState(State):
    # FISTA's y and t.
    ahead: Vector
    weight: float = 1.0


@dataclass(frozen=True, kw_only=True)
class AGD(Safeguarded[AGDState]):
    """Accelerated proximal gradient descent. The iterate is checked every `epoch_length` steps."""

    name: ClassVar[str] = "agd"
    default_passes: ClassVar[float] = 1000.0
    uses_snapshots: ClassVar[bool] = False
    estimated: ClassVar[tuple[str, ...]] = ("step",)

    step: float | None = None
    epoch_length: int = 10

    def __post_init__(self) -> None:
        check_given(self, checks.positive, "step")
        checks.whole("epoch_length", self.epoch_length)

    def begin(self, run: Run, at: Snapshot, constants: Constants) -> AGDState:
        return AGDState(at.x, at.x)

    def advance(self, run: Run, state: AGDState, at: Snapshot, constants: Constants) -> AGDState:
        step = self.step or 1 / constants.smoothness
        x, y, t = state.x, state.ahead, state.weight
        for _ in range(affordable(run, self.epoch_length, run.snapshot_rows)):
            previous, t_next = x, (1 + math.sqrt(1 + 4 * t * t)) / 2
            x = run.problem.regularizer.prox(y - step * run.snapshot(y).gradient, step)
            y, t = x + (t - 1) / t_next * (x - previous), t_next
            if not np.isfinite(y).all():
                break
        return AGDState(x, y, t)
