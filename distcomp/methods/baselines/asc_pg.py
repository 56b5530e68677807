"""ASC-PG: Wang, Liu and Fang, "Accelerating Stochastic Composition Optimization"."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from distcomp.core.batch import Batch
from distcomp.methods.baselines.two_timescale import Point, TwoTimescale, gradient_step
from distcomp.solver.run import Run


@dataclass(frozen=True, kw_only=True)
class ASCPG(TwoTimescale):
    """Step, then update the running averages at an extrapolated point, which cancels their lag."""

    name: ClassVar[str] = "asc-pg"

    step_decay: float = 5 / 9
    weight_decay: float = 4 / 9

    def iterate(
        self, run: Run, point: Point, batches: Sequence[Batch], alpha: float, beta: float
    ) -> Point:
        x, inputs = point
        stepped = gradient_step(run, x, inputs, batches, alpha)
        z = x + (stepped - x) / beta
        # A level's input, extrapolated as z is, comes out as the previous level's new value.
        tracked, value = inputs[:1], inputs[0]
        for k, level in enumerate(run.levels[:-1]):
            value = level.value(z, value, batches[2 * k])
            tracked.append((1 - beta) * inputs[k + 1] + beta * value)
        return stepped, tracked
