"""What the methods of Liu and Davanloo Tajbakhsh share with those they are compared to."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from distcomp import checks
from distcomp.arrays import Vector
from distcomp.errors import InputError
from distcomp.estimators.constants import Constants
from distcomp.geometry import Kernel, euclidean
from distcomp.methods.batched import BATCHES, Batched, Plan, check_given, smallest_batch, steps_in
from distcomp.methods.method import State
from distcomp.problem import Problem, Snapshot
from distcomp.regularizers import Separable
from distcomp.run import Run

EPOCH_PASSES = 8


@dataclass
class Path(State):
    iterate: Vector
    # The estimate of each level's input, the first being empty, and of the gradient.
    inputs: list[Vector]
    gradient: Vector
    # The step before any decay.
    step: float
    taken: int = 0


@dataclass(frozen=True, kw_only=True)
class Mirror(Batched[Path]):
    """A given `step` is constant, as in the papers, and the last iterate is checked.

    An estimated step shrinks as one over the root of the passes made, and the mean iterate is
    checked, unless the method's noise dies out by itself.
    """

    estimated: ClassVar[tuple[str, ...]] = ("step", *BATCHES)
    # Rises are normal for noisy steps: only one above every earlier objective counts.
    memory: ClassVar[int] = 1 << 30
    uses_snapshots: ClassVar[bool] = False

    step: float | None = None
    # The steps between two checks.
    epoch_length: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_given(self, checks.positive, "step")
        check_given(self, checks.whole, "epoch_length")

    @abstractmethod
    def iterates(
        self, run: Run, path: Path, at: Snapshot, plan: Plan, decays: Vector
    ) -> Iterator[Vector]:
        """Up to one step for each of `decays`, from `path.iterate`. `path` keeps the estimates."""

    def geometry(self) -> Kernel:
        return euclidean()

    def noisy(self, run: Run) -> bool:
        return bool(run.problem.sources)

    def batches(self, run: Run, constants: Constants) -> Plan:
        return self.plan_by_noise(run, constants)

    def default_length(self, run: Run, plan: Plan) -> int:
        return steps_in(EPOCH_PASSES, run, plan)

    def objection(self, problem: Problem) -> str | None:
        regularizer = problem.regularizer
        if self.geometry().positive and not (
            isinstance(regularizer, Separable)
            and (regularizer.lower >= 0).all()
            and (regularizer.upper > 0).all()
        ):
            return "with a Burg or entropy kernel needs a box or simplex that keeps x at least 0"
        return super().objection(problem)

    def start(self, run: Run) -> Vector:
        x0, regularizer = run.problem.x0, run.problem.regularizer
        if not self.geometry().positive or (x0 > 0).all():
            return x0
        assert isinstance(regularizer, Separable)
        inside = regularizer.project(np.ones(x0.size))
        return regularizer.project((x0 + inside) / 2)

    def begin(self, run: Run, at: Snapshot, constants: Constants) -> Path:
        if self.geometry().positive and not (at.x > 0).all():
            raise InputError(
                "the Burg and entropy kernels need a start whose entries are all positive, "
                f"but entry {np.argmin(at.x > 0)} is 0"
            )
        inputs, step = [each.u for each in at.levels], self._step(run, at.x, constants)
        return Path(at.x, at.x, inputs, at.gradient, step)

    def retreat(self, run: Run, state: Path, at: Snapshot, constants: Constants) -> Path:
        return state

    def advance(self, run: Run, state: Path, at: Snapshot, constants: Constants) -> Path:
        plan = self.batches(run, constants)
        path = replace(state, step=self._step(run, state.iterate, constants))
        numbers = path.taken + np.arange(self.epoch_length or self.default_length(run, plan))
        averaged = self.step is None and self.noisy(run)
        decays = (1 + averaged * numbers / steps_in(1, run, plan)) ** -0.5
        for x in self.iterates(run, path, at, plan, decays):
            if not np.isfinite(x).all():
                return replace(path, x=x)
            path.iterate, path.taken = x, path.taken + 1
            path.x = path.x + 2 / (path.taken + 1) * (x - path.x) if averaged else x
        return replace(path, x=run.problem.regularizer.project(path.x)) if averaged else path

    def _step(self, run: Run, x: Vector, constants: Constants) -> float:
        if self.step is not None:
            return self.step
        plan = self.batches(run, constants)
        stiffness = 1 / constants.step(smallest_batch(run, plan))
        if self.noisy(run):
            # Before the steps shrink, noise alone should carry x only a part of its way.
            stiffness += (
                constants.scatter * (steps_in(1, run, plan) / max(size for _, size in plan)) ** 0.5
            )
        return float(self.geometry().hessian(x)[0].min() / stiffness)


@dataclass(frozen=True, kw_only=True)
class WithKernel(Mirror):
    kernel: Kernel = field(default_factory=euclidean)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_kernel("kernel", self.kernel)

    def geometry(self) -> Kernel:
        return self.kernel


def check_kernel(name: str, kernel: object) -> None:
    if not isinstance(kernel, Kernel):
        raise InputError(f"{name} must come from distcomp.geometry, not {kernel!r}")


def check_weight(name: str, weight: object) -> None:
    if checks.positive(name, weight) > 1:
        raise InputError(f"{name} must be at most 1, not {weight!r}")
