"""A risk measure of a linear loss as a chain of levels: the oracles that mini-batches use."""

from typing import Any

import numpy as np

from distcomp.core.arrays import Matrix, Vector
from distcomp.core.batch import NO_ROWS, Batch
from distcomp.core.snapshot import NO_INPUT, Linearization
from distcomp.core.source import Source
from distcomp.levels.level import Level
from distcomp.losses.linear import LinearLoss
from distcomp.risks.measure import RiskMeasure
from distcomp.risks.moments import Moments


class MeanLoss(Level):
    name = "mean loss"

    def __init__(self, linear: LinearLoss, source: Source) -> None:
        self.linear, self.source = linear, source

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        return np.array([batch.mean(self.linear.terms(batch, x)[0])])

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Matrix:
        slopes = self.linear.terms(batch, x)[1] * batch.shares
        gradient: Vector = self.linear.combine(batch.arrays[0], slopes)
        return gradient[None]

    def settings(self) -> tuple[Any, ...]:
        return self.linear.loss.settings()


class MeanRisk(Level):
    """The outer level of the papers' two-level form, `l + a shape(l - u)`, for a linear `outer`."""

    def __init__(self, linear: LinearLoss, source: Source, risk: RiskMeasure) -> None:
        self.linear, self.source, self.risk, self.name = linear, source, risk, risk.name

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        losses, _ = self.linear.terms(batch, x)
        shapes = self.risk.shape(losses - u[0], *self.risk.parameters)[0]
        return np.array([batch.mean(self.risk.mean_weight * losses + self.risk.aversion * shapes)])

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Matrix:
        losses, slopes = self.linear.terms(batch, x)
        factors = self.risk.aversion * self.risk.shape(losses - u[0], *self.risk.parameters)[1]
        jacobian = np.empty((1, x.size + 1))
        jacobian[0, :-1] = self.linear.combine(
            batch.arrays[0], (self.risk.mean_weight + factors) * slopes * batch.shares
        )
        jacobian[0, -1] = -batch.mean(factors)
        return jacobian

    def settings(self) -> tuple[Any, ...]:
        return self.risk.settings()


class Spread(Level):
    """Passes the mean loss on, with the mean shape of the losses around it."""

    name = "spread"

    def __init__(self, linear: LinearLoss, source: Source, risk: RiskMeasure) -> None:
        self.linear, self.source, self.risk = linear, source, risk

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        losses, _ = self.linear.terms(batch, x)
        return np.array(
            [u[0], batch.mean(self.risk.shape(losses - u[0], *self.risk.parameters)[0])]
        )

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Matrix:
        losses, slopes = self.linear.terms(batch, x)
        factors = self.risk.shape(losses - u[0], *self.risk.parameters)[1] * batch.shares
        return spread_jacobian(
            self.linear.combine(batch.arrays[0], factors * slopes), factors.sum()
        )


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


def risk_chain(linear: LinearLoss, source: Source, risk: RiskMeasure) -> list[Level]:
    if risk.has_linear_outer:
        return [MeanLoss(linear, source), MeanRisk(linear, source, risk)]
    return [MeanLoss(linear, source), Spread(linear, source, risk), Risk(risk)]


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
