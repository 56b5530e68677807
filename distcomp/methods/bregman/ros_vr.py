"""RoS-VR: Algorithm 3 of Liu and Davanloo Tajbakhsh, "Stochastic Composition Optimization of
Functions without Lipschitz Continuous Gradient"."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from distcomp.core import checks
from distcomp.core.arrays import Vector
from distcomp.core.errors import InputError
from distcomp.core.snapshot import Snapshot
from distcomp.methods.batched import Plan, affordable, check_given, steps_in
from distcomp.methods.bregman.two_kernels import TwoKernels
from distcomp.methods.decaying import EPOCH_PASSES, DecayingState, with_batches
from distcomp.solver.estimators.inner import corrected_levels, sampled_levels
from distcomp.solver.estimators.variance_reduced import chain_plan
from distcomp.solver.run import Run


@dataclass(frozen=True, kw_only=True)
class RoSVR(TwoKernels):
    """Large batches at the start of an epoch, then the recursive estimates (30) and (31).

    The snapshot batches are the paper's `B`, all rows by default; the others are its `S`.
    `epoch_length` is its `J`, and `lambda` is 1: scale `step` and `outer_kernel` instead.
    """

    name: ClassVar[str] = "ros-vr"
    uses_snapshots: ClassVar[bool] = True

    snapshot_value_batch: int | None = None
    snapshot_jacobian_batch: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_given(self, checks.whole, "snapshot_value_batch", "snapshot_jacobian_batch")
        if (self.snapshot_value_batch is None) != (self.snapshot_jacobian_batch is None):
            raise InputError(
                "give both snapshot_value_batch and snapshot_jacobian_batch, or neither"
            )

    def noisy(self, run: Run) -> bool:
        return run.levels[-1].source is not None or self.snapshot_value_batch is not None

    def default_length(self, run: Run, plan: Plan) -> int:
        return steps_in(EPOCH_PASSES / 2 if self.noisy(run) else 1, run, plan)

    def iterates(
        self, run: Run, path: DecayingState, at: Snapshot, plan: Plan, ages: Vector
    ) -> Iterator[Vector]:
        levels, first = run.levels[:-1], plan[-1:]
        if self.snapshot_value_batch and self.snapshot_jacobian_batch:
            sizes = self.snapshot_value_batch, self.snapshot_jacobian_batch, plan[-1][1]
            first = chain_plan(len(run.levels), *sizes)
        if not affordable(run, 1, run.rows_per_step(first)):
            return
        batches = next(run.batches(first, 1))
        if self.snapshot_value_batch:
            inner = sampled_levels(levels, path.iterate, batches)
        else:
            # The exact pass was made at the checked point, which may be the mean iterate.
            inner, path.iterate = at.levels[:-1], at.x
        yield self.descend(run, path, inner, batches[-1], ages[0] ** -0.5)

        for age, batches in with_batches(run, plan, ages[1:]):
            inner = corrected_levels(levels, inner, path.iterate, batches)
            yield self.descend(run, path, inner, batches[-1], age**-0.5)
