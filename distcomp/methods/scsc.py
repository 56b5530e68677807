"""SCSC: Chen, Sun and Yin, "Solving Stochastic Compositional Optimization is Nearly as Easy as
Solving Stochastic Optimization"."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from distcomp.arrays import Vector
from distcomp.estimators.moving_average import averaged_inputs
from distcomp.estimators.variance_reduced import sampled_gradient
from distcomp.methods.batched import Plan, affordable
from distcomp.methods.mirror import Mirror, Path, check_weight
from distcomp.problem import Snapshot
from distcomp.run import Run


@dataclass(frozen=True, kw_only=True)
class SCSC(Mirror):
    """Step, then average the inner values at the rate `weight`, corrected for the move."""

    name: ClassVar[str] = "scsc"

    weight: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        check_weight("weight", self.weight)

    def iterates(
        self, run: Run, path: Path, at: Snapshot, plan: Plan, decays: Vector
    ) -> Iterator[Vector]:
        kernel, regularizer = self.geometry(), run.problem.regularizer
        steps = affordable(run, len(decays), run.rows_per_step(plan))
        for decay, batches in zip(decays, run.batches(plan, steps), strict=False):
            x = path.iterate
            w = sampled_gradient(run.levels, x, path.inputs, batches)
            following = kernel.step(x, w, path.step * decay, regularizer)
            yield following
            beta = self.weight * decay
            path.inputs = averaged_inputs(run.levels, following, path.inputs, batches, beta, x)
