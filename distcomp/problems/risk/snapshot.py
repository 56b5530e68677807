"""What a pass tells of a goal's terms, and the outputs that follow from them."""

from dataclasses import dataclass, replace

import numpy as np

from distcomp.core.arrays import TINY, Array, Indices, Matrix, Vector
from distcomp.core.snapshot import Linearization, Snapshot
from distcomp.losses.extents import DataRanges, Extents
from distcomp.problems.risk.tail import Tail
from distcomp.risks.moments import Moments


@dataclass(frozen=True, kw_only=True)
class RiskSnapshot(Snapshot):
    # The mean loss and then each term, with their gradients.
    terms: Vector
    gradients: Matrix
    # Theirs in the objective and in each cap. For a ratio they are Dinkelbach's at this point.
    weights: Matrix
    is_ratio: bool
    # The outputs, and their Jacobian.
    values: Vector
    jacobian: Matrix
    # In the order of the goal's smooth terms, and of its tails.
    moments: list[Moments]
    tails: list[Tail]
    rates: Linearization | None
    extents: Extents
    # As the goal has them, and below what value each such root is smoothed, or 0.
    root_weights: Vector
    smoothings: Vector

    @property
    def cost_weight(self) -> float:
        return float(self.weights[0, 0]) if self.is_ratio else 1.0

    @property
    def ranges(self) -> DataRanges:
        assert self.extents.data is not None
        return self.extents.data

    @property
    def column_sizes(self) -> Vector | None:
        return self.ranges.column_sizes if self.ranges.column_sizes.size else None

    @property
    def constraints(self) -> Vector:
        return self.values[1:]

    @property
    def constraint_terms(self) -> Vector:
        sizes = np.full(len(self.values), np.inf)
        sizes[self.rows] = np.abs(self.weights) @ np.abs(self.terms)
        return sizes[1:]

    def outputs(self) -> tuple[Vector, Matrix]:
        """The chain's own numbers can overflow where these do not."""
        return self.values, self.jacobian

    @property
    def rows(self) -> Indices:
        """The output that each row of the weights gives."""
        return np.append(0, np.arange(1 - len(self.weights), 0) + len(self.values))

    @property
    def shares(self) -> Vector:
        """Of each term's gradient, what its smoothing leaves."""
        return np.divide(
            self.terms, self.smoothings, out=np.ones(len(self.terms)), where=self.smoothings > 0
        )

    def smoothed(self, smoothings: Vector) -> "RiskSnapshot":
        """With each root `t` that has a smoothing `m` replaced by `t^2 / 2m + m / 2`."""
        if not smoothings.any():
            return self
        other, roots = replace(self, smoothings=smoothings), smoothings > 0
        rises = (
            self.weights[:, roots]
            @ ((self.terms - smoothings) ** 2 / (2 * smoothings + TINY))[roots]
        )
        values, jacobian = self.values.copy(), self.jacobian.copy()
        values[self.rows] += rises
        jacobian[self.rows] = self.weights * other.shares @ self.gradients
        objective = self.objective + float(rises[0])
        return replace(
            other, objective=objective, gradient=jacobian[0], values=values, jacobian=jacobian
        )


def as_risk_snapshot(at: Snapshot) -> RiskSnapshot:
    assert isinstance(at, RiskSnapshot)
    return at


def beside(own: Array, rates: Array, has_terms: bool) -> Array:
    """All outputs or their gradients, from those of a goal's rows and of its rates."""
    return np.concatenate([own[:1], rates[1:], own[1:]]) if has_terms else rates
