"""The least value of a plane plus l1 and l2 penalties, within bounds and a budget.

Below a convex objective, that is the value of a feasible point of Fenchel's dual. Without a penalty
it gives the Frank-Wolfe gap, and with l2 alone `|gradient|^2 / (2 l2)`.
"""

from dataclasses import dataclass

import numpy as np

from distcomp.core.arrays import ROUNDING, Vector
from distcomp.problems.minorant import Minorant
from distcomp.problems.penalties.regularizer import Regularizer

# Bisection finds the budget's multiplier to the last bit in this many steps.
BISECTIONS = 64


@dataclass(frozen=True)
class Separable:
    l1: Vector
    l2: Vector
    lower: Vector
    upper: Vector
    budget: float | None

    @classmethod
    def of(cls, regularizer: Regularizer, dimension: int) -> "Separable":
        sets = regularizer.polyhedron()
        assert sets is not None
        ridge = regularizer.split_ridge(dimension)[0]
        return cls(sets.l1, ridge, *sets.implied_bounds(), sets.budget)

    def infeasibility(self, plane: Minorant) -> float:
        """By how much the plane falls faster than l1 rises, along an endless direction."""
        least, most = self._multipliers(plane)
        return max(least, -most) if self.budget is None else (least - most) / 2

    def least(self, plane: Minorant) -> float:
        if not self.infeasibility(plane) <= 0:
            return -np.inf
        if self.budget is None:
            return self._at(plane, 0.0)[0]
        # Any multiplier gives a bound, and the best one is where the entries sum to the budget.
        forces = np.abs(plane.gradient) + plane.error + self.l1
        ends = np.nan_to_num(np.abs([self.lower, self.upper]), posinf=0.0).max(axis=0)
        reach = float(np.max(forces + self.l2 * (ends.sum() + abs(self.budget))))
        low, high = np.clip([-reach, reach], *self._multipliers(plane))
        best = -np.inf
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            value, total = self._at(plane, middle)
            best = max(best, value)
            low, high = (middle, high) if total > self.budget else (low, middle)
        return best

    def _multipliers(self, plane: Minorant) -> tuple[float, float]:
        """The range of what can be added to each slope with the least value still finite."""
        # An entry that no term depends on, as an intercept's once it is bounded, is left out.
        straight = (self.l2 == 0) & (
            (plane.error > 0) | (plane.gradient != 0) | (self.l1 > 0) | (self.budget is not None)
        )
        room = self.l1 - plane.error
        rising = np.max(
            -plane.gradient - room, where=straight & (self.upper == np.inf), initial=-np.inf
        )
        falling = np.min(
            room - plane.gradient, where=straight & (self.lower == -np.inf), initial=np.inf
        )
        return float(rising), float(falling)

    def _at(self, plane: Minorant, multiplier: float) -> tuple[float, float]:
        """The Lagrangian's least value, and the sum of its minimiser."""
        # Each entry's error lowers the plane on both sides of x, so both slopes are tried.
        slopes = plane.gradient + multiplier + np.array([[1.0], [-1.0]]) * plane.error
        pushed = np.clip(slopes, -self.l1, self.l1) - slopes
        # Along an endless direction, what is left of a feasible slope is rounding error.
        corner = np.where(pushed > 0, self.upper, np.where(pushed < 0, self.lower, 0.0))
        free = np.where(
            self.l2 > 0,
            pushed / np.where(self.l2 > 0, self.l2, 1.0),
            np.nan_to_num(corner, posinf=0.0, neginf=0.0),
        )
        y = np.clip(free, self.lower, self.upper)
        linear, penalty = slopes * (y - plane.x), self.l1 * np.abs(y) + 0.5 * self.l2 * y * y
        values = linear + penalty - ROUNDING * (np.abs(linear) + penalty)
        value = plane.value + float(values.min(axis=0).sum())
        if self.budget is not None:
            value += multiplier * float(plane.x.sum() - self.budget)
        return value, float(np.where(values[0] < values[1], *y).sum())
