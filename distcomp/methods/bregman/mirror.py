"""What the methods of Liu and Davanloo Tajbakhsh share with those they are compared to."""

from dataclasses import dataclass, field

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.errors import InputError
from distcomp.core.snapshot import Snapshot
from distcomp.geometry import Kernel, euclidean
from distcomp.methods.batched import Plan, steps_in
from distcomp.methods.decaying import Decaying, DecayingState
from distcomp.problems.problem import Problem
from distcomp.solver.estimators.constants import Constants
from distcomp.solver.run import Run


@dataclass(frozen=True, kw_only=True)
class Mirror(Decaying):
    """A given `step` is constant, as in the papers, and the last iterate is checked.

    An estimated step shrinks as one over the root of the passes made, and the mean iterate is
    checked, unless the method's noise dies out by itself.
    """

    step: float | None = None
    epoch_length: int | None = None

    def noisy(self, run: Run) -> bool:
        return bool(run.problem.sources)

    def delay_steps(self, run: Run, plan: Plan) -> float:
        return steps_in(1, run, plan) if self.step is None and self.noisy(run) else np.inf

    def objection(self, problem: Problem) -> str | None:
        sets = problem.regularizer.polyhedron()
        positive = sets is not None and (sets.lower >= 0).all() and (sets.upper > 0).all()
        if self.geometry().positive and not positive:
            return "with a Burg or entropy kernel needs a box or simplex that keeps x at least 0"
        return super().objection(problem)

    def start(self, run: Run) -> Vector:
        x0, regularizer = run.problem.x0, run.problem.regularizer
        if not self.geometry().positive or (x0 > 0).all():
            return x0
        inside = regularizer.project(np.ones(x0.size))
        return regularizer.project((x0 + inside) / 2)

    def begin(self, run: Run, at: Snapshot, constants: Constants) -> DecayingState:
        if self.geometry().positive and not (at.x > 0).all():
            raise InputError(
                "the Burg and entropy kernels need a start whose entries are all positive, "
                f"but entry {np.argmin(at.x > 0)} is 0"
            )
        return super().begin(run, at, constants)

    def retreat(
        self, run: Run, state: DecayingState, at: Snapshot, constants: Constants
    ) -> DecayingState:
        return state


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
