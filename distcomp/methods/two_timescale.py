"""What SCGD and ASC-PG share: shrinking steps, and running averages of the inner values."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

from distcomp import checks
from distcomp.arrays import Rows, Vector
from distcomp.errors import InputError
from distcomp.estimators.constants import Constants
from distcomp.estimators.variance_reduced import sampled_gradient
from distcomp.methods.batched import (
    BATCHES,
    Batched,
    affordable,
    check_given,
    smallest_batch,
    steps_in,
)
from distcomp.methods.method import State
from distcomp.problem import Snapshot
from distcomp.run import Run

DELAY_PASSES = 4
EPOCH_PASSES = 8
# The iterate, and the estimate of each level's input.
Point: TypeAlias = tuple[Vector, list[Vector]]


@dataclass
class Tracking(State):
    """`x` is the mean of the iterates, each weighted by its number."""

    iterate: Vector
    # The estimate of each level's input; the first level's is empty.
    inputs: list[Vector]
    taken: int = 0


@dataclass(frozen=True, kw_only=True)
class TwoTimescale(Batched[Tracking]):
    """Step t has the size `step * s^-step_decay` and the weight `weight * s^-weight_decay`.

    There `s = 1 + (t - 1) / delay`, so a delay of 1 gives the papers' schedules; by default it is
    the steps in four passes. The mean iterate is checked every `epoch_length` steps.
    """

    estimated: ClassVar[tuple[str, ...]] = ("step", *BATCHES)
    # Rises are normal for noisy steps: only one above every earlier objective counts.
    memory: ClassVar[int] = 1 << 30
    uses_snapshots: ClassVar[bool] = False

    step: float | None = None
    step_decay: float
    weight: float = 1.0
    weight_decay: float
    delay: float | None = None
    epoch_length: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_given(self, checks.positive, "step", "delay")
        check_given(self, checks.whole, "epoch_length")
        checks.non_negative("step_decay", self.step_decay)
        checks.non_negative("weight_decay", self.weight_decay)
        if checks.positive("weight", self.weight) > 1:
            raise InputError(f"weight must be at most 1, not {self.weight!r}")

    @abstractmethod
    def iterate(
        self, run: Run, point: Point, batches: Sequence[Rows], alpha: float, beta: float
    ) -> Point:
        """One step of size `alpha`, with the weight `beta` on new inner values."""

    def begin(self, run: Run, at: Snapshot, constants: Constants) -> Tracking:
        return Tracking(at.x, at.x, [each.u for each in at.levels])

    def advance(self, run: Run, state: Tracking, at: Snapshot, constants: Constants) -> Tracking:
        plan = self.plan_by_noise(run, constants)
        delay = self.delay or steps_in(DELAY_PASSES, run, plan)
        # Before the steps shrink, noise alone should carry x only a part of its way.
        wander = constants.scatter * math.sqrt(delay / max(size for _, size in plan))
        step = self.step or 1 / (1 / constants.step(smallest_batch(run, plan)) + wander)
        length = self.epoch_length or steps_in(EPOCH_PASSES, run, plan)

        mean, x, inputs, t = state.x, state.iterate, state.inputs, state.taken
        for batches in run.batches(plan, affordable(run, length, run.rows_per_step(plan))):
            age = 1 + t / delay
            alpha, beta = step * age**-self.step_decay, self.weight * age**-self.weight_decay
            x, inputs = self.iterate(run, (x, inputs), batches, alpha, beta)
            t += 1
            mean = mean + 2 / (t + 1) * (x - mean)
        return Tracking(run.problem.regularizer.project(mean), x, inputs, t)


def proximal_step(
    run: Run, x: Vector, inputs: list[Vector], batches: Sequence[Rows], alpha: float
) -> Vector:
    """A step along the product of sampled Jacobians, each taken at its level's estimated input."""
    gradient = sampled_gradient(run.levels, x, inputs, batches)
    return run.problem.regularizer.prox(x - alpha * gradient, alpha)
