"""A goal as a chain of levels: the oracles that mini-batches use."""

import math
from typing import Any

import numpy as np

from distcomp.core.arrays import TINY, Array, Matrix, Vector
from distcomp.core.batch import NO_ROWS, Batch
from distcomp.core.snapshot import NO_INPUT, Linearization
from distcomp.core.source import Source
from distcomp.losses.rows import Pullback, RowLosses
from distcomp.problems.levels.constraints import Appended, Constrained
from distcomp.problems.levels.level import Level
from distcomp.problems.levels.outers import Maximum
from distcomp.problems.risk.goal import Goal
from distcomp.problems.risk.snapshot import beside
from distcomp.risks.distribution import InMemory
from distcomp.risks.entropic import Entropic
from distcomp.risks.envelope import Threshold
from distcomp.risks.moments import Moments

# A z below this share of the threshold is 0 but for rounding.
NO_Z = 1e-12


class OfLosses(Level):
    """A level over the rows that sees them through their losses."""

    def __init__(self, row_losses: RowLosses, source: Source, goal: Goal) -> None:
        self.row_losses, self.source, self.has_hvp = row_losses, source, row_losses.has_hvp
        self.runs_user_code = row_losses.runs_user_code
        self.takes_device_rows = row_losses.takes_device_rows
        self.goal = goal

    def placed(self, batch: Batch) -> Batch:
        return self.row_losses.placed(super().placed(batch))

    def refresh(self) -> None:
        self.row_losses.refresh()

    def _linearized(self, x: Vector, batch: Batch) -> tuple[Batch, Array, Pullback]:
        members = self.goal.members
        batch = batch if members is None else members.reweighted(batch)
        return batch, *self.row_losses.linearized(batch, x)

    def _shapes(self, excess: Array) -> dict[int, tuple[Array, Array, Array]]:
        return {k: each.shape(excess, *each.parameters) for k, each in self.goal.smooth.items()}

    def _hvp(self, x: Vector, u: Vector, batch: Batch, weights: Vector, tangents: Matrix) -> Matrix:
        """For the mean of the losses and the mean of each shape, with these weights."""
        batch, losses, pullback = self._linearized(x, batch)
        first, second = weights[0], 0.0 * losses
        for k, (_, slopes, curvatures) in self._shapes(losses - u[0]).items():
            first, second = first + weights[k] * slopes, second + weights[k] * curvatures
        first, second = first * batch.shares, second * batch.shares
        in_x, in_u, mixed = tangents[:, :-1], tangents[:, -1], -pullback(second)
        products = self.row_losses.hvp(batch, x, first, second, in_x) + np.outer(in_u, mixed)
        return np.column_stack([products, in_x @ mixed + in_u * float(second.sum())])


class MeanLoss(OfLosses):
    name = "mean loss"

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        batch, losses, _ = self._linearized(x, batch)
        return np.array([batch.mean(losses)])

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Matrix:
        batch, _, pullback = self._linearized(x, batch)
        gradient: Vector = pullback(batch.shares)
        return gradient[None]

    def hvp(self, x: Vector, u: Vector, batch: Batch, adjoint: Vector, tangents: Matrix) -> Matrix:
        members = self.goal.members
        batch = batch if members is None else members.reweighted(batch)
        return self.row_losses.hvp(batch, x, adjoint[0] * batch.shares, 0.0, tangents)

    def settings(self) -> tuple[Any, ...]:
        return self.row_losses.settings()


class MeanRisk(OfLosses):
    """The outer level of the papers' two-level form, `l + a shape(l - u)`, for linear `outer`s."""

    def __init__(self, row_losses: RowLosses, source: Source, goal: Goal) -> None:
        super().__init__(row_losses, source, goal)
        self.name = " + ".join(each.name for each in goal.terms)
        self.weights = _shape_weights(goal)

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        batch, losses, _ = self._linearized(x, batch)
        return np.array([batch.mean(self.weights[0] * losses + self._summed(losses - u[0], 0))])

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Matrix:
        batch, losses, pullback = self._linearized(x, batch)
        factors, jacobian = self._summed(losses - u[0], 1), np.empty((1, x.size + 1))
        jacobian[0, :-1] = pullback((self.weights[0] + factors) * batch.shares)
        jacobian[0, -1] = -batch.mean(factors)
        return jacobian

    def hvp(self, x: Vector, u: Vector, batch: Batch, adjoint: Vector, tangents: Matrix) -> Matrix:
        return self._hvp(x, u, batch, adjoint[0] * self.weights, tangents)

    def settings(self) -> tuple[Any, ...]:
        return self.goal.settings[0]

    def _summed(self, excess: Array, order: int) -> Array:
        return sum(self.weights[k] * each[order] for k, each in self._shapes(excess).items())


class Spreads(OfLosses):
    """Passes the mean loss on, with the mean shape of the losses around it for each smooth term.

    For a tail it gives the term of the batch, which is no mean over its rows.
    """

    def __init__(self, row_losses: RowLosses, source: Source, goal: Goal) -> None:
        super().__init__(row_losses, source, goal)
        self.name = " + ".join(each.name for each in goal.terms) if goal.tails else "spread"
        if goal.tails:
            # The mean loss's level stands for both in the check of the workers' code.
            self.has_hvp = self.runs_user_code = False

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        batch, losses, _ = self._linearized(x, batch)
        values = np.full(1 + len(self.goal.terms), u[0])
        for k, shape in self._shapes(losses - u[0]).items():
            values[k] = batch.mean(shape[0])
        for k, risk in self.goal.tails.items():
            values[k] = risk.term(InMemory(losses, batch.weights), None)[0]
        return values

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Matrix:
        batch, losses, pullback = self._linearized(x, batch)
        jacobian = np.zeros((1 + len(self.goal.terms), x.size + 1))
        jacobian[0, -1] = 1.0
        for k, shape in self._shapes(losses - u[0]).items():
            factors = shape[1] * batch.shares
            jacobian[k, :-1], jacobian[k, -1] = pullback(factors), -float(factors.sum())
        for k, risk in self.goal.tails.items():
            threshold = risk.term(InMemory(losses, batch.weights), None)[1]
            jacobian[k, :-1] = pullback(risk.dual_weights(losses, batch.shares, threshold))
        return jacobian

    def hvp(self, x: Vector, u: Vector, batch: Batch, adjoint: Vector, tangents: Matrix) -> Matrix:
        return self._hvp(x, u, batch, np.append(0.0, adjoint[1:]), tangents)

    def settings(self) -> tuple[Any, ...]:
        return self.goal.settings[1]


class Outputs(Level):
    """From the mean loss, the spreads and any rates to a goal's outputs."""

    name = "risk"

    def __init__(self, goal: Goal, constant: float = 0.0) -> None:
        self.goal, self.weights, self.bounds = goal, goal.weights.copy(), goal.bounds - constant
        self.weights[:, 0] = goal.weights @ goal.means

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        return self.linearize(x, u, batch).value

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Matrix:
        return np.asarray(self.linearize(x, u, batch).jacobian)

    def linearize(self, x: Vector, u: Vector, batch: Batch) -> Linearization:
        count = self.weights.shape[1]
        terms, slopes = u[:count].copy(), np.ones(count)
        for k, each in self.goal.smooth.items():
            terms[k], slopes[k], _ = each.outer_at(u[k])
        values = self.weights @ terms - self.bounds
        jacobian = np.zeros((len(values), x.size + u.size))
        jacobian[:, x.size : x.size + count] = self.weights * slopes
        if u.size > count:
            passed = np.eye(u.size - count, x.size + u.size, x.size + count)
            values, jacobian = beside(values, u[count:], True), beside(jacobian, passed, True)
        return Linearization(x, u, values, jacobian)

    def settings(self) -> tuple[Any, ...]:
        return self.goal.settings[0]


def _has_two_levels(goal: Goal) -> bool:
    is_linear = all(each.has_linear_outer for each in goal.smooth.values())
    return is_linear and not (goal.tails or goal.is_constrained)


def _shape_weights(goal: Goal) -> Vector:
    """Of the loss and of each shape, in the two-level form."""
    weights: Vector = goal.weights[0] * [1.0, *(each.aversion for each in goal.smooth.values())]
    weights[0] = goal.weights[0] @ goal.means
    return weights


def chain(row_losses: RowLosses, source: Source, goal: Goal) -> list[Level]:
    if not goal.terms:
        assert goal.rates is not None
        return [goal.rates, Maximum(absolute=False) if goal.is_minimax else Constrained()]
    mean = MeanLoss(row_losses, source, goal)
    if _has_two_levels(goal):
        return [mean, MeanRisk(row_losses, source, goal)]
    rates = [] if goal.rates is None else [Appended(goal.rates)]
    last = [Constrained()] if goal.is_constrained else []
    return [mean, Spreads(row_losses, source, goal), *rates, Outputs(goal), *last]


def linearized_chain(
    levels: list[Level],
    goal: Goal,
    x: Vector,
    moments: list[Moments],
    terms: tuple[Vector, Matrix],
    rates: Linearization | None,
) -> list[Linearization]:
    """What those levels give over the rows that have these moments, terms and rates."""
    if not goal.terms:
        assert rates is not None
        return [rates, levels[-1].linearize(x, rates.value, NO_ROWS)]
    values, jacobian = terms[0].copy(), np.column_stack([terms[1], np.zeros(len(terms[0]))])
    for (k, risk), own in zip(goal.smooth.items(), moments, strict=True):
        own = risk.about_mean(own)
        values[k], jacobian[k, :-1], jacobian[k, -1] = own.spread, own.gradient, -own.slope
    found = [Linearization(x, NO_INPUT, terms[0][:1], terms[1][:1])]
    if _has_two_levels(goal):
        weights = _shape_weights(goal)[None]
        return [*found, Linearization(x, found[0].value, weights @ values, weights @ jacobian)]
    jacobian[0, :-1], jacobian[0, -1] = 0.0, 1.0
    found.append(Linearization(x, found[0].value, values, jacobian))
    for level in levels[2:]:
        u = found[-1].value
        if level.as_constraint() and rates is not None:
            jacobian = Appended(level).joined(x, u, rates.jacobian)
            found.append(Linearization(x, u, np.append(u, rates.value), jacobian))
        else:
            found.append(level.linearize(x, u, NO_ROWS))
    return found


def at_fixed_z(
    row_losses: RowLosses, source: Source, goal: Goal, threshold: Threshold
) -> list[Level]:
    """For EVaR alone: a smooth chain that lies above it, and touches it where `z` is not 0."""
    (risk,), (of_mean, weight), z = goal.tails.values(), goal.weights[0], threshold.smoothing
    # Where all losses tie, as at a start of 0, only a smoother problem can move on.
    if not z > max(NO_Z * abs(threshold.loss), math.sqrt(TINY)):
        z = abs(threshold.loss) or 1.0
    smooth = Goal((Entropic(1 / z),), np.array([[of_mean, weight]]))
    constant = weight * z * (risk.entropy_limit or 0.0)
    return [*chain(row_losses, source, smooth)[:-1], Outputs(smooth, constant)]
