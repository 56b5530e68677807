"""The merit for an objective with a square root, such as a deviation, which has a kink at zero."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from distcomp.core.arrays import TINY, Matrix, Vector
from distcomp.core.snapshot import Snapshot
from distcomp.problems.problem import Problem
from distcomp.problems.risk.snapshot import RiskSnapshot, as_risk_snapshot
from distcomp.solver.merits.merit import Merit, StepTerms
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
class Roots:
    """Nesterov's smoothing: a root `t` becomes `t^2 / 2m + m / 2` below `m`, or `everywhere`.

    At the minimum, `t / m` is a dual point if it is at most 1, and that bounds the gap. Each vector
    has an entry for each of a snapshot's terms, and `m` is 0 for those that are no roots.
    """

    parameters: Vector
    first: Vector
    everywhere: NDArray[np.bool_]

    @classmethod
    def starting_at(cls, at: RiskSnapshot) -> "Roots":
        own, weights = at.root_weights * (not at.is_ratio), np.abs(at.weights)
        sizes = np.maximum(
            at.terms, LEAST_ROOT * abs(at.objective) * own / np.maximum(own * weights[0], 1)
        )
        sizes = np.where(sizes > 0, sizes, own * (float(np.abs(at.gradient).max()) or 1.0))
        # Smoothing must leave a cap room to hold.
        for row, bound in zip(
            weights[1:], weights[1:] @ at.terms - at.values[at.rows[1:]], strict=True
        ):
            sizes = np.where(
                (row > 0) & (bound > 0), np.minimum(sizes, bound / (row + TINY)), sizes
            )
        parameters = FIRST_SMOOTHING * sizes * (own > 0)
        return cls(parameters, parameters, np.zeros(len(own), bool))

    def view(self, at: RiskSnapshot) -> RiskSnapshot:
        return at.smoothed(self.parameters * ((at.terms < self.parameters) | self.everywhere))

    def bias(self, at: RiskSnapshot, multipliers: Vector, gap: float) -> float:
        """What the smoothing adds to this gap of the smoothed problem."""
        duals, units = self._duals(at, multipliers)
        if (self.everywhere & (duals >= 1)).any():
            return np.inf
        duals, units = (each[(duals < 1) & (units > 0)] for each in (duals, units))
        # The model's minimum may lie further out.
        return float(units @ (duals * (1 - duals) + np.sqrt(2 * gap / units)))

    def tightened(self, at: RiskSnapshot, multipliers: Vector, decrease: float) -> "Roots | None":
        duals, units = self._duals(at, multipliers)
        is_due = (units > 0) & (decrease <= SOLVED * units * (1 - duals) ** 2)
        shrinks, is_left = is_due & (duals < 1), is_due & (duals >= 1) & self.everywhere
        if not (shrinks | is_left).any():
            return None
        parameters = self.parameters / np.where(shrinks, SHRINKAGE, 1.0)
        return Roots(parameters, self.first, (self.everywhere | shrinks) & ~is_left)

    def _duals(self, at: RiskSnapshot, multipliers: Vector) -> tuple[Vector, Vector]:
        """With each parameter times its term's weight in the Lagrangian."""
        duals = at.terms / np.where(self.parameters > 0, self.parameters, np.inf)
        return duals, multipliers[at.rows] @ at.weights * self.parameters


@dataclass(frozen=True)
class SmoothedRoots(Merit):
    """Another merit, of the problem whose roots are smoothed."""

    inner: Merit
    roots: Roots

    @property
    def smooth(self) -> bool:
        return self.inner.smooth

    @property
    def learns_multipliers(self) -> bool:
        return self.inner.learns_multipliers

    def is_saturated(self) -> bool:
        return self.inner.is_saturated()

    def judged(self, at: Snapshot) -> float:
        return self.inner.judged(at)

    def view(self, at: Snapshot) -> Snapshot:
        return self.inner.view(self._smoothed(at))

    def hessian_multipliers(self, at: Snapshot) -> Vector | None:
        """Without constraints, they are the slopes in the mean and the spreads, where smoothed."""
        at = self._smoothed(at)
        if self.learns_multipliers or not at.smoothings.any():
            return self.inner.hessian_multipliers(at) if self.learns_multipliers else None
        slopes = at.weights[0] * at.root_weights**2 / (2 * at.smoothings + TINY)
        return np.where(at.smoothings > 0, slopes, at.outer_slopes())

    def dual_point(self, at: Snapshot) -> Vector:
        multipliers = self.inner.dual_point(at)
        return np.ones(1) if multipliers is None else multipliers

    def needs_matrix(self, problem: Problem) -> bool:
        return self.inner.needs_matrix(problem)

    def least_damping(self, problem: Problem, at: Snapshot) -> float | None:
        return self.inner.least_damping(problem, at)

    def kinks(self, at: Snapshot) -> Matrix:
        return self.inner.kinks(at)

    def step(self, problem: Problem, at: Snapshot, terms: StepTerms) -> tuple[Step, Merit]:
        step, inner = self.inner.step(problem, self._smoothed(at), terms)
        return step, replace(self, inner=inner)

    def stationarity(self, at: Snapshot, gap: float, scale: float) -> float:
        at = as_risk_snapshot(at)
        scale += LEAST_SCALE * float(at.weights[0] @ self.roots.first)
        return self.inner.stationarity(
            at, gap + self.roots.bias(at, self.dual_point(at), gap), scale
        )

    def tightened(self, at: Snapshot, step: Step, terms: StepTerms) -> Merit | None:
        if (inner := self.inner.tightened(self._smoothed(at), step, terms)) is not None:
            return replace(self, inner=inner)
        roots = self.roots.tightened(as_risk_snapshot(at), self.dual_point(at), step.decrease)
        return None if roots is None else replace(self, roots=roots)

    def _smoothed(self, at: Snapshot) -> RiskSnapshot:
        at = as_risk_snapshot(at)
        return at if at.smoothings.any() else self.roots.view(at)
