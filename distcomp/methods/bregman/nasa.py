"""NASA: Ghadimi, Ruszczynski and Wang, "A Single Time-Scale Stochastic Approximation Method for
Nested Stochastic Optimization"."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from distcomp.core import checks
from distcomp.core.arrays import Vector
from distcomp.core.snapshot import Snapshot
from distcomp.methods.batched import Plan, check_weight
from distcomp.methods.bregman.mirror import Mirror
from distcomp.methods.decaying import DecayingState, with_batches
from distcomp.solver.estimators.moving_average import averaged_inputs
from distcomp.solver.estimators.variance_reduced import sampled_gradient
from distcomp.solver.run import Run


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
        self, run: Run, path: DecayingState, at: Snapshot, plan: Plan, ages: Vector
    ) -> Iterator[Vector]:
        for age, batches in with_batches(run, plan, ages):
            x, w, tau = path.iterate, path.gradient, self.weight * age**-0.5
            y = run.problem.regularizer.prox(x - path.step * w, path.step)
            x = x + tau * (y - x)
            yield x
            sampled = sampled_gradient(run.levels, x, path.inputs, batches)
            path.gradient = w + self.gradient_rate * tau * (sampled - w)
            path.inputs = averaged_inputs(
                run.levels, x, path.inputs, batches, self.value_rate * tau
            )
