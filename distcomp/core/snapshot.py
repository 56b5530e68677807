"""What passes over the rows tell about a point."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distcomp.core.arrays import Array, Matrix, Vector
from distcomp.core.jacobians import Jacobian, chain_jacobian, dense, is_dense

# What the first level sees as the previous output.
NO_INPUT: Vector = np.zeros(0)


@dataclass(frozen=True, slots=True)
class Linearization:
    """A level's value and Jacobian, exact or estimated, at the input `(x, u)`."""

    x: Vector
    u: Vector
    value: Vector
    jacobian: Jacobian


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

    @property
    def cost_weight(self) -> float:
        """By how much the objective rises with the region's trading costs."""
        return 1.0

    @property
    def column_sizes(self) -> Vector | None:
        """The largest size in each column, where `x` multiplies the rows of one table."""
        return None

    @property
    def constraints(self) -> Vector:
        """Of a problem that has any. Each must be at most zero."""
        return self.levels[-1].u[1:]

    @property
    def constraint_terms(self) -> Vector | float:
        """The size of the terms that each one adds up, where those are known."""
        return np.inf

    def outputs(self) -> tuple[Vector, Array]:
        """The objective without its penalties and then those constraints, with their Jacobian."""
        return self.inner_matrix()

    @property
    def all_dense(self) -> bool:
        return all(is_dense(each.jacobian) for each in self.levels)

    def inner(self) -> tuple[Vector, Matrix]:
        """The input of the last level, and its Jacobian in `x` as a dense matrix."""
        values, matrix = self.inner_matrix()
        return values, dense(matrix)

    def inner_matrix(self) -> tuple[Vector, Array]:
        """The same, but a sparse Jacobian stays sparse."""
        return self.levels[-1].u, chain_jacobian([e.jacobian for e in self.levels[:-1]], form=True)

    def inner_jacobian(self) -> Jacobian:
        """That Jacobian, in the form that the levels give it."""
        return chain_jacobian([each.jacobian for each in self.levels[:-1]])

    def outer_slopes(self) -> Vector:
        """The last level's gradient in its input."""
        slopes: Vector = self.levels[-1].jacobian[0, self.x.size :]
        return slopes


class HessianRequest(NamedTuple):
    # Where given, the Hessian is that of their product with the last level's input.
    multipliers: Vector | None = None
    # The rows of each source to use, or None for all.
    sample: int | None = None
    # False where the diagonal will do.
    full: bool = True
    # For Gauss and Newton's matrix in its place, of a problem that has one.
    gauss_newton: bool = False


@dataclass(frozen=True)
class Hessian:
    """An estimate of the Hessian."""

    # A vector where only the diagonal was asked for.
    matrix: Matrix
    # The size of the terms that were summed into each diagonal entry.
    diagonal: Vector
    # False where the sample is seen to have missed rows that matter.
    representative: bool = True
