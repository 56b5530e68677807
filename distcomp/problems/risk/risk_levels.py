"""A risk measure of the rows' losses as a chain of levels: the oracles that mini-batches use."""

from typing import Any

import numpy as np

from distcomp.core.arrays import Matrix, Vector
from distcomp.core.batch import NO_ROWS, Batch
from distcomp.core.snapshot import NO_INPUT, Linearization
from distcomp.core.source import Source
from distcomp.losses.rows import RowLosses
from distcomp.problems.levels.level import Level
from distcomp.risks.measure import RiskMeasure
from distcomp.risks.moments import Moments


class OfLosses(Level):
    """A level over the rows that sees them through their losses."""

    def __init__(self, row_losses: RowLosses, source: Source) -> None:
        self.row_losses, self.source, self.has_hvp = row_losses, source, row_losses.has_hvp
        self.runs_user_code = row_losses.runs_user_code
        self.takes_device_rows = row_losses.takes_device_rows

    def placed(self, batch: Batch) -> Batch:
        return self.row_losses.placed(super().placed(batch))

    def refresh(self) -> None:
        self.row_losses.refresh()


class MeanLoss(OfLosses):
    name = "mean loss"

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        return np.array([batch.mean(self.row_losses.linearized(batch, x)[0])])

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Matrix:
        gradient: Vector = self.row_losses.linearized(batch, x)[1](batch.shares)
        return gradient[None]

    def hvp(self, x: Vector, u: Vector, batch: Batch, adjoint: Vector, tangents: Matrix) -> Matrix:
        return self.row_losses.hvp(batch, x, adjoint[0] * batch.shares, 0.0, tangents)

    def settings(self) -> tuple[Any, ...]:
        return self.row_losses.settings()


class OfShapes(OfLosses):
    def __init__(self, row_losses: RowLosses, source: Source, risk: RiskMeasure) -> None:
        super().__init__(row_losses, source)
        self.risk = risk

    def _hvp(
        self, x: Vector, u: Vector, batch: Batch, weights: tuple[float, float], tangents: Matrix
    ) -> Matrix:
        """For the mean of the losses and the mean of their shapes, with these weights."""
        losses, pullback = self.row_losses.linearized(batch, x)
        _, slopes, curvatures = self.risk.shape(losses - u[0], *self.risk.parameters)
        first = (weights[0] + weights[1] * slopes) * batch.shares
        second = weights[1] * (curvatures + 0.0 * losses) * batch.shares
        in_x, in_u, mixed = tangents[:, :-1], tangents[:, -1], -pullback(second)
        products = self.row_losses.hvp(batch, x, first, second, in_x) + np.outer(in_u, mixed)
        return np.column_stack([products, in_x @ mixed + in_u * float(second.sum())])


class MeanRisk(OfShapes):
    """The outer level of the papers' two-level form, `l + a shape(l - u)`, for a linear `outer`."""

    def __init__(self, row_losses: RowLosses, source: Source, risk: RiskMeasure) -> None:
        super().__init__(row_losses, source, risk)
        self.name = risk.name

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        losses, _ = self.row_losses.linearized(batch, x)
        shapes = self.risk.shape(losses - u[0], *self.risk.parameters)[0]
        return np.array([batch.mean(self.risk.mean_weight * losses + self.risk.aversion * shapes)])

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Matrix:
        losses, pullback = self.row_losses.linearized(batch, x)
        factors = self.risk.aversion * self.risk.shape(losses - u[0], *self.risk.parameters)[1]
        jacobian = np.empty((1, x.size + 1))
        jacobian[0, :-1] = pullback((self.risk.mean_weight + factors) * batch.shares)
        jacobian[0, -1] = -batch.mean(factors)
        return jacobian

    def hvp(self, x: Vector, u: Vector, batch: Batch, adjoint: Vector, tangents: Matrix) -> Matrix:
        weights = adjoint[0] * self.risk.mean_weight, adjoint[0] * self.risk.aversion
        return self._hvp(x, u, batch, weights, tangents)

    def settings(self) -> tuple[Any, ...]:
        return self.risk.settings()


class Spread(OfShapes):
    """Passes the mean loss on, with the mean shape of the losses around it."""

    name = "spread"

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        losses, _ = self.row_losses.linearized(batch, x)
        shapes = self.risk.shape(losses - u[0], *self.risk.parameters)[0]
        return np.array([u[0], batch.mean(shapes)])

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Matrix:
        losses, pullback = self.row_losses.linearized(batch, x)
        factors = self.risk.shape(losses - u[0], *self.risk.parameters)[1] * batch.shares
        return spread_jacobian(pullback(factors), float(factors.sum()))

    def hvp(self, x: Vector, u: Vector, batch: Batch, adjoint: Vector, tangents: Matrix) -> Matrix:
        return self._hvp(x, u, batch, (0.0, adjoint[1]), tangents)


class Risk(Level):
    name = "risk"

    def __init__(self, risk: RiskMeasure) -> None:
        self.risk, self.root_weight = risk, risk.root_weight

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        return np.array([self.risk.mean_weight * u[0] + self.risk.outer_at(u[1])[0]])

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Matrix:
        jacobian = np.zeros((1, x.size + 2))
        jacobian[0, -2:] = self.risk.mean_weight, self.risk.outer_at(u[1])[1]
        return jacobian

    def settings(self) -> tuple[Any, ...]:
        return self.risk.settings()


def risk_chain(row_losses: RowLosses, source: Source, risk: RiskMeasure) -> list[Level]:
    mean = MeanLoss(row_losses, source)
    if risk.has_linear_outer:
        return [mean, MeanRisk(row_losses, source, risk)]
    return [mean, Spread(row_losses, source, risk), Risk(risk)]


def linearized_chain(risk: RiskMeasure, x: Vector, moments: Moments) -> list[Linearization]:
    """What the levels of `risk_chain` give over the rows that have these moments."""
    moments = risk.about_mean(moments)
    mean, both = np.array([moments.mean]), np.array([moments.mean, moments.spread])
    first = Linearization(x, NO_INPUT, mean, moments.mean_gradient[None])
    if risk.has_linear_outer:
        jacobian = risk.aversion * np.append(moments.gradient, -moments.slope)
        jacobian[:-1] += risk.mean_weight * moments.mean_gradient
        value = risk.mean_weight * mean + risk.aversion * moments.spread
        return [first, Linearization(x, mean, value, jacobian[None])]
    second = Linearization(x, mean, both, spread_jacobian(moments.gradient, moments.slope))
    return [first, second, Risk(risk).linearize(x, both, NO_ROWS)]


def spread_jacobian(gradient: Vector, slope: float) -> Matrix:
    jacobian = np.zeros((2, gradient.size + 1))
    jacobian[0, -1], jacobian[1, :-1], jacobian[1, -1] = 1.0, gradient, -slope
    return jacobian
