"""The pass of an envelope risk: exact sums over all rows, and the band of rows that may matter.

The band is a priority sample (Duffield, Lund and Thorup, "Priority Sampling for Estimation of
Arbitrary Subset Sums"). Rows near the threshold are certain to be in it, and others have a chance.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from distcomp.core.arrays import Indices, Matrix, Vector, to_host
from distcomp.core.batch import Batch, blend
from distcomp.core.tasks import Task
from distcomp.losses.extents import Extents
from distcomp.losses.rows import RowLosses
from distcomp.risks.distribution import InMemory
from distcomp.risks.envelope import Duals, EnvelopeRisk, Summary, Threshold

__all__ = ["BandPass", "BandSums", "Selection", "Threshold"]

# Multiples of the golden ratio, in 64 bits, are spread evenly over any run of places.
GOLDEN, BITS = np.uint64(0x9E3779B97F4A7C15), 64
PRIORITY, IMPORTANCE, PLACE, LOSS, WEIGHT = range(5)


@dataclass(frozen=True)
class Selection:
    """Which rows a pass is to take."""

    threshold: Threshold
    size: int
    # By how much the losses are expected to change in the next step.
    move: float
    # No row's importance is taken to be less, for each unit of its weight. A logarithm.
    floor: float = -np.inf
    seed: int = 1
    # Whether the point is on a central path, where distinct rows never tie, and not on its bounds.
    is_central: bool = False
    # Sorted places of rows that are taken whatever their losses.
    kept: Indices = field(default_factory=lambda: np.zeros(0, np.int64))
    # Where so many rows tie that they would crowd out the rest: the least and greatest loss of
    # each such range, and what is added to its rows' importance.
    ties: Matrix = field(default_factory=lambda: np.zeros((0, 3)))


@dataclass(frozen=True)
class BandSums:
    weight: float
    summary: Summary
    mean_gradient: Vector
    duals: Duals
    extents: Extents
    # A column for each row taken, with the rows named above.
    rows: Matrix
    # The highest priority of a row that was left out, and the least such distance to the threshold.
    cutoff: float
    clearance: float

    @property
    def mean(self) -> float:
        return self.summary.mean

    @property
    def is_complete(self) -> bool:
        return self.clearance == np.inf

    @property
    def places(self) -> Indices:
        return np.array(self.rows[PLACE], np.int64)

    @property
    def losses(self) -> Vector:
        losses: Vector = self.rows[LOSS]
        return losses

    @property
    def shares(self) -> Vector:
        shares: Vector = self.rows[WEIGHT] / self.weight
        return shares

    @property
    def chances(self) -> Vector:
        """With which each row was taken."""
        if self.is_complete:
            return np.ones(len(self.losses))
        chances: Vector = np.exp(np.minimum(self.rows[IMPORTANCE] - self.cutoff, 0.0))
        return chances

    def distribution(self) -> InMemory:
        """An unbiased estimate, which for a complete band is exact."""
        return InMemory(self.losses, self.shares / self.chances)

    def thinned(self, selection: Selection) -> "BandSums":
        surplus = self.rows.shape[1] - selection.size
        if surplus <= 0:
            return self
        priorities = self.rows[PRIORITY]
        order = np.argpartition(priorities, surplus - 1)
        taken = np.zeros(len(order), bool)
        taken[order[surplus:]] = True
        nearest = np.abs(self.losses[~taken] - selection.threshold.loss).min()
        return replace(
            self,
            rows=self.rows.compress(taken, axis=1),
            cutoff=max(self.cutoff, float(priorities[order[surplus - 1]])),
            clearance=min(self.clearance, float(np.nan_to_num(nearest))),
        )


@dataclass(frozen=True)
class BandPass(Task[BandSums]):
    row_losses: RowLosses
    risk: EnvelopeRisk
    x: Vector
    selection: Selection
    fused: bool
    finds_ranges: bool

    @property
    def has_kernel(self) -> bool:
        return self.row_losses.has_kernel(self.risk.transform(self.selection.threshold))

    def compute(self, batch: Batch) -> BandSums:
        transform = self.risk.transform(self.selection.threshold)
        batch = self.row_losses.placed(batch)
        sums = self.row_losses.sums(batch, self.x, transform, self.fused, self.finds_ranges)
        rows = batch.with_arrays(sums.losses).on_host()
        losses, excess = rows.arrays[0], float(sums.values[0])
        if transform.rate:
            # The compiled pass moves its centre as it goes, which holds for the slopes' sums only.
            excess = rows.mean(transform.function(losses - sums.centre, None)[0])
        duals = Duals(float(sums.slopes[0]), excess, sums.centre, sums.gradients[1])
        above = np.maximum(losses - self.selection.threshold.loss, 0.0)
        summary = Summary(
            rows.mean(losses), float(losses.max()), *map(rows.mean, (above > 0, above))
        )
        means = batch.total, summary, sums.gradients[0]
        extents, table = self.row_losses.extents(sums, batch), self._table(rows, batch.places)
        return BandSums(*means, duals, extents, table, -np.inf, np.inf).thinned(self.selection)

    def merge(self, earlier: BandSums, later: BandSums) -> BandSums:
        def mean(first: float | Vector, second: float | Vector) -> Vector:
            blended: Vector = blend(first, earlier.weight, second, later.weight)
            return blended

        centre = max(earlier.duals.centre, later.duals.centre)
        rate = self.risk.transform(self.selection.threshold).rate
        first, second = (each.duals.around(centre, rate) for each in (earlier, later))
        sums = float(mean(first.mass, second.mass)), float(mean(first.excess, second.excess))
        return BandSums(
            earlier.weight + later.weight,
            Summary(
                float(mean(earlier.mean, later.mean)),
                max(earlier.summary.largest, later.summary.largest),
                float(mean(earlier.summary.exceeding, later.summary.exceeding)),
                float(mean(earlier.summary.above, later.summary.above)),
            ),
            mean(earlier.mean_gradient, later.mean_gradient),
            Duals(*sums, centre, mean(first.gradient, second.gradient)),
            earlier.extents.merged(later.extents),
            np.hstack([earlier.rows, later.rows]),
            max(earlier.cutoff, later.cutoff),
            min(earlier.clearance, later.clearance),
        ).thinned(self.selection)

    def _table(self, rows: Batch, places: Indices | range | None) -> Matrix:
        """A row's luck depends on its place alone, so the workers cannot change the band."""
        assert places is not None
        places = np.arange(places.start, places.stop) if isinstance(places, range) else places
        selection, losses = self.selection, rows.arrays[0]
        weights = 1.0 if rows.weights is None else to_host(rows.weights)
        table = np.empty((WEIGHT + 1, rows.size))
        table[PLACE], table[LOSS], table[WEIGHT] = places, losses, weights
        excess = losses - selection.threshold.loss
        importance = self.risk.importance(excess, weights, selection.threshold, selection.move)
        for least, greatest, discount in selection.ties:
            importance[(least <= losses) & (losses <= greatest)] += discount
        np.maximum(importance, selection.floor + np.log(weights), out=table[IMPORTANCE])
        found = np.searchsorted(places, selection.kept).clip(max=rows.size - 1)
        table[IMPORTANCE, found[places[found] == selection.kept]] = np.inf
        luck = (places.view(np.uint64) + np.uint64(selection.seed)) * GOLDEN
        table[PRIORITY] = table[IMPORTANCE] - np.log((luck + 1.0) / 2.0**BITS)
        return table
