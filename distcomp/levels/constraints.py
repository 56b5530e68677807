"""Constraints that are means over rows, written as further levels of the chain."""

import numpy as np

from distcomp.core.arrays import Matrix, Vector
from distcomp.core.batch import Batch
from distcomp.core.errors import InputError
from distcomp.core.snapshot import NO_INPUT
from distcomp.levels.level import Level
from distcomp.levels.outers import ExactPenalty


class Appended(Level):
    """Passes the previous outputs on, followed by those of a level that depends on `x` alone."""

    def __init__(self, level: Level) -> None:
        self.level, self.name, self.source = level, level.name, level.source

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        return np.concatenate([u, self.level.value(x, NO_INPUT, batch)])

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Matrix:
        own = self.level.jacobian(x, NO_INPUT, batch)
        jacobian = np.zeros((u.size + len(own), x.size + u.size))
        jacobian[: u.size, x.size :] = np.eye(u.size)
        jacobian[u.size :, : x.size] = own
        return jacobian

    def as_constraint(self) -> Level:
        return self.level


class Constrained(ExactPenalty):
    """Ends a chain whose first output is the objective and whose others must be at most zero.

    Its value is the objective alone: solvers choose their own penalty on the others.
    """

    constrains = True

    def __init__(self) -> None:
        super().__init__(0.0)
        self.name = "constraints"

    def __call__(self, u: Vector) -> float:
        return float(u[0])

    def multipliers(self, u: Vector) -> Vector:
        return np.append(1.0, np.zeros(u.size - 1))

    def settings(self) -> tuple[float, ...]:
        return ()


def constrained_chain(chain: list[Level], constraints: list[Level]) -> list[Level]:
    if constraints:
        chain = [*chain, *map(Appended, constraints), Constrained()]
    if any(not each.smooth for each in chain[:-1]):
        raise InputError("a nonsmooth outer function must come last, with no constraints")
    return chain
