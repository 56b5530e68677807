"""SCGD: Wang, Fang and Liu, "Stochastic Compositional Gradient Descent"."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from distcomp.core.batch import Batch
from distcomp.methods.baselines.two_timescale import Point, TwoTimescale, gradient_step
from distcomp.solver.estimators.moving_average import averaged_inputs
from distcomp.solver.run import Run


@dataclass(frozen=True, kw_only=True)
class SCGD(TwoTimescale):
    """Update the running averages of the inner values, then step."""

    name: ClassVar[str] = "scgd"

    step_decay: float = 3 / 4
    weight_decay: float = 1 / 2

    def iterate(
        self, run: Run, point: Point, batches: Sequence[Batch], alpha: float, beta: float
    ) -> Point:
        x, inputs = point
        tracked = averaged_inputs(run.levels, x, inputs, batches, beta)
        return gradient_step(run, x, tracked, batches, alpha), tracked
