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
from distcomp.objectives.envelope import BandSnapshot, DualSums, EnvelopeProblem
from distcomp.objectives.mandate.goal import Multipliers

# Rows with more than this share of their entries stored are quicker to treat as dense.
DENSE = 0.03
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
        problem: EnvelopeProblem,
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
        linear, band = problem.linear, at.band
        self.features = linear.centring.of_features(rows.arrays[0].astype(np.float64, copy=False))
        self.linear, self.targets = linear.without_centres(), linear.targets(rows)
        self.scores = self.linear.scores(self.features, at.x)
        self.slopes = linear.loss.row_function(self.scores, self.targets)[1]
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
        self.largest = np.append(problem.ranges(at).column_sizes, 1.0)[: at.x.size]
        self.sizes = self.column_sizes = self._sizes()
        slope = math.sqrt(self.sampled @ self.slopes**2 / self.sampled.sum()) or 1.0
        self.unit = self._unit(slope)
        if linear.loss.is_linear:
            # An asset with small returns still moves by no more than the portfolio's own size.
            self.sizes = np.maximum(self.sizes, self.unit / max(np.abs(at.x).sum(), self.holding))
        self.loss_unit, self.scale = slope * self.unit, self.multiple * slope * self.unit
        self.free: Indices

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

    @cached_property
    def steps(self) -> Vector:
        """What a unit of each variable that moves is in `x`."""
        return self.unit / self.sizes[self.free]

    def scaled_rows(self, multiples: Vector) -> Array:
        """Multiples of the rows, in the variables that move."""
        width = self.features.shape[1]
        columns = self.free[self.free < width]
        features = self.features if len(columns) == width else self.features[:, columns]
        rows = self.linear.scaled_rows(features, multiples, np.float64)
        if is_sparse(rows) and rows.nnz < DENSE * math.prod(rows.shape):
            return rows @ sparse.diags_array(self.steps)
        return (rows.toarray() if is_sparse(rows) else rows) * self.steps

    def losses_at(self, x: Vector) -> Vector:
        scores = self.linear.scores(self.features, x)
        losses: Vector = np.nan_to_num(self.linear.loss.row_function(scores, self.targets)[0])
        return losses

    @cached_property
    def rows(self) -> Array:
        """The gradients of the rows' excesses over the threshold."""
        rows = self.scaled_rows(self.slopes / self.loss_unit)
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
        if self.linear.loss.is_linear:
            return ridge
        root = self.scaled_rows(np.sqrt(self.curvatures / self.scale))
        gram = root.T @ root
        return np.pad(gram.toarray() if is_sparse(gram) else gram, (0, self.extra)) + np.diag(ridge)

    @cached_property
    def curvatures(self) -> Vector:
        """Each row's part in the Lagrangian's Hessian, unless that would make it curve down."""
        ratios, band = self.ratios.copy(), self.at.band
        _, here, there = np.intersect1d(band.places, self.known.places, True, return_indices=True)
        ratios[here] = self.known.ratios[there]
        mass = self.sampled @ ratios
        ratios = ratios - mass if self.risk.about_mean else ratios / mass if mass else ratios + 1
        weights = self.sampled * (self.risk.mean_weight + self.risk.aversion * ratios)
        curvatures = self.linear.loss.curvature(self.scores, self.targets)
        bounds = self.linear.loss.curvature_bound(self.scores, self.targets)
        parts: Vector = weights * (curvatures + self.damping * (bounds - curvatures))
        return np.maximum(parts, 0.0)

    def sums(self, weights: Vector, duals: Vector) -> DualSums:
        """Over the band's rows."""
        entropy = special.rel_entr(duals, weights).sum() if self.has_z else 0.0
        gradient = self.linear.combine(self.features, duals * self.slopes)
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
        sizes = np.sqrt(self.linear.squares(self.features, counted / self.sampled.sum()))
        sizes = np.where(sizes > 0, sizes, self.largest)
        return np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1.0)

    def scale_at(self, x: Vector) -> float:
        """The size of the objective's usual terms. An outlier must not pass for that."""
        if not self.linear.loss.is_linear:
            return self.scale
        rows = self.features[:: max(1, len(self.shares) // TYPICAL_ROWS)]
        usual = np.median(np.abs(rows.toarray() if is_sparse(rows) else rows), axis=0)
        return self.multiple * self._held_size(x, np.where(usual > 0, usual, self.column_sizes))

    def _held_size(self, x: Vector, sizes: Vector) -> float:
        return float(max(sizes @ np.abs(x), sizes.min() * self.holding))

    def _unit(self, slope: float) -> float:
        if self.linear.loss.is_linear:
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
