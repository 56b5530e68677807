"""RoR: Algorithm 2 of Liu and Davanloo Tajbakhsh, "Stochastic Composition Optimization of
Functions without Lipschitz Continuous Gradient"."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from distcomp.core.arrays import Vector
from distcomp.core.snapshot import Snapshot
from distcomp.methods.batched import Plan
from distcomp.methods.bregman.mirror import WithKernel
from distcomp.methods.bregman.two_kernels import TwoKernels
from distcomp.methods.decaying import DecayingState, with_batches
from distcomp.solver.estimators.inner import sampled_levels
from distcomp.solver.run import Run


@dataclass(frozen=True, kw_only=True)
class RoR(WithKernel, TwoKernels):
    """Fresh mini-batches, then the step (24). `kernel` is the paper's `lambda h_g`."""

    name: ClassVar[str] = "ror"

    def iterates(
        self, run: Run, path: DecayingState, at: Snapshot, plan: Plan, ages: Vector
    ) -> Iterator[Vector]:
        for age, batches in with_batches(run, plan, ages):
            inner = sampled_levels(run.levels[:-1], path.iterate, batches)
            yield self.descend(run, path, inner, batches[-1], age**-0.5)
