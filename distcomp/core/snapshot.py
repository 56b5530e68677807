"""What passes over the rows tell about a point, and the chain rule that joins its levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distcomp.core.arrays import Matrix, Vector

# What the first level sees as the previous output.
NO_INPUT: Vector = np.zeros(0)


@dataclass(frozen=True, slots=True)
class Linearization:
    """A level's value and Jacobian, exact or estimated, at the input `(x, u)`."""

    x: Vector
    u: Vector
    value: Vector
    jacobian: Matrix


@dataclass(frozen=True)
class Snapshot:
    """Everything that one exact pass tells about the point `x`."""

    x: Vector
    # With the regulariser.
    objective: float
    # Without the regulariser; a subgradient where the outer function is not smooth.
    gradient: Vector
    levels: list[Linearization]
    # The largest constraint value, or 0.
    violation: float = 0.0

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.objective + self.violation + self.gradient.sum()))

    def inner(self) -> tuple[Vector, Matrix]:
        """The input of the last level, and its Jacobian in `x`."""
        return self.levels[-1].u, chain_jacobian([each.jacobian for each in self.levels[:-1]])

    def outer_slopes(self) -> Vector:
        """The last level's gradient in its input."""
        return self.levels[-1].jacobian[0, self.x.size :]


class HessianRequest(NamedTuple):
    # Where given, the Hessian is that of their product with the last level's input.
    multipliers: Vector | None = None
    # The rows of each source to use, or None for all.
    sample: int | None = None
    # False where the diagonal will do.
    full: bool = True


@dataclass(frozen=True)
class Hessian:
    """An estimate of the Hessian."""

    # A vector where only the diagonal was asked for.
    matrix: Matrix
    # The size of the terms that were summed into each diagonal entry.
    diagonal: Vector
    # False where the sample is seen to have missed rows that matter.
    representative: bool = True


def chain_gradient(jacobians: Sequence[Matrix]) -> Vector:
    """The gradient in `x` of the last output."""
    dimension = jacobians[0].shape[1]
    row = jacobians[-1][0]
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
