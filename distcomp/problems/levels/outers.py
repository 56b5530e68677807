"""The outer functions behind `distcomp.outers`."""

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.problems.levels.level import Outer, OuterBuilder
from distcomp.problems.penalties.regularizer import Built


class Entrywise(Outer):
    """Each multiplier is at most `limit` in size."""

    least = 0.0

    def __init__(self, name: str, limit: float, smooth: bool) -> None:
        self.name, self.limit, self.smooth = name, limit, smooth

    def bounds(self, outputs: int) -> tuple[Vector, Vector]:
        return np.full(outputs, -self.limit), np.full(outputs, self.limit)

    def multipliers(self, u: Vector) -> Vector:
        lower, upper = self.bounds(u.size)
        return np.clip(u if self.smooth else self.limit * np.sign(u), lower, upper)

    def nearest_multipliers(self, y: Vector) -> Vector:
        return np.clip(y, *self.bounds(y.size))

    def describe(self, builder: OuterBuilder[Built], inputs: int) -> Built:
        return builder.box(*self.bounds(inputs), self.smooth)

    def settings(self) -> tuple[float, ...]:
        return self.limit, self.smooth


class ExactPenalty(Entrywise):
    least = -np.inf

    def __init__(self, weight: float) -> None:
        super().__init__("exact penalty", weight, smooth=False)

    def bounds(self, outputs: int) -> tuple[Vector, Vector]:
        lower, upper = np.zeros(outputs), np.full(outputs, self.limit)
        lower[0] = upper[0] = 1.0
        return lower, upper


class PositiveParts(Entrywise):
    def __init__(self) -> None:
        super().__init__("positive parts", 1.0, smooth=False)

    def bounds(self, outputs: int) -> tuple[Vector, Vector]:
        return np.zeros(outputs), np.ones(outputs)


class EuclideanNorm(Outer):
    name, least = "l2 norm", 0.0

    def multipliers(self, u: Vector) -> Vector:
        return u / (float(np.linalg.norm(u)) or 1.0)

    def nearest_multipliers(self, y: Vector) -> Vector:
        return y / max(float(np.linalg.norm(y)), 1.0)

    def describe(self, builder: OuterBuilder[Built], inputs: int) -> Built:
        return builder.unit_ball()


class Maximum(Outer):
    def __init__(self, absolute: bool) -> None:
        self.name, self.absolute = "max norm" if absolute else "maximum", absolute
        self.least = 0.0 if absolute else -np.inf

    def multipliers(self, u: Vector) -> Vector:
        largest = np.argmax(np.abs(u) if self.absolute else u)
        y = np.zeros(u.size)
        y[largest] = np.sign(u[largest]) if self.absolute else 1.0
        return y

    def nearest_multipliers(self, y: Vector) -> Vector:
        if self.absolute:
            return y / max(float(np.abs(y).sum()), 1.0)
        return np.maximum(y, 0.0) / float(np.maximum(y, 0.0).sum())

    def describe(self, builder: OuterBuilder[Built], inputs: int) -> Built:
        return builder.simplex(signed=self.absolute)

    def settings(self) -> tuple[float, ...]:
        return (self.absolute,)


class WithViolations(Outer):
    """A nonsmooth function of the first `inputs` entries, plus the others' positive parts."""

    def __init__(self, outer: Outer, inputs: int) -> None:
        self.name, self.limit, self.least = outer.name, outer.limit, outer.least
        self.outer, self.inputs, self.violations = outer, inputs, PositiveParts()

    def multipliers(self, u: Vector) -> Vector:
        own, others = np.split(u, [self.inputs])
        return np.append(self.outer.multipliers(own), self.violations.multipliers(others))

    def nearest_multipliers(self, y: Vector) -> Vector:
        own, others = np.split(y, [self.inputs])
        return np.append(
            self.outer.nearest_multipliers(own), self.violations.nearest_multipliers(others)
        )

    def describe(self, builder: OuterBuilder[Built], inputs: int) -> Built:
        return builder.beside(self.outer, self.inputs, self.violations)
