"""The loop of the methods whose noise does not die out: shrinking steps, and a mean iterate."""

import math
import sys
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from distcomp.core import checks
from distcomp.core.arrays import Vector
from distcomp.core.batch import Batch
from distcomp.core.snapshot import Snapshot
from distcomp.geometry import Kernel, euclidean
from distcomp.methods.batched import (
    BATCHES,
    Batched,
    Plan,
    affordable,
    check_given,
    smallest_batch,
    steps_in,
)
from distcomp.methods.method import State
from distcomp.solver.estimators.constants import Constants
from distcomp.solver.run import Run

# The iterate is checked after this many passes, so that checks add little to the cost.
EPOCH_PASSES = 8


@dataclass
class DecayingState(State):
    """`x` is the last iterate, or the mean of all, each weighted by its number."""

    iterate: Vector
    # The estimate of each level's input, the first being empty, and of the gradient.
    inputs: list[Vector]
    gradient: Vector
    # The step before any decay.
    step: float
    taken: int = 0


class Decaying(Batched[DecayingState]):
    """Step t has the age `1 + t / delay`, by a power of which each method shrinks its step."""

    estimated: ClassVar[tuple[str, ...]] = ("step", *BATCHES)
    # Rises are normal for noisy steps: only one above every earlier objective counts.
    memory: ClassVar[int] = sys.maxsize
    uses_snapshots: ClassVar[bool] = False

    # Each method has these among its fields. The second is the steps between two checks.
    step: float | None
    epoch_length: int | None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_given(self, checks.positive, "step")
        check_given(self, checks.whole, "epoch_length")

    @abstractmethod
    def iterates(
        self, run: Run, path: DecayingState, at: Snapshot, plan: Plan, ages: Vector
    ) -> Iterator[Vector]:
        """Up to one step for each of `ages`, from `path.iterate`. `path` keeps the estimates."""

    @abstractmethod
    def delay_steps(self, run: Run, plan: Plan) -> float:
        """Infinite for constant steps, which have no need of the mean iterate either."""

    def geometry(self) -> Kernel:
        return euclidean()

    def batches(self, run: Run, constants: Constants) -> Plan:
        return self.plan_by_noise(run, constants)

    def default_length(self, run: Run, plan: Plan) -> int:
        return steps_in(EPOCH_PASSES, run, plan)

    def begin(self, run: Run, at: Snapshot, constants: Constants) -> DecayingState:
        inputs, step = [each.u for each in at.levels], self._step(run, at.x, constants)
        return DecayingState(at.x, at.x, inputs, at.gradient, step)

    def advance(
        self, run: Run, state: DecayingState, at: Snapshot, constants: Constants
    ) -> DecayingState:
        plan = self.batches(run, constants)
        path = replace(state, step=self._step(run, state.iterate, constants))
        numbers = path.taken + np.arange(self.epoch_length or self.default_length(run, plan))
        delay = self.delay_steps(run, plan)
        averaged = delay < np.inf
        for x in self.iterates(run, path, at, plan, 1 + numbers / delay):
            if not np.isfinite(x).all():
                return replace(path, x=x)
            path.iterate, path.taken = x, path.taken + 1
            path.x = path.x + 2 / (path.taken + 1) * (x - path.x) if averaged else x
        return replace(path, x=run.problem.regularizer.project(path.x)) if averaged else path

    def _step(self, run: Run, x: Vector, constants: Constants) -> float:
        if self.step is not None:
            return self.step
        plan = self.batches(run, constants)
        curvature, delay = (
            1 / constants.step(smallest_batch(run, plan)),
            self.delay_steps(run, plan),
        )
        if delay < np.inf:
            # Before the steps shrink, noise alone should carry x only a part of its way.
            curvature += constants.gradient_noise * math.sqrt(delay / max(size for _, size in plan))
        return float(self.geometry().hessian(x)[0].min() / curvature)


def with_batches(run: Run, plan: Plan, ages: Vector) -> Iterator[tuple[float, list[Batch]]]:
    """Each age with its step's batches, for as many steps as the budget allows."""
    steps = affordable(run, len(ages), run.rows_per_step(plan))
    return zip(ages.tolist(), run.batches(plan, steps), strict=False)
