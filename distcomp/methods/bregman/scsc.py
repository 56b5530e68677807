"""SCSC: Chen, Sun and Yin, "Solving Stochastic Compositional Optimization is Nearly as Easy as
Solving Stochastic Optimization"."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from distcomp.core.arrays import Vector
from distcomp.core.snapshot import Snapshot
from distcomp.methods.batched import Plan, check_weight
from distcomp.methods.bregman.mirror import Mirror
from distcomp.methods.decaying import DecayingState, with_batches
from distcomp.solver.estimators.moving_average import averaged_inputs
from distcomp.solver.estimators.variance_reduced import sampled_gradient
from distcomp.solver.run import Run


@dataclass(frozen=True, kw_only=True)
class SCSC(Mirror):
    """Step, then average the inner values at the rate `weight`, corrected for the move."""

    name: ClassVar[str] = "scsc"

    weight: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        check_weight("weight", self.weight)

    def iterates(
        self, run: Run, path: DecayingState, at: Snapshot, plan: Plan, ages: Vector
    ) -> Iterator[Vector]:
        kernel, regularizer = self.geometry(), run.problem.regularizer
        for age, batches in with_batches(run, plan, ages):
            x, decay = path.iterate, age**-0.5
            w = sampled_gradient(run.levels, x, path.inputs, batches)
            following = kernel.step(x, w, path.step * decay, regularizer)
            yield following
            beta = self.weight * decay
            path.inputs = averaged_inputs(run.levels, following, path.inputs, batches, beta, x)
