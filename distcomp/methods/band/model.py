"""The objective around a snapshot, from its band: a program of hinges on the band's rows.

Rows outside the band keep their dual weights, and so enter as one linear term. If each row of the
band has its own weight, that gives a relaxation, whose optimum is a lower bound. If it also stands
for the rows that were left out, as it was taken by chance, that gives SVRG's unbiased estimate.
"""

import math
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from distcomp.core.arrays import Array, Indices, Vector, is_sparse
from distcomp.core.batch import Batch
from distcomp.core.errors import InputError
from distcomp.core.tasks import TYPICAL_ROWS
from distcomp.methods.band.rows import Curvature, band_rows
from distcomp.problems.risk.envelope import BandSnapshot, DualSums, EnvelopeOfLosses
from distcomp.problems.risk.mandate.goal import Multipliers

# A mean return is often this share of the returns' size, and it is what an l2 penalty resists.
RIDGE_SHARE = 1e-2
# Each step factors a matrix of this size at most, which takes half a gigabyte.
MOST_VARIABLES = 8000


@dataclass(frozen=True)
class KnownDuals:
    """The dual weights of some rows over their own, by their sorted places."""

    places: Indices
    ratios: Vector


class BandModel:
    """The variables are the step, the threshold's step and for EVaR `z`. They are scaled to move a
    score by about `unit`, and the objective by about `scale`.
    """

    def __init__(
        self,
        problem: EnvelopeOfLosses,
        at: BandSnapshot,
        rows: Batch,
        known: KnownDuals,
        damping: float,
        last: Multipliers | None = None,
    ) -> None:
        """`damping` moves the losses' curvature this share of the way to its bound. `last` are the
        multipliers of a mandate in the step before.
        """
        self.damping, self.goal, self.most_multiplier = damping, problem.local_goal(at), 0.0
        self.problem, self.at, self.known, self.risk = problem, at, known, problem.risk
        self.last = last
        band, self.is_linear = at.band, problem.row_losses.is_linear
        self.band_rows = band_rows(problem, at, rows)
        self.features, self.slopes = self.band_rows.features, self.band_rows.slopes
        # Each row's own weight, and the one with which it also stands for rows that were left out.
        self.shares, self.sampled = band.shares, band.shares / band.chances
        # How many rows each stands for. A complete band may be a sample's.
        whole = problem.source.n_rows / len(self.shares) if band.is_complete else 1.0
        self.counts: Vector = whole / band.chances
        self.excess = band.losses - band.duals.centre
        # Its dual weight in the pass, over its own.
        transform = self.risk.transform(at.selection.threshold)
        self.ratios = transform.function(self.excess, None)[1]
        self.ratios = self.ratios / (band.duals.mass if transform.rate else 1.0)
        sets = problem.regularizer.polyhedron()
        assert sets is not None
        self.sets, self.ridge = sets, problem.regularizer.split_ridge(at.x.size)[0]
        self.has_z = self.risk.entropy_limit is not None
        self.extra = 1 + self.has_z
        if (goal := self.goal) is not None:
            usual = goal.usual_multiplier(
                at.x, float(goal.sizes @ np.abs(at.x) or goal.sizes.max())
            )
            self.most_multiplier = goal.most_multiplier(usual, last)
            expected = (
                0.0 if goal.cap is None else max(usual - goal.of_risk, last.risk if last else 0.0)
            )
            self.risk = replace(
                self.risk, aversion=goal.of_risk + expected or usual, mean_weight=goal.of_return
            )
        self.multiple = self.risk.mean_weight + self.risk.aversion
        self.largest = self.band_rows.largest
        self.sizes = self.column_sizes = self._sizes()
        slope = math.sqrt(self.sampled @ self.slopes**2 / self.sampled.sum()) or 1.0
        self.unit = self._unit(slope)
        if self.is_linear:
            # An asset with small returns still moves by no more than the portfolio's own size.
            self.sizes = np.maximum(self.sizes, self.unit / max(np.abs(at.x).sum(), self.holding))
        self.loss_unit, self.scale = slope * self.unit, self.multiple * slope * self.unit
        self.free: Indices
        if not self.is_linear:
            self.curvature = self._curvature()

    def on(self, free: Indices) -> "BandModel":
        """The model in which only these variables move. Call it before any other use."""
        if len(free) > MOST_VARIABLES:
            raise InputError(
                f"{self.risk.name} risk takes at most {MOST_VARIABLES:,} variables that are not "
                f"zero or on a bound, and this needs {len(free):,}. Add an l1 penalty or bounds, "
                "or use entropic risk or semideviation, which take any number"
            )
        other = copy(self)
        other.free = free
        return other

    def corrected(self, x: Vector) -> "BandModel":
        """The model in which each row's linearised loss is right at `x`."""
        other, move = copy(self), self.slopes * (self.features @ (x - self.at.x))
        other.excess = self.band_rows.losses_at(x) - move - self.at.band.duals.centre
        return other

    @cached_property
    def steps(self) -> Vector:
        """What a unit of each variable that moves is in `x`."""
        return self.unit / self.sizes[self.free]

    @cached_property
    def rows(self) -> Array:
        """The gradients of the rows' excesses over the threshold."""
        rows = self.band_rows.scaled(self.slopes / self.loss_unit, self.free, self.steps)
        last = np.tile([-1.0, 0.0][: self.extra], (rows.shape[0], 1))
        return (
            sparse.hstack([rows, last], format="csr")
            if is_sparse(rows)
            else np.hstack([rows, last])
        )

    @cached_property
    def hessian(self) -> Array:
        """A vector where it is diagonal."""
        ridge = np.append(self.ridge[self.free] * self.steps**2, np.zeros(self.extra)) / self.scale
        if self.is_linear:
            return ridge
        matrix = self.curvature.matrix(self.free, self.steps) / self.scale
        return np.pad(matrix, (0, self.extra)) + np.diag(ridge)

    def _curvature(self) -> Curvature:
        """The Lagrangian's."""
        ratios, band = self.ratios.copy(), self.at.band
        _, here, there = np.intersect1d(band.places, self.known.places, True, return_indices=True)
        ratios[here] = self.known.ratios[there]
        mass = self.sampled @ ratios
        ratios = ratios - mass if self.risk.about_mean else ratios / mass if mass else ratios + 1
        weights = self.sampled * (self.risk.mean_weight + self.risk.aversion * ratios)
        return self.band_rows.curvature(weights, self.damping, self.sizes)

    def sums(self, weights: Vector, duals: Vector) -> DualSums:
        """Over the band's rows."""
        entropy = special.rel_entr(duals, weights).sum() if self.has_z else 0.0
        gradient = self.band_rows.combine(duals * self.slopes)
        return DualSums(float(duals.sum()), float(duals @ self.excess), float(entropy), gradient)

    def rest(self, weights: Vector) -> DualSums:
        """What the band's rows, with these weights, leave of the sums over all rows."""
        if self.at.band.is_complete:
            return DualSums(0.0, 0.0, 0.0, np.zeros(self.at.x.size))
        total = self.problem.dual_sums(self.at.band, self.at.selection)
        return total.plus(self.sums(weights, weights * self.ratios), -1.0)

    def _sizes(self) -> Vector:
        """The root mean square of each column. One that the band misses has its largest size.

        A row where the loss is flat is left out, so that its outliers hide no other row's slope.
        """
        counted = self.sampled * ((self.slopes != 0) | (self.damping > 0))
        sizes = self.band_rows.sizes(counted / self.sampled.sum())
        sizes = np.where(sizes > 0, sizes, self.largest)
        return np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1.0)

    def scale_at(self, x: Vector) -> float:
        """The size of the objective's usual terms. An outlier must not pass for that."""
        if not self.is_linear:
            return self.scale
        rows = self.features[:: max(1, len(self.shares) // TYPICAL_ROWS)]
        usual = np.median(np.abs(rows.toarray() if is_sparse(rows) else rows), axis=0)
        return self.multiple * self._held_size(x, np.where(usual > 0, usual, self.column_sizes))

    def _held_size(self, x: Vector, sizes: Vector) -> float:
        return float(max(sizes @ np.abs(x), sizes.min() * self.holding))

    def _unit(self, slope: float) -> float:
        if self.is_linear:
            return self._held_size(self.at.x, self.column_sizes)
        size = np.average(np.abs(self.at.band.losses), weights=self.sampled)
        return float(size) / slope or 1.0

    @cached_property
    def holding(self) -> float:
        """A size for a portfolio's weights, also where they are 0."""
        sets, ridge = self.sets, self.ridge.max()
        ends = np.abs([sets.lower, sets.upper])
        size = abs(sets.budget or 0.0) or ends.max(where=np.isfinite(ends), initial=0.0) or math.inf
        if ridge and not sets.budget:
            size = min(size, RIDGE_SHARE * self.multiple * np.median(self.column_sizes) / ridge)
        return float(size) if size < math.inf else 1.0
