"""One level of a problem: a mean over rows that sees `x` and the previous level's output."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distcomp.arrays import Matrix, Rows, Vector, to_host
from distcomp.data.source import Source
from distcomp.tasks import MeanTask

# What the first level sees as the previous output.
NO_INPUT: Vector = np.zeros(0)


@dataclass(frozen=True, slots=True)
class Linear:
    """A level's value and Jacobian, exact or estimated, at the input `(x, u)`."""

    x: Vector
    u: Vector
    value: Vector
    jacobian: Matrix


class Level(ABC):
    """Both oracles return the mean over `rows`, which is `()` for a level with no source."""

    name: str
    source: Source | None = None

    @abstractmethod
    def value(self, x: Vector, u: Vector, rows: Rows) -> Vector: ...

    @abstractmethod
    def jacobian(self, x: Vector, u: Vector, rows: Rows) -> Matrix:
        """One row for each output; the columns for `x`, then those for `u`."""

    def settings(self) -> tuple[float, ...]:
        """Parameters that a few rows' answers could hide. Checkpoints keep them in this order."""
        return ()


class Outer(Level):
    """A convex function of the previous output alone, whose structure solvers can use.

    Where it is not smooth, `jacobian` gives a subgradient.
    """

    smooth: bool
    # No value lies below this.
    least = -np.inf


@dataclass(frozen=True)
class Linearize(MeanTask):
    level: Level
    x: Vector
    u: Vector

    def means(self, rows: Rows) -> tuple[Vector, Matrix]:
        rows = tuple(map(to_host, rows))
        return self.level.value(self.x, self.u, rows), self.level.jacobian(self.x, self.u, rows)


def chain_gradient(jacobians: Sequence[Matrix], weights: Vector | None = None) -> Vector:
    """The gradient in `x` of the last output, or of `weights` times the last outputs."""
    dimension = jacobians[0].shape[1]
    row = jacobians[-1][0] if weights is None else weights @ jacobians[-1]
    gradient: Vector = row[:dimension]
    for jacobian in reversed(jacobians[:-1]):
        row = row[dimension:] @ jacobian
        gradient = gradient + row[:dimension]
    return gradient


def chain_jacobian(jacobians: Sequence[Matrix]) -> Matrix:
    """The Jacobian in `x` of the last level's output."""
    total = jacobians[0]
    dimension = total.shape[1]
    for jacobian in jacobians[1:]:
        total = jacobian[:, :dimension] + jacobian[:, dimension:] @ total
    return total
