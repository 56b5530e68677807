"""Hinges of sums of other hinges, such as a cap on a CVaR or on turnover.

Such a hinge's dual weight adds to the weights of those in its sum. With their slacks eliminated,
each one adds a term of rank one to the interior-point method's system.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distcomp.core.arrays import Indices, Matrix, Vector


@dataclass(frozen=True)
class Sums:
    """Beside its affine part, a sum has `y.Qy / 2` and multiples of weighted hinges."""

    # The sums' own hinges, and their dual weights at the start.
    places: Indices
    first: Vector
    # A row for each sum, and a column for each hinge.
    multiples: Matrix
    # Each hinge's multiple in the objective.
    in_objective: Vector
    # `Q`, by the number of the sum.
    curvatures: dict[int, Matrix]

    def totals(self, duals: Vector) -> Vector:
        """Each hinge's multiple in the Lagrangian, for these dual weights of the sums."""
        return self.in_objective + duals @ self.multiples

    def quadratic(self, y: Vector) -> tuple[Vector, Matrix]:
        """The quadratic parts, and their gradients."""
        gradients = np.zeros((len(self.places), len(y)))
        for number, matrix in self.curvatures.items():
            gradients[number] = matrix @ y
        return gradients @ y / 2, gradients

    def curvature(self, duals: Vector) -> Matrix | float:
        return sum((duals[number] * matrix for number, matrix in self.curvatures.items()), 0.0)


@dataclass(frozen=True)
class Coupling:
    """The sums' part in a Newton step."""

    sums: Sums
    weights: Vector
    resistance: Vector
    # How each hinge's value rises with its share, and how it falls with its total, once its share
    # has followed.
    by_share: Vector
    by_total: Vector
    # The sums' gradients beyond their affine parts, at fixed dual weights.
    gradients: Matrix

    @cached_property
    def _system(self) -> Matrix:
        sums = self.sums
        own = np.diag((self.resistance / self.weights)[sums.places])
        system: Matrix = (sums.multiples * (self.weights * self.by_total)) @ sums.multiples.T + own
        return system

    def matrix(self, transposed: Callable[[Vector], Vector]) -> Matrix:
        """`transposed` multiplies by the transposed Jacobian of the hinges' excesses."""
        sums = self.sums
        multiples = sums.multiples * (self.weights * self.by_share / self.resistance)
        multiples[np.arange(len(sums.places)), sums.places] = 1.0
        border = np.array([transposed(each) for each in multiples]) + self.gradients
        matrix: Matrix = border.T @ np.linalg.solve(self._system, border)
        return matrix

    def step(self, shares: Vector, y: Vector, values: Vector | float = 0.0) -> Vector:
        """The step of the shares, from what it would be without the sums. It is linear in that, in
        the step `y`, and in the change of the hinges' `values` at fixed shares.
        """
        sums = self.sums
        right = (self.resistance * shares)[sums.places] + self.gradients @ y
        right += sums.multiples @ (self.weights * (values + self.by_share * shares))
        duals = np.linalg.solve(self._system, right)
        shares = shares + self.by_share / self.resistance * (duals @ sums.multiples)
        shares[sums.places] = duals / self.weights[sums.places]
        return shares
