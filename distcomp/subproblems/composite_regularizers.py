"""Each regulariser as a term of the composite step."""

from typing import NamedTuple

import numpy as np

from distcomp.core.arrays import EPSILON, Indices, Matrix, Vector
from distcomp.penalties.regularizer import Polyhedron, Regularizer
from distcomp.subproblems.composite_terms import BoxTerm, NormsTerm, Term

# A prox is differenced over `EPSILON**0.6` of the point's size, which leaves this much error.
NUDGE, DIFFERENCE_ERROR = EPSILON**0.6, 10 * EPSILON**0.4
# Its multipliers are a difference of points, so a penalty magnifies their rounding: it grows by at
# most this factor at a time, and only to this share of the other terms' limit.
PROX_GROWTH, PROX_LIMIT = 10.0, EPSILON**0.5


class RegularizerTerms(NamedTuple):
    """The `PenaltyBuilder` of this solver. `curvature` sets each entry's first penalty."""

    x: Vector
    curvature: Vector

    def polyhedron(self, sets: Polyhedron) -> list[Term]:
        term = PolyhedronTerm(sets, *self)
        return [term] if len(term.offset) else []

    def group_norms(self, members: Indices, groups: Indices, weight: float) -> list[Term]:
        return [GroupTerm(members, groups, weight, *self)] if weight else []

    def ball(self, radius: float) -> list[Term]:
        return [BallTerm(radius, self.x, float(self.curvature.min()))]

    def by_prox(self, regularizer: Regularizer) -> list[Term]:
        return [ProxTerm(regularizer, self.x, float(self.curvature.min()))]


class PolyhedronTerm(BoxTerm):
    """A row for each kink of an entry, then one for the budget."""

    def __init__(self, regularizer: Polyhedron, x: Vector, curvature: Vector) -> None:
        zero, infinity = np.zeros(x.size), np.full(x.size, np.inf)
        kinks = np.concatenate([zero, regularizer.lower, regularizer.upper])
        lower = np.concatenate([-regularizer.l1, -infinity, zero])
        upper = np.concatenate([regularizer.l1, zero, infinity])
        kept = np.flatnonzero(np.isfinite(kinks) & (lower < upper))
        self.regularizer, self.entries, self.kinks = regularizer, kept % x.size, kinks[kept]
        matrix, offset = _unit_rows(self.entries, x.size), x[self.entries] - self.kinks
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
    def __init__(
        self, members: Indices, groups: Indices, weight: float, x: Vector, curvature: Vector
    ) -> None:
        self.members = members
        super().__init__(
            _unit_rows(members, x.size), x[members], curvature[members], groups, weight
        )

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
        nudge = NUDGE * (float(np.abs(self.z / self.penalty).max()) or 1.0)
        moved = np.array([self.point(nudge * unit) for unit in self.matrix]) - self.point()
        values, vectors = np.linalg.eigh(self.matrix - (moved + moved.T) / (2 * nudge))
        kept = values > DIFFERENCE_ERROR
        root: Matrix = (np.sqrt(self.penalty[0] * values[kept]) * vectors[:, kept]).T
        return root

    def minorant(self, multipliers: Vector) -> float:
        point = self.point()
        return self.regularizer.value(point) + float(multipliers @ (self.u - point))

    def settled(self, point: Vector) -> Vector:
        return self.point()

    def noise(self, multipliers: Vector) -> Vector:
        return np.abs(self.z)

    def raise_penalty(self, factor: float, limits: Vector) -> None:
        super().raise_penalty(min(factor, PROX_GROWTH), limits * PROX_LIMIT)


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


def _unit_rows(entries: Indices, size: int) -> Matrix:
    return np.asarray(entries[:, None] == np.arange(size), dtype=np.float64)


def _lengthening(vector: Vector, change: Vector) -> float:
    """`|vector + change| - |vector|`, without cancellation."""
    total = float(np.linalg.norm(vector + change) + np.linalg.norm(vector))
    return float(change @ (2 * vector + change)) / total if total else 0.0
