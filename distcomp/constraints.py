"""Constraints that are means over rows, written as further levels of the chain."""

import numpy as np

from distcomp.arrays import Matrix, Rows, Vector
from distcomp.levels import NO_INPUT, Level, Outer


class Appended(Level):
    """Passes the previous outputs on, followed by those of a level that depends on `x` alone."""

    def __init__(self, level: Level) -> None:
        self.level, self.name, self.source = level, level.name, level.source

    def value(self, x: Vector, u: Vector, rows: Rows) -> Vector:
        return np.concatenate([u, self.level.value(x, NO_INPUT, rows)])

    def jacobian(self, x: Vector, u: Vector, rows: Rows) -> Matrix:
        own = self.level.jacobian(x, NO_INPUT, rows)
        jacobian = np.zeros((u.size + len(own), x.size + u.size))
        jacobian[: u.size, x.size :] = np.eye(u.size)
        jacobian[u.size :, : x.size] = own
        return jacobian


class Constrained(Outer):
    """Ends a chain whose first output is the objective and whose others must be at most zero."""

    name = "constraints"
    smooth = False

    def value(self, x: Vector, u: Vector, rows: Rows) -> Vector:
        return u[:1]

    def jacobian(self, x: Vector, u: Vector, rows: Rows) -> Matrix:
        return np.eye(1, x.size + u.size, x.size)
