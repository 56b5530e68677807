"""SCVRG: Algorithm 1 of Lin, Fan, Wang and Jordan, "Improved Sample Complexity for Stochastic
Compositional Variance Reduced Gradient"."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from distcomp.core import checks
from distcomp.core.arrays import Vector
from distcomp.core.errors import InputError
from distcomp.core.findings import Spent
from distcomp.core.snapshot import Snapshot
from distcomp.methods.batched import BATCHES, Plan, affordable, check_given, smallest_batch
from distcomp.methods.method import State
from distcomp.methods.variance_reduced.preconditionable import Preconditionable
from distcomp.methods.variance_reduced.proximal_svrg import proximal_steps
from distcomp.solver.estimators.constants import Constants
from distcomp.solver.run import Run


@dataclass
class SCVRGState(State):
    """`x` is the reference point, the mean of the last epoch's iterates."""

    iterate: Vector
    plan: Plan
    # The paper's T, l and s.
    planned: int
    taken: int = 0
    epoch: int = 0


@dataclass(frozen=True, kw_only=True)
class SCVRG(Preconditionable[SCVRGState]):
    """Variance-reduced proximal steps in epochs that double in length.

    `step` is the paper's eta and `first_epoch` its k0. Without a number of `epochs`, they go on
    until the budget of passes is spent. With `shared_batch`, each level's value batch also gives
    its Jacobian, as in the paper of 2020.
    """

    name: ClassVar[str] = "scvrg"
    default_passes: ClassVar[float] = 150.0
    estimated: ClassVar[tuple[str, ...]] = ("step", *BATCHES)

    step: float | None = None
    first_epoch: int = 10
    epochs: int | None = None
    shared_batch: bool = False
    precondition: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_given(self, checks.positive, "step")
        check_given(self, checks.whole, "epochs")
        checks.whole("first_epoch", self.first_epoch)
        if checks.boolean("shared_batch", self.shared_batch) and self.jacobian_batch is not None:
            raise InputError("with shared_batch, value_batch is also the Jacobian's batch")

    @property
    def estimates(self) -> bool:
        needed = (
            name for name in self.estimated if not self.shared_batch or name != "jacobian_batch"
        )
        return any(getattr(self, name) is None for name in needed)

    def begin(self, run: Run, at: Snapshot, constants: Constants) -> SCVRGState:
        sized = replace(self, jacobian_batch=1, shared_batch=False) if self.shared_batch else self
        plan = sized.plan(run, lambda: constants.batch(run.rows_per_pass))
        if self.shared_batch:
            plan = [(level, 0 if k % 2 else size) for k, (level, size) in enumerate(plan)]
        planned = affordable(
            run, self.first_epoch * (2 ** ((self.epochs or 60) + 1) - 2), run.rows_per_step(plan)
        )
        return SCVRGState(at.x, at.x, plan, planned)

    def advance(
        self, run: Run, state: SCVRGState, at: Snapshot, constants: Constants
    ) -> SCVRGState:
        if state.epoch == self.epochs:
            raise Spent(
                f"The {self.epochs} epochs that were asked for are done. Raise epochs.",
            )
        length = self.first_epoch * 2 ** (state.epoch + 1)
        length = affordable(run, length, run.rows_per_step(state.plan))
        if not length:
            return state
        eta = self.step or constants.step(smallest_batch(run, state.plan))
        planned, taken = (
            max(state.planned, state.taken + length),
            state.taken + np.arange(length) + 1,
        )
        lengths = eta * np.sqrt(planned / (2 * planned - taken))
        x, total = proximal_steps(run, at, state.plan, state.iterate, lengths)
        mean = run.problem.regularizer.project(total / length)
        return replace(state, x=mean, iterate=x, taken=state.taken + length, epoch=state.epoch + 1)

    def retreat(
        self, run: Run, state: SCVRGState, at: Snapshot, constants: Constants
    ) -> SCVRGState:
        # Shorter epochs lose less to the next rise.
        return replace(state, iterate=at.x, epoch=max(0, state.epoch - 2))
