"""Running estimates of all that a goal's terms take from the other rows.

Given those, the gradient is a mean over rows of a factor times the loss's gradient, and the factor
depends on the row's own loss alone. Steps return their losses, which update the estimates.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from distcomp.core.arrays import TINY, Array, Matrix, Rows, Vector
from distcomp.core.batch import Batch
from distcomp.core.snapshot import Snapshot
from distcomp.problems.risk.goal import Measure
from distcomp.problems.risk.problem import RiskProblem
from distcomp.problems.risk.snapshot import as_risk_snapshot
from distcomp.risks.distribution import InMemory
from distcomp.risks.envelope import EnvelopeRisk
from distcomp.runtime.autodiff.tracing import Eager
from distcomp.solver.estimators.tracking import Tracker

# Each term has these figures: the loss that its factors are measured from, the term's inner mean
# (for an exponential, the loss's unit), the mean factor, and the term's value. The mean loss's
# inner figure is the share of the schedule that is done.
CENTRE, INNER, MEAN_FACTOR, VALUE = range(4)
# The estimates forget at such a pace that they rest on about this many batches.
REMEMBERED = 16
# A batch should have this many rows in each tail. The worst loss is followed as the tail of the
# second number of rows in one.
TAIL_ROWS, RAREST = 4, 1024
# A batch's exponentials are divided by a blend of their own sum and the tracked one. Its own sum
# bounds the gradient but biases it, so its part falls over the first cycle from 1 to this.
LEAST_OWN_PART = 0.02
# A cap's multiplier, in natural units, rises by the first number over a whole schedule while the
# cap is broken by its own size. The second is its part that is proportional to that excess.
INTEGRAL, PROPORTIONAL = 200.0, 4.0
# Steps aim at this share of a cap's size below it, as their estimate of the risk is not exact.
MARGIN = 0.01


class TrackedRisk(Tracker):
    is_a_mean = True

    def __init__(self, problem: RiskProblem) -> None:
        self._losses, self._goal = problem.row_losses, problem.goal
        self.is_traceable = problem.row_losses.library == "jax"
        tails = [1 / (1 - each.confidence) for each in problem.goal.tails.values()]
        self.least_batch = min(RAREST, math.ceil(TAIL_ROWS * max(tails, default=0.0)))

    def reset(self, at: Snapshot, figures: Vector | None) -> Vector:
        at, goal = as_risk_snapshot(at), self._goal
        table = np.zeros((1 + len(goal.terms), 4))
        table[0, CENTRE], table[:, VALUE] = at.terms[0], at.terms
        for (k, risk), own in zip(goal.smooth.items(), at.moments, strict=True):
            rate = risk.transform(0.0).rate
            table[k, :VALUE] = own.centre, 1 / rate if rate else own.spread, own.slope
        for (k, tail_risk), tail in zip(goal.tails.items(), at.tails, strict=True):
            band = tail.band.distribution()
            table[k, :VALUE] = _of_tail(tail_risk, band.losses, band.weights)[:VALUE]
        if figures is None:
            return np.append(table, np.zeros(len(goal.caps)))
        table[0, INNER] = figures[INNER]
        return np.append(table, self._split(figures)[1])

    def inputs(self, figures: Vector) -> Vector:
        """For each column, the multiple of its factor, its centre, and its unit."""
        table, goal = self._split(figures)[0], self._goal
        weights = self._multipliers(figures) @ goal.weights
        for k, term in enumerate(goal.terms, 1):
            if isinstance(term, EnvelopeRisk):
                weights[0] -= weights[k] * term.about_mean * table[k, MEAN_FACTOR]
            elif not _is_exponential(term):
                weights[k] *= term.outer_at(table[k, INNER])[1]
                weights[0] -= weights[k] * table[k, MEAN_FACTOR]
        return np.column_stack([weights, table[:, CENTRE], table[:, INNER]]).ravel()

    def gradient(
        self, loop: Any, x: Any, inputs: Any, rows: Sequence[Rows]
    ) -> tuple[Array, Array, Array]:
        if loop.xp is np:
            losses, pull = self._losses.linearized(Batch(rows[0]), x)
        else:
            losses, pull = loop.linearized(lambda point: self._losses.traced(point, rows[0]), x)
        (of_mean, _, done), *others = inputs.reshape(-1, 3)
        factors = of_mean + loop.xp.zeros_like(losses)
        for term, (weight, centre, unit) in zip(self._goal.terms, others, strict=True):
            factors = factors + weight * _factors(loop, term, losses - centre, unit, done)
        return pull(factors / len(losses)), inputs, losses

    def updated(self, figures: Vector, inputs: Vector, seen: Array, share: float) -> Vector:
        table, multipliers = self._split(figures)
        table = table + min(1.0, len(seen) / REMEMBERED * 2) * (self._table(seen) - table)
        table[0, INNER] = min(1.0, figures[INNER] + share)
        moved = multipliers + INTEGRAL * share * np.clip(self._excess(table), -1.0, 1.0)
        return np.append(table, np.maximum(moved, 0.0))

    def values(self, seen: Array) -> Vector:
        return np.asarray(self._goal.weights @ self._table(seen)[:, VALUE] - self._goal.bounds)

    def prices(self, figures: Vector) -> Vector:
        return self._multipliers(figures)[1:]

    def _split(self, figures: Vector) -> tuple[Matrix, Vector]:
        cut = 4 * (1 + len(self._goal.terms))
        return figures[:cut].reshape(-1, 4), figures[cut:]

    def _table(self, seen: Array) -> Matrix:
        """The figures of these losses."""
        losses = seen.ravel().astype(np.float64)
        mean = float(losses.mean())
        rows = [[mean, 0.0, 0.0, mean]]
        for term in self._goal.terms:
            if isinstance(term, EnvelopeRisk):
                rows.append(_of_tail(term, losses, None))
            elif rate := term.transform(mean).rate:
                top = losses.max()
                value = top + math.log(np.mean(np.exp(rate * (losses - top)))) / rate
                rows.append([value, 1 / rate, 0.0, value])
            else:
                spread, slope, _ = (
                    float(np.mean(k)) for k in term.shape(losses - mean, *term.parameters)
                )
                rows.append([mean, spread, slope, term.outer_at(spread)[0]])
        return np.array(rows)

    def _sizes(self, table: Matrix) -> Vector:
        """Of the objective and of each cap."""
        goal = self._goal
        terms = np.abs(goal.weights) @ np.abs(table[:, VALUE]) + TINY
        return np.where(goal.bounds, np.abs(goal.bounds), terms)

    def _excess(self, table: Matrix) -> Vector:
        goal = self._goal
        excess: Vector = ((goal.weights @ table[:, VALUE] - goal.bounds) / self._sizes(table))[1:]
        return excess + MARGIN

    def _multipliers(self, figures: Vector) -> Vector:
        """Of the objective and of each cap: those of an augmented Lagrangian."""
        table, natural = self._split(figures)
        sizes, excess = self._sizes(table), np.minimum(self._excess(table), 1.0)
        return np.append(
            1.0, np.maximum(natural + PROPORTIONAL * excess, 0.0) * sizes[0] / sizes[1:]
        )


def _is_exponential(term: Measure) -> bool:
    if isinstance(term, EnvelopeRisk):
        return term.entropy_limit is not None
    return bool(term.transform(0.0).rate)


def _of_tail(risk: EnvelopeRisk, losses: Vector, weights: Vector | None) -> list[float]:
    if risk.entropy_limit is not None:
        value, threshold = risk.term(InMemory(losses, weights), None)
        return [threshold.loss, threshold.smoothing, 0.0, value]
    cap = min(risk.cap, RAREST)
    if risk.about_mean:
        centre = float(np.average(losses, weights=weights))
    else:
        centre = float(np.quantile(losses, 1 - 1 / cap, weights=weights, method="inverted_cdf"))
    excess = np.maximum(losses - centre, 0.0)
    mass, above = (cap * np.average(each, weights=weights) for each in (excess > 0, excess))
    return [centre, 0.0, mass, above + (not risk.about_mean) * centre]


def _factors(loop: Eager, term: Measure, excess: Array, unit: Any, done: Any) -> Array:
    xp = loop.xp
    if _is_exponential(term):
        top = xp.maximum(excess.max(), 0.0)
        terms = xp.exp((excess - top) / unit)
        own = LEAST_OWN_PART**done
        return terms / ((1 - own) * xp.exp(-top / unit) + own * terms.mean())
    if isinstance(term, EnvelopeRisk):
        return min(term.cap, RAREST) * (excess >= 0).astype(excess.dtype)
    return loop.ufuncs(term.shape, excess, *term.parameters)[1]
