"""NASA: Ghadimi, Ruszczynski and Wang, "A Single Time-Scale Stochastic Approximation Method for
Nested Stochastic Optimization"."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from distcomp import checks
from distcomp.arrays import Vector
from distcomp.estimators.moving_average import averaged_inputs
from distcomp.estimators.variance_reduced import sampled_gradient
from distcomp.methods.batched import Plan, affordable
from distcomp.methods.mirror import Mirror, Path, check_weight
from distcomp.problem import Snapshot
from distcomp.run import Run


@dataclass(frozen=True, kw_only=True)
class NASA(Mirror):
    """Move by `weight` towards a prox step along a running average of the gradients.

    `step` is the paper's `1 / beta`, `weight` its `tau`, and the rates its `a` and `b`.
    """

    name: ClassVar[str] = "nasa"

    weight: float = 0.5
    gradient_rate: float = 1.0
    value_rate: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_weight("weight", self.weight)
        for name in ("gradient_rate", "value_rate"):
            rate = checks.positive(name, getattr(self, name))
            check_weight(f"{name} times weight", rate * self.weight)

    def iterates(
        self, run: Run, path: Path, at: Snapshot, plan: Plan, decays: Vector
    ) -> Iterator[Vector]:
        steps = affordable(run, len(decays), run.rows_per_step(plan))
        for tau, batches in zip(self.weight * decays, run.batches(plan, steps), strict=False):
            x, w = path.iterate, path.gradient
            y = run.problem.regularizer.prox(x - path.step * w, path.step)
            x = x + tau * (y - x)
            yield x
            sampled = sampled_gradient(run.levels, x, path.inputs, batches)
            path.gradient = w + self.gradient_rate * tau * (sampled - w)
            path.inputs = averaged_inputs(
                run.levels, x, path.inputs, batches, self.value_rate * tau
            )
