"""Convex outer functions. Each is a last level whose structure the step solvers can use."""

from abc import abstractmethod

import numpy as np

from distcomp import checks
from distcomp.arrays import Matrix, Rows, Vector
from distcomp.levels import Outer

__all__ = ["exact_penalty", "huber", "l1_norm", "l2_norm", "max_norm", "maximum", "squared"]


class Support(Outer):
    """The largest `y.u` over a convex set of multipliers `y`, less `|y|^2 / 2` if smooth."""

    smooth = False

    @abstractmethod
    def multipliers(self, u: Vector) -> Vector:
        """A maximising `y`, which is a subgradient at `u`."""

    def __call__(self, u: Vector) -> float:
        y = self.multipliers(u)
        return float(y @ (u - y / 2 if self.smooth else u))

    def value(self, x: Vector, u: Vector, rows: Rows) -> Vector:
        return np.array([self(u)])

    def jacobian(self, x: Vector, u: Vector, rows: Rows) -> Matrix:
        return np.concatenate([np.zeros(x.size), self.multipliers(u)])[None]


class Entrywise(Support):
    """Each multiplier is at most `limit` in size."""

    least = 0.0

    def __init__(self, name: str, limit: float, smooth: bool) -> None:
        self.name, self.limit, self.smooth = name, limit, smooth

    def bounds(self, outputs: int) -> tuple[Vector, Vector]:
        return np.full(outputs, -self.limit), np.full(outputs, self.limit)

    def multipliers(self, u: Vector) -> Vector:
        lower, upper = self.bounds(u.size)
        return np.clip(u if self.smooth else self.limit * np.sign(u), lower, upper)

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


class EuclideanNorm(Support):
    name, least = "l2 norm", 0.0

    def multipliers(self, u: Vector) -> Vector:
        return u / (float(np.linalg.norm(u)) or 1.0)


class Maximum(Support):
    def __init__(self, absolute: bool) -> None:
        self.name, self.absolute = "max norm" if absolute else "maximum", absolute
        self.least = 0.0 if absolute else -np.inf

    def multipliers(self, u: Vector) -> Vector:
        largest = np.argmax(np.abs(u) if self.absolute else u)
        y = np.zeros(u.size)
        y[largest] = np.sign(u[largest]) if self.absolute else 1.0
        return y

    def settings(self) -> tuple[float, ...]:
        return (self.absolute,)


def squared() -> Outer:
    """`|u|^2 / 2`."""
    return Entrywise("squared norm", np.inf, smooth=True)


def huber(delta: float = 1.0) -> Outer:
    """The sum of `u^2 / 2` where `|u| <= delta`, and of `delta (|u| - delta / 2)` elsewhere."""
    return Entrywise("huber", checks.positive("delta", delta), smooth=True)


def l1_norm() -> Outer:
    """`sum(|u|)`."""
    return Entrywise("l1 norm", 1.0, smooth=False)


def l2_norm() -> Outer:
    """`sqrt(sum(u^2))`."""
    return EuclideanNorm()


def max_norm() -> Outer:
    """`max(|u|)`."""
    return Maximum(absolute=True)


def maximum() -> Outer:
    """`max(u)`."""
    return Maximum(absolute=False)


def exact_penalty(weight: float) -> Outer:
    """`u[0] + weight * sum(max(u[1:], 0))`: an objective, then constraints to keep at most 0."""
    return ExactPenalty(checks.positive("weight", weight))
