"""RoR: Algorithm 2 of Liu and Davanloo Tajbakhsh, "Stochastic Composition Optimization of
Functions without Lipschitz Continuous Gradient"."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from distcomp.arrays import Vector
from distcomp.estimators.inner import sampled_levels
from distcomp.methods.batched import Plan, affordable
from distcomp.methods.mirror import Path, WithKernel
from distcomp.methods.two_kernels import TwoKernels
from distcomp.problem import Snapshot
from distcomp.run import Run


@dataclass(frozen=True, kw_only=True)
class RoR(WithKernel, TwoKernels):
    """Fresh mini-batches, then the step (24). `kernel` is the paper's `lambda h_g`."""

    name: ClassVar[str] = "ror"

    def iterates(
        self, run: Run, path: Path, at: Snapshot, plan: Plan, decays: Vector
    ) -> Iterator[Vector]:
        steps = affordable(run, len(decays), run.rows_per_step(plan))
        for decay, batches in zip(decays, run.batches(plan, steps), strict=False):
            inner = sampled_levels(run.levels[:-1], path.iterate, batches)
            yield self.descend(run, path, inner, batches[-1], decay)
