"""VRSC-PG: Huo, Gu, Liu and Huang, "Accelerated Method for Stochastic Composition
Optimization with Nonsmooth Regularization"."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distcomp.core import checks
from distcomp.core.snapshot import Snapshot
from distcomp.methods.batched import (
    BATCHES,
    affordable,
    check_given,
    smallest_batch,
    steps_in,
)
from distcomp.methods.method import State
from distcomp.methods.variance_reduced.preconditionable import Preconditionable
from distcomp.methods.variance_reduced.proximal_svrg import proximal_steps
from distcomp.solver.estimators.constants import Constants
from distcomp.solver.run import Run


@dataclass(frozen=True, kw_only=True)
class VRSCPG(Preconditionable[State]):
    """Variance-reduced proximal steps of one size; each epoch's last iterate is the next snapshot.

    By default an epoch of `epoch_length` steps reads as many rows as two passes.
    """

    name: ClassVar[str] = "vrsc-pg"
    estimated: ClassVar[tuple[str, ...]] = ("step", *BATCHES)
    memory: ClassVar[int] = 3

    step: float | None = None
    epoch_length: int | None = None
    precondition: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_given(self, checks.positive, "step")
        check_given(self, checks.whole, "epoch_length")

    def begin(self, run: Run, at: Snapshot, constants: Constants) -> State:
        return State(at.x)

    def advance(self, run: Run, state: State, at: Snapshot, constants: Constants) -> State:
        plan = self.plan(run, lambda: constants.batch(run.rows_per_pass))
        # With no average to calm it, the last iterate needs a shorter step than SCVRG's.
        step = self.step or constants.step(smallest_batch(run, plan)) / 2
        length = self.epoch_length or steps_in(2, run, plan)

        lengths = np.full(affordable(run, length, run.rows_per_step(plan)), float(step))
        return State(proximal_steps(run, at, plan, at.x, lengths)[0])
