"""The merit for an objective with a square root, such as a deviation, which has a kink at zero."""

import math
from dataclasses import dataclass, replace

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.snapshot import Snapshot
from distcomp.solver.merits.merit import Merit, StepTerms, relative_gap
from distcomp.solver.steps.proximal import Step

# The first smoothing parameter, as a share of the root at the start.
FIRST_SMOOTHING = 0.03
# A root below this share of the objective is near its kink already, and counts as that large.
LEAST_ROOT = 0.1
# The parameter is divided by SHRINKAGE once a step promises less than SOLVED of its bias.
SHRINKAGE, SOLVED = 100.0, 0.01
# Where the optimum is 0, the gap is relative to this share of the first parameter.
LEAST_SCALE = 1e-10


@dataclass(frozen=True)
class SmoothedRoot(Merit):
    """Nesterov's smoothing: the root `s` becomes `s^2 / 2m + m / 2` below `m`, or `everywhere`.

    At the minimum, `s / m` is a dual point if it is at most 1, and that bounds the gap.
    """

    weight: float
    smoothing: float
    first_smoothing: float
    everywhere: bool = False

    @classmethod
    def starting_at(cls, at: Snapshot, weight: float) -> "SmoothedRoot":
        size = max(_root(at), LEAST_ROOT * abs(at.objective) / max(weight, 1))
        smoothing = FIRST_SMOOTHING * (size or float(np.abs(at.gradient).max()) or 1.0)
        return cls(weight, smoothing, smoothing)

    def hessian_multipliers(self, at: Snapshot) -> Vector | None:
        if _root(at) >= self.smoothing and not self.everywhere:
            return None
        return np.array([at.outer_slopes()[0], self.weight / (2 * self.smoothing)])

    def view(self, at: Snapshot) -> Snapshot:
        slopes = self.hessian_multipliers(at)
        if slopes is None:
            return at
        objective = at.objective + slopes[1] * (_root(at) - self.smoothing) ** 2
        return replace(at, objective=float(objective), gradient=slopes @ at.inner()[1])

    def stationarity(self, at: Snapshot, gap: float, scale: float) -> float:
        dual, unit = _root(at) / self.smoothing, self.weight * self.smoothing
        if dual >= 1:
            return 1.0 if self.everywhere else relative_gap(gap, scale)
        # The model's minimum may lie this much further out.
        further = math.sqrt(2 * gap / unit)
        bias = unit * (dual * (1 - dual) + further)
        return relative_gap(gap + bias, scale + LEAST_SCALE * self.weight * self.first_smoothing)

    def tightened(self, at: Snapshot, step: Step, terms: StepTerms) -> Merit | None:
        dual = _root(at) / self.smoothing
        if step.decrease > SOLVED * self.weight * self.smoothing * (1 - dual) ** 2:
            return None
        if dual < 1:
            return replace(self, smoothing=self.smoothing / SHRINKAGE, everywhere=True)
        return replace(self, everywhere=False) if self.everywhere else None


def _root(at: Snapshot) -> float:
    return math.sqrt(max(at.levels[-1].u[1], 0.0))
