"""Constraints that are means over rows, written as further levels of the chain."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from distcomp.core.arrays import Array, Indices, Matrix, Vector
from distcomp.core.batch import Batch
from distcomp.core.errors import InputError
from distcomp.core.jacobians import Jacobian, identity, joined
from distcomp.core.snapshot import NO_INPUT, Snapshot
from distcomp.problems.levels.level import Level, Outer
from distcomp.problems.levels.outers import ExactPenalty


class Appended(Level):
    """Passes the previous outputs on, followed by those of a level that depends on `x` alone.

    An equation's outputs come twice, the second time negated, as each must be at most zero.
    """

    def __init__(self, level: Level, is_equation: bool = False) -> None:
        self.level, self.name, self.source = level, level.name, level.source
        self.has_vjp, self.has_jvp, self.has_hvp = level.has_vjp, level.has_jvp, level.has_hvp
        self.takes_device_rows, self.is_equation = level.takes_device_rows, is_equation

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        return np.concatenate([u, *self._signed(self.level.value(x, NO_INPUT, batch))])

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Jacobian:
        return self.joined(x, u, self.level.jacobian(x, NO_INPUT, batch))

    def joined(self, x: Vector, u: Vector, own: Jacobian) -> Jacobian:
        below = [[each, (own.shape[0], u.size)] for each in self._signed(own)]
        return joined([[(u.size, x.size), identity(u.size)], *below])

    def vjp(self, x: Vector, u: Vector, batch: Batch, cotangents: Matrix) -> Matrix:
        own = self.level.vjp(x, NO_INPUT, batch, self._net(cotangents[:, u.size :]))
        return np.hstack([own, cotangents[:, : u.size]])

    def jvp(self, x: Vector, u: Vector, batch: Batch, tangents: Matrix) -> Matrix:
        own = self.level.jvp(x, NO_INPUT, batch, tangents[:, : x.size])
        return np.hstack([tangents[:, x.size :], *self._signed(own)])

    def hvp(self, x: Vector, u: Vector, batch: Batch, adjoint: Vector, tangents: Matrix) -> Matrix:
        net = self._net(adjoint[u.size :])
        own = self.level.hvp(x, NO_INPUT, batch, net, tangents[:, : x.size])
        return np.hstack([own, np.zeros((len(tangents), u.size))])

    def _signed(self, own: Array) -> list[Array]:
        return [own, -own] if self.is_equation else [own]

    def _net(self, multiples: Array) -> Array:
        return np.subtract(*np.split(multiples, 2, axis=-1)) if self.is_equation else multiples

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


def constrained_chain(
    chain: list[Level], constraints: list[Level], equalities: list[Level]
) -> list[Level]:
    if any(not each.smooth for each in chain[:-1]):
        raise InputError("a nonsmooth outer function must come last among the levels")
    appended = [*map(Appended, constraints), *(Appended(each, True) for each in equalities)]
    if any(each.level.as_outer() for each in appended):
        raise InputError("a constraint must be a level of x, not an outer function")
    if not appended:
        return chain
    outer = chain[-1].as_outer()
    if outer is None or outer.smooth:
        return [*chain, *appended, Constrained()]
    return [*chain[:-1], Kinked(outer), *appended, Constrained(outer.least)]


def sides_of_equations(levels: Sequence[Level], at: Snapshot) -> Indices:
    """Two rows, with the places among the constraints of each equation's two sides."""
    places = [
        np.arange(linear.u.size - 1, linear.value.size - 1).reshape(2, -1)
        for level, linear in zip(levels, at.levels, strict=True)
        if level.is_equation
    ]
    return np.hstack([np.zeros((2, 0), np.int64), *places])


def stated_multipliers(levels: Sequence[Level], at: Snapshot, multipliers: Vector) -> Vector:
    """One for each inequality, and then one of either sign for each equation."""
    above, below = sides_of_equations(levels, at)
    return np.append(
        np.delete(multipliers, [*above, *below]), multipliers[above] - multipliers[below]
    )


def outer_before_constraints(levels: Sequence[Level]) -> tuple[int, Outer] | None:
    """The position of a nonsmooth outer function that constraints follow, and that function."""
    for position, level in enumerate(levels[:-1]):
        if not level.smooth and (outer := level.as_outer()):
            return position, outer
    return None
