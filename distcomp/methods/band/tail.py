"""One tail of a band's model: its rows, their weights, and what they leave of the sums."""

import math
from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy import special

from distcomp.core.arrays import Indices, Vector
from distcomp.core.batch import Batch
from distcomp.methods.band.rows import band_rows
from distcomp.problems.risk.problem import RiskProblem
from distcomp.problems.risk.snapshot import RiskSnapshot
from distcomp.problems.risk.tail import DualSums, term_of
from distcomp.risks.envelope import Threshold


@dataclass(frozen=True)
class KnownDuals:
    """The dual weights of some rows over their own, by their sorted places."""

    places: Indices
    ratios: Vector


NOT_KNOWN = KnownDuals(np.zeros(0, np.int64), np.zeros(0))


class TailModel:
    # Its weight in the Lagrangian, as far as that can be foreseen. The model sets it.
    weight: float

    def __init__(
        self, problem: RiskProblem, at: RiskSnapshot, number: int, rows: Batch, known: KnownDuals
    ) -> None:
        self.column, self.risk = list(problem.goal.tails.items())[number]
        self.tail, self.known = at.tails[number], known
        self.band = band = self.tail.band
        self.rows = band_rows(problem, at, rows)
        # Each row's own weight, and the one with which it also stands for rows that were left out.
        self.shares, self.sampled = band.shares, band.shares / band.chances
        # How many rows each stands for. A complete band may be a sample's.
        members = problem.goal.members
        whole = problem.source.n_rows * (1.0 if members is None else members.share)
        self.counts: Vector = (
            max(whole / len(self.shares), 1.0) if band.is_complete else 1.0
        ) / band.chances
        self.excess = band.losses - band.duals.centre
        # Its dual weight in the pass, over its own.
        transform = self.risk.transform(self.tail.selection.threshold)
        self.ratios = transform.function(self.excess, None)[1]
        self.ratios = self.ratios / (band.duals.mass if transform.rate else 1.0)
        # Its own variables are the threshold's step, and for EVaR `z`.
        self.has_z = self.risk.entropy_limit is not None
        self.extra = 1 + self.has_z

    def corrected(self, x: Vector, move: Vector) -> "TailModel":
        """With each row's linearised loss right at `x`, which is this `move` away."""
        other, change = copy(self), self.rows.slopes * (self.rows.features @ move)
        other.excess = self.rows.losses_at(x) - change - self.band.duals.centre
        return other

    def sums(self, weights: Vector, duals: Vector) -> DualSums:
        """Over the band's rows."""
        entropy = special.rel_entr(duals, weights).sum() if self.has_z else 0.0
        gradient = self.rows.combine(duals * self.rows.slopes)
        return DualSums(float(duals.sum()), float(duals @ self.excess), float(entropy), gradient)

    def weights(self, relaxed: bool) -> Vector:
        return self.shares if relaxed else self.sampled

    def rest(self, relaxed: bool) -> DualSums:
        """What the band's rows leave of the sums over all rows."""
        if self.band.is_complete:
            return DualSums(0.0, 0.0, 0.0, 0 * self.band.mean_gradient)
        weights = self.weights(relaxed)
        return self.tail.dual_sums(self.risk).plus(self.sums(weights, weights * self.ratios), -1.0)

    def dual_sums(self, relaxed: bool, ratios: Vector) -> DualSums:
        """Over all rows, if the band's have these dual weights."""
        weights = self.weights(relaxed)
        return self.rest(relaxed).plus(self.sums(weights, weights * ratios))

    def row_weights(self) -> Vector:
        """The term's derivative in each loss, by the last step's dual weights where it had any."""
        ratios = self.ratios.copy()
        _, here, there = np.intersect1d(self.band.places, self.known.places, True, True)
        ratios[here] = self.known.ratios[there]
        mass = self.sampled @ ratios
        ratios = ratios - mass if self.risk.about_mean else ratios / mass if mass else ratios + 1
        return np.asarray(self.sampled * ratios)

    def threshold_at(self, x: Vector) -> Threshold:
        """That of the term itself, as far as the band tells it."""
        return term_of(self.risk, self.rows.losses_at(x), self.sampled)[1]

    def sizes(self, damping: float) -> Vector:
        """The root mean square of each column.

        A row where the loss is flat is left out, so that its outliers hide no other row's slope.
        """
        counted = self.sampled * ((self.rows.slopes != 0) | (damping > 0))
        return self.rows.sizes(counted / self.sampled.sum())

    @property
    def slope(self) -> float:
        return math.sqrt(self.sampled @ self.rows.slopes**2 / self.sampled.sum())
