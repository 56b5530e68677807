"""Each regulariser as a term of the composite step."""

import numpy as np

from distcomp.arrays import EPSILON, Matrix, Vector
from distcomp.regularizers import Ball, GroupLasso, Regularizer, Separable
from distcomp.subproblems.composite_terms import BoxTerm, NormsTerm, Term


def regularizer_terms(regularizer: Regularizer, x: Vector, curvature: Vector) -> list[Term]:
    """All but the l2 penalty. `curvature` sets each entry's first penalty."""
    if isinstance(regularizer, Separable):
        return [] if regularizer.smooth else [SeparableTerm(regularizer, x, curvature)]
    if isinstance(regularizer, GroupLasso):
        return [GroupTerm(regularizer, x, curvature)] if regularizer.weight else []
    if isinstance(regularizer, Ball):
        return [BallTerm(regularizer.radius, x, float(curvature.min()))]
    return [ProxTerm(regularizer, x, float(curvature.min()))]


class SeparableTerm(BoxTerm):
    """A row for each kink of an entry, then one for the budget."""

    def __init__(self, regularizer: Separable, x: Vector, curvature: Vector) -> None:
        zero, infinity = np.zeros(x.size), np.full(x.size, np.inf)
        kinks = np.concatenate([zero, regularizer.lower, regularizer.upper])
        lower = np.concatenate([-regularizer.l1, -infinity, zero])
        upper = np.concatenate([regularizer.l1, zero, infinity])
        kept = np.flatnonzero(np.isfinite(kinks) & (lower < upper))
        self.regularizer, self.entries, self.kinks = regularizer, kept % x.size, kinks[kept]
        matrix, offset = np.eye(x.size)[self.entries], x[self.entries] - self.kinks
        penalty, lower, upper = curvature[self.entries], lower[kept], upper[kept]
        if regularizer.budget is not None:
            matrix = np.vstack([matrix, np.ones(x.size)])
            offset = np.append(offset, x.sum() - regularizer.budget)
            penalty = np.append(penalty, 1 / np.sum(1 / curvature))
            lower, upper = np.append(lower, -np.inf), np.append(upper, np.inf)
        super().__init__(matrix, offset, penalty, lower, upper)

    def settled(self, point: Vector) -> Vector:
        regularizer, active = self.regularizer, self.active[self.active < len(self.entries)]
        point[self.entries[active]] = self.kinks[active]
        point = np.clip(point, regularizer.lower, regularizer.upper)
        if regularizer.budget is not None:
            room = np.minimum(point - regularizer.lower, regularizer.upper - point)
            point[np.argmax(np.minimum(room, np.abs(point)))] += regularizer.budget - point.sum()
        return point


class GroupTerm(NormsTerm):
    def __init__(self, regularizer: GroupLasso, x: Vector, curvature: Vector) -> None:
        self.members = members = regularizer.members
        rows, groups = np.eye(x.size)[members], regularizer.group_of_member
        super().__init__(rows, x[members], curvature[members], groups, regularizer.weight)

    def settled(self, point: Vector) -> Vector:
        point[self.members[self.norms(self.z) < self.weight]] = 0.0
        return point


class ProxTerm(Term):
    """A regulariser known by its prox alone, which is differenced for the Newton steps."""

    def __init__(self, regularizer: Regularizer, x: Vector, penalty: float) -> None:
        super().__init__(np.eye(x.size), x, penalty)
        self.regularizer = regularizer

    def point(self, change: Vector | float = 0.0) -> Vector:
        return self.regularizer.prox(self.z / self.penalty + change, 1 / float(self.penalty[0]))

    def after(self, change: Vector | float = 0.0) -> Vector:
        multipliers: Vector = self.penalty * (self.z / self.penalty + change - self.point(change))
        return multipliers

    def root(self) -> Matrix:
        nudge = EPSILON**0.6 * (float(np.abs(self.z / self.penalty).max()) or 1.0)
        moved = np.array([self.point(nudge * unit) for unit in self.matrix]) - self.point()
        values, vectors = np.linalg.eigh(self.matrix - (moved + moved.T) / (2 * nudge))
        kept = values > 10 * EPSILON**0.4
        root: Matrix = (np.sqrt(self.penalty[0] * values[kept]) * vectors[:, kept]).T
        return root

    def minorant(self, multipliers: Vector) -> float:
        point = self.point()
        return self.regularizer.value(point) + float(multipliers @ (self.u - point))

    def settled(self, point: Vector) -> Vector:
        return self.point()

    def noise(self, multipliers: Vector) -> Vector:
        return np.abs(self.z)

    def stiffen(self, factor: float, limits: Vector) -> None:
        # The multipliers are a difference of points, so the penalty does magnify their rounding.
        super().stiffen(min(factor, 10.0), limits * EPSILON**0.5)


class BallTerm(Term):
    """The constraint `|x + s| <= radius`."""

    def __init__(self, radius: float, x: Vector, penalty: float) -> None:
        super().__init__(np.eye(x.size), x, penalty)
        self.radius = radius
        # |u| - radius, and |z| - penalty * radius.
        self.outside, self.excess = float(np.linalg.norm(x)) - radius, 0.0

    def after(self, change: Vector | float = 0.0) -> Vector:
        step: Vector = self.penalty * change
        excess = self.excess + _lengthening(self.z, step)
        if excess <= 0:
            return np.zeros(len(step))
        return (self.z + step) * (excess / float(np.linalg.norm(self.z + step)))

    def root(self) -> Matrix:
        if self.excess <= 0:
            return self.matrix[:0]
        norm = np.linalg.norm(self.z)
        radial = np.outer(self.z / norm, self.z / norm)
        root: Matrix = radial + np.sqrt(self.excess / norm) * (self.matrix - radial)
        return float(np.sqrt(self.penalty[0])) * root

    def minorant(self, multipliers: Vector) -> float:
        return float(multipliers @ self.u - self.radius * np.linalg.norm(multipliers))

    def restart(self, multipliers: Vector) -> None:
        super().restart(multipliers)
        penalty = float(self.penalty[0])
        self.excess = penalty * self.outside + _lengthening(penalty * self.u, multipliers)

    def move(self, change: Vector) -> None:
        self.outside += _lengthening(self.u, change)
        self.excess += _lengthening(self.z, self.penalty * change)
        super().move(change)


def _lengthening(vector: Vector, change: Vector) -> float:
    """`|vector + change| - |vector|`, without cancellation."""
    total = float(np.linalg.norm(vector + change) + np.linalg.norm(vector))
    return float(change @ (2 * vector + change)) / total if total else 0.0
