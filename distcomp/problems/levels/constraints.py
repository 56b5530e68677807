"""Constraints that are means over rows, written as further levels of the chain."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from distcomp.core.arrays import Matrix, Vector
from distcomp.core.batch import Batch
from distcomp.core.errors import InputError
from distcomp.core.jacobians import Jacobian, identity, joined
from distcomp.core.snapshot import NO_INPUT
from distcomp.problems.levels.level import Level, Outer
from distcomp.problems.levels.outers import ExactPenalty


class Appended(Level):
    """Passes the previous outputs on, followed by those of a level that depends on `x` alone."""

    def __init__(self, level: Level) -> None:
        self.level, self.name, self.source = level, level.name, level.source
        self.has_vjp, self.has_jvp, self.has_hvp = level.has_vjp, level.has_jvp, level.has_hvp
        self.takes_device_rows = level.takes_device_rows

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        return np.concatenate([u, self.level.value(x, NO_INPUT, batch)])

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Jacobian:
        own = self.level.jacobian(x, NO_INPUT, batch)
        return joined([[(u.size, x.size), identity(u.size)], [own, (own.shape[0], u.size)]])

    def vjp(self, x: Vector, u: Vector, batch: Batch, cotangents: Matrix) -> Matrix:
        own = self.level.vjp(x, NO_INPUT, batch, cotangents[:, u.size :])
        return np.hstack([own, cotangents[:, : u.size]])

    def jvp(self, x: Vector, u: Vector, batch: Batch, tangents: Matrix) -> Matrix:
        own = self.level.jvp(x, NO_INPUT, batch, tangents[:, : x.size])
        return np.hstack([tangents[:, x.size :], own])

    def hvp(self, x: Vector, u: Vector, batch: Batch, adjoint: Vector, tangents: Matrix) -> Matrix:
        own = self.level.hvp(x, NO_INPUT, batch, adjoint[u.size :], tangents[:, : x.size])
        return np.hstack([own, np.zeros((len(tangents), u.size))])

    def as_constraint(self) -> Level:
        return self.level


class Kinked(Level):
    """A nonsmooth outer function that constraints follow.

    Step problems hold it exactly, so it adds nothing to the Hessian. Differences of its
    subgradient would add a spike at every kink.
    """

    smooth, has_hvp = False, True

    def __init__(self, outer: Outer) -> None:
        self.outer, self.name = outer, outer.name

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        return self.outer.value(x, u, batch)

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Jacobian:
        return self.outer.jacobian(x, u, batch)

    def hvp(self, x: Vector, u: Vector, batch: Batch, adjoint: Vector, tangents: Matrix) -> Matrix:
        return np.zeros(tangents.shape)

    def as_outer(self) -> Outer:
        return self.outer

    def settings(self) -> tuple[Any, ...]:
        return self.outer.settings()


class Constrained(ExactPenalty):
    """Ends a chain whose first output is the objective and whose others must be at most zero.

    Its value is the objective alone: solvers choose their own penalty on the others.
    """

    constrains = True

    def __init__(self, least: float = -np.inf) -> None:
        super().__init__(0.0)
        self.name, self.least = "constraints", least

    def __call__(self, u: Vector) -> float:
        return float(u[0])

    def multipliers(self, u: Vector) -> Vector:
        return np.append(1.0, np.zeros(u.size - 1))

    def settings(self) -> tuple[float, ...]:
        return ()


def constrained_chain(chain: list[Level], constraints: list[Level]) -> list[Level]:
    if any(not each.smooth for each in chain[:-1]):
        raise InputError("a nonsmooth outer function must come last among the levels")
    if any(each.as_outer() for each in constraints):
        raise InputError("a constraint must be a level of x, not an outer function")
    if not constraints:
        return chain
    outer, appended = chain[-1].as_outer(), map(Appended, constraints)
    if outer is None or outer.smooth:
        return [*chain, *appended, Constrained()]
    return [*chain[:-1], Kinked(outer), *appended, Constrained(outer.least)]


def outer_before_constraints(levels: Sequence[Level]) -> tuple[int, Outer] | None:
    """The position of a nonsmooth outer function that constraints follow, and that function."""
    for position, level in enumerate(levels[:-1]):
        if not level.smooth and (outer := level.as_outer()):
            return position, outer
    return None
