"""SoR: Algorithm 1 of Liu and Davanloo Tajbakhsh, "Stochastic Composition Optimization of
Functions without Lipschitz Continuous Gradient"."""

import math
from dataclasses import dataclass
from typing import ClassVar

from distcomp.core.snapshot import Snapshot
from distcomp.methods.bregman.mirror import WithKernel
from distcomp.methods.bregman.scsc import SCSC
from distcomp.methods.safeguarded import SafeguardedState
from distcomp.solver.run import Run


@dataclass(frozen=True, kw_only=True)
class SoR(WithKernel, SCSC):
    """SCSC's update (15), with the step (14) in the distance of `kernel`, the paper's `h`."""

    name: ClassVar[str] = "sor"

    def paper_stationarity(self, run: Run, state: SafeguardedState, at: Snapshot) -> float | None:
        """`D(x+, x) / step^2` for the step (11) along the exact gradient."""
        step: float = self.own(state).step
        following = self.kernel.step(at.x, at.gradient, step, run.problem.regularizer)
        measure = self.kernel.distance(following, at.x) / step / step
        return measure if math.isfinite(measure) else None
