"""SoR: Algorithm 1 of Liu and Davanloo Tajbakhsh, "Stochastic Composition Optimization of
Functions without Lipschitz Continuous Gradient"."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

from distcomp.geometry import Kernel, euclidean
from distcomp.methods.guarded import Watched
from distcomp.methods.mirror import check_kernel
from distcomp.methods.scsc import SCSC
from distcomp.problem import Snapshot
from distcomp.run import Run


@dataclass(frozen=True, kw_only=True)
class SoR(SCSC):
    """SCSC's update (15), with the step (14) in the distance of `kernel`, the paper's `h`."""

    name: ClassVar[str] = "sor"

    kernel: Kernel = field(default_factory=euclidean)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_kernel("kernel", self.kernel)

    def geometry(self) -> Kernel:
        return self.kernel

    def paper_stationarity(self, run: Run, state: Watched, at: Snapshot) -> float | None:
        """`D(x+, x) / step^2` for the step (11) along the exact gradient."""
        step: float = state.progress.step
        following = self.kernel.step(at.x, at.gradient, step, run.problem.regularizer)
        measure = self.kernel.distance(following, at.x) / step / step
        return measure if math.isfinite(measure) else None
