"""A risk measure of a linear loss as a chain of levels: the oracles that mini-batches use."""

import numpy as np

from distcomp.arrays import Matrix, Rows, Vector
from distcomp.data.source import Source
from distcomp.kernels.linear import LinearLoss
from distcomp.levels import Level
from distcomp.models.measures import Measure


class MeanLoss(Level):
    name = "mean loss"

    def __init__(self, loss: LinearLoss, source: Source) -> None:
        self.loss, self.source = loss, source

    def value(self, x: Vector, u: Vector, rows: Rows) -> Vector:
        values, _ = self.loss.terms(rows, x)
        return np.array([values.sum() / len(values)])

    def jacobian(self, x: Vector, u: Vector, rows: Rows) -> Matrix:
        _, slopes = self.loss.terms(rows, x)
        gradient: Vector = self.loss.combine(rows[0], slopes)
        return gradient[None] / len(slopes)

    def settings(self) -> tuple[float, ...]:
        return (self.loss.kind,)


class MeanVariance(Level):
    """The outer level of the papers' two-level form: `l + a (l - u)^2`."""

    name = "variance"

    def __init__(self, loss: LinearLoss, source: Source, aversion: float) -> None:
        self.loss, self.source, self.aversion = loss, source, aversion

    def value(self, x: Vector, u: Vector, rows: Rows) -> Vector:
        values, _ = self.loss.terms(rows, x)
        excess = values - u[0]
        return np.array([(values.sum() + self.aversion * (excess @ excess)) / len(values)])

    def jacobian(self, x: Vector, u: Vector, rows: Rows) -> Matrix:
        values, slopes = self.loss.terms(rows, x)
        pull = 2 * self.aversion * (values - u[0])
        jacobian = np.empty((1, x.size + 1))
        jacobian[0, :-1] = self.loss.combine(rows[0], (1 + pull) * slopes)
        jacobian[0, -1] = -pull.sum()
        return jacobian / len(values)

    def settings(self) -> tuple[float, ...]:
        return (self.aversion,)


class Spread(Level):
    """Passes the mean loss on, with the mean shape of the losses around it."""

    name = "spread"

    def __init__(self, loss: LinearLoss, source: Source, measure: Measure) -> None:
        self.loss, self.source, self.measure = loss, source, measure

    def value(self, x: Vector, u: Vector, rows: Rows) -> Vector:
        values, _ = self.loss.terms(rows, x)
        return np.array([u[0], self.measure.shape(values - u[0])[0].sum() / len(values)])

    def jacobian(self, x: Vector, u: Vector, rows: Rows) -> Matrix:
        values, slopes = self.loss.terms(rows, x)
        pull = self.measure.shape(values - u[0])[1] / len(values)
        return spread_jacobian(self.loss.combine(rows[0], pull * slopes), -pull.sum())


def spread_jacobian(in_x: Vector, in_mean: float) -> Matrix:
    jacobian = np.zeros((2, in_x.size + 1))
    jacobian[0, -1], jacobian[1, :-1], jacobian[1, -1] = 1.0, in_x, in_mean
    return jacobian


class Risk(Level):
    name = "risk"

    def __init__(self, measure: Measure) -> None:
        self.measure = measure

    def value(self, x: Vector, u: Vector, rows: Rows) -> Vector:
        return np.array([u[0] + self.measure.outer(u[1])[0]])

    def jacobian(self, x: Vector, u: Vector, rows: Rows) -> Matrix:
        jacobian = np.zeros((1, x.size + 2))
        jacobian[0, -2:] = 1.0, self.measure.outer(u[1])[1]
        return jacobian

    def settings(self) -> tuple[float, ...]:
        return self.measure.weighting_kind, self.measure.aversion
