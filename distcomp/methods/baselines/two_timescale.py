"""What SCGD and ASC-PG share: shrinking steps, and running averages of the inner values."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from distcomp.core import checks
from distcomp.core.arrays import Vector
from distcomp.core.batch import Batch
from distcomp.core.snapshot import Snapshot
from distcomp.methods.batched import (
    Plan,
    check_given,
    check_weight,
    steps_in,
)
from distcomp.methods.decaying import Decaying, DecayingState, with_batches
from distcomp.solver.estimators.variance_reduced import sampled_gradient
from distcomp.solver.run import Run

# By default the steps begin to shrink only after this many passes, when the start is forgotten.
DELAY_PASSES = 4

# The iterate, and the estimate of each level's input.
Point: TypeAlias = tuple[Vector, list[Vector]]


@dataclass(frozen=True, kw_only=True)
class TwoTimescale(Decaying):
    """Step t has the size `step * s^-step_decay` and the weight `weight * s^-weight_decay`.

    There `s = 1 + (t - 1) / delay`, so a delay of 1 gives the papers' schedules; by default it is
    the steps in four passes. The mean iterate is checked every `epoch_length` steps.
    """

    step: float | None = None
    step_decay: float
    weight: float = 1.0
    weight_decay: float
    delay: float | None = None
    epoch_length: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_given(self, checks.positive, "delay")
        checks.non_negative("step_decay", self.step_decay)
        checks.non_negative("weight_decay", self.weight_decay)
        check_weight("weight", self.weight)

    @abstractmethod
    def iterate(
        self, run: Run, point: Point, batches: Sequence[Batch], alpha: float, beta: float
    ) -> Point:
        """One step of size `alpha`, with the weight `beta` on new inner values."""

    def delay_steps(self, run: Run, plan: Plan) -> float:
        return self.delay or steps_in(DELAY_PASSES, run, plan)

    def iterates(
        self, run: Run, path: DecayingState, at: Snapshot, plan: Plan, ages: Vector
    ) -> Iterator[Vector]:
        for age, batches in with_batches(run, plan, ages):
            alpha, beta = path.step * age**-self.step_decay, self.weight * age**-self.weight_decay
            x, path.inputs = self.iterate(run, (path.iterate, path.inputs), batches, alpha, beta)
            yield x


def gradient_step(
    run: Run, x: Vector, inputs: list[Vector], batches: Sequence[Batch], alpha: float
) -> Vector:
    """A step along the product of sampled Jacobians, each taken at its level's estimated input."""
    gradient = sampled_gradient(run.levels, x, inputs, batches)
    return run.problem.regularizer.prox(x - alpha * gradient, alpha)
