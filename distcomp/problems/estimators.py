"""The variance-reduced gradient estimates of the fused objectives, in compiled code.

Numba is imported only once a method asks for one.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from distcomp.core.arrays import Array, Indices, Rows, Vector, is_sparse, row_count, stack_rows
from distcomp.core.batch import Batch
from distcomp.core.snapshot import Linearization
from distcomp.core.updates import PoolLayout
from distcomp.losses.centring import Centring
from distcomp.losses.linear import LinearLoss
from distcomp.risks.measure import RiskMeasure
from distcomp.risks.moments import Moments
from distcomp.runtime.kernels.sums import RowFunction

# The rows of scratch that the two jobs need.
QUANTITIES, AFFINE_QUANTITIES = 5, 3


class CompiledEstimator(Protocol):
    """The estimate of `corrected_gradient` around one snapshot, for one layout of batches."""

    def run_steps(self, loop: Any, first: int, count: int, pool: Rows) -> None:
        """Take `count` steps of a `kernels.epochs.Loop`, on the rows gathered for them."""

    def on_rows(self, rows: Rows, anchor: Vector) -> Callable[[Vector, Indices], Vector] | None:
        """The estimate at a point from some of these rows, if they can be used where they are."""


class RiskEstimator:
    def __init__(
        self, linear: LinearLoss, job: Any, layout: PoolLayout, whole: Batch | None
    ) -> None:
        self.linear, self.job, self.stride, self.whole = linear, job, layout.stride, whole

    @classmethod
    def of(
        cls,
        linear: LinearLoss,
        risk: RiskMeasure,
        of_mean: float,
        moments: Moments,
        layout: PoolLayout,
        whole: Batch | None,
    ) -> "RiskEstimator | None":
        """None if it cannot be compiled. The last level reads any `whole` rows in every step."""
        from distcomp.runtime.kernels import epochs, tiles

        outer = RowFunction(risk.outer, (risk.aversion,), inputs=1)
        functions = linear.loss.row_function, risk.transform(0.0).function, outer
        found = [each for each in map(tiles.compiled, functions) if each is not None]
        if len(found) < len(functions):
            return None
        starts, sizes, shares = list(layout.offsets), list(layout.sizes), np.zeros(0)
        if whole is not None:
            starts, sizes = [*starts, layout.stride], [*sizes, whole.size]
            shares = shares if whole.weights is None else whole.shares
        # Two levels have no batch for the spread, and the last of three has no rows.
        order = [0, 1, 2, 2 + (not risk.has_linear_outer)]
        moments, count = risk.about_mean(moments), layout.stride + (whole.size if whole else 0)
        job = epochs.RiskJob(
            *found[0],
            *found[1],
            *found[2],
            risk.has_linear_outer,
            of_mean,
            float(moments.mean),
            float(moments.spread),
            np.array(moments.mean_gradient),
            moments.gradient - moments.slope * moments.mean_gradient,
            np.array(starts)[order],
            np.array(sizes)[order],
            np.array(shares),
            np.zeros((2, QUANTITIES, count)),
            np.zeros(count),
            np.zeros(count),
        )
        return cls(linear, job, layout, whole)

    def run_steps(self, loop: Any, first: int, count: int, pool: Rows) -> None:
        from distcomp.runtime.kernels import epochs

        places = np.arange(count * self.stride).reshape(count, self.stride)
        if self.whole is not None:
            every = np.arange(self.whole.size) + places.size
            pool = stack_rows([pool, self.whole.arrays])
            places = np.hstack([places, np.tile(every, (count, 1))])
        rows = epochs.row_data(self.linear.centring.of_features(pool[0]))
        epochs.risk_epoch(loop, first, places, rows, self._targets(Batch(pool)), self.job)

    def on_rows(self, rows: Rows, anchor: Vector) -> Callable[[Vector, Indices], Vector] | None:
        from distcomp.runtime.kernels import epochs

        features, centring = rows[0], self.linear.centring
        if features.dtype.kind != "f" or not (is_sparse(features) or features.flags.c_contiguous):
            return None
        data, targets = epochs.row_data(features), self._targets(Batch(rows))
        # The rows are not centred, so the exact gradients are taken to their variables and back.
        job, back = self.job, Centring(None if centring.centres is None else -centring.centres)
        job = job._replace(
            mean_gradient=back.of_sums(job.mean_gradient),
            spread_gradient=back.of_sums(job.spread_gradient),
        )

        def estimate(x: Vector, places: Indices) -> Vector:
            gradient, points = np.empty(x.size), map(centring.unscale, (x, anchor))
            epochs.risk_gradient(data, targets, places, *points, job, gradient)
            centred: Vector = centring.of_sums(gradient)
            return centred

        return estimate

    def _targets(self, batch: Batch) -> Vector:
        targets = self.linear.targets(batch)
        return np.zeros(batch.size) if targets is None else np.array(targets)


class AffineEstimator:
    def __init__(
        self, terms: Callable[[Rows], tuple[Array, Array]], job: Any, layout: PoolLayout
    ) -> None:
        self.terms, self.job, self.layout = terms, job, layout

    @classmethod
    def of(
        cls,
        terms: Callable[[Rows], tuple[Array, Array]],
        function: RowFunction,
        targets: Vector,
        at: Linearization,
        layout: PoolLayout,
    ) -> "AffineEstimator | None":
        from distcomp.runtime.kernels import epochs, tiles

        found, work = tiles.compiled(function), np.zeros((AFFINE_QUANTITIES, len(at.value)))
        if found is None:
            return None
        job = epochs.AffineJob(*found, targets, at.value, np.ascontiguousarray(at.jacobian), work)
        return cls(terms, job, layout)

    def run_steps(self, loop: Any, first: int, count: int, pool: Rows) -> None:
        from distcomp.runtime.kernels import epochs

        # The Jacobian is the same everywhere, so only the value's batch changes the estimate.
        left, right = self.terms(pool)
        size, each = self.layout.sizes[0], left.shape[0] // row_count(pool)
        places = np.arange(left.shape[0]).reshape(count, -1)[:, : size * each].copy()
        rows = epochs.row_data(left), epochs.row_data(right)
        epochs.affine_epoch(loop, first, places, *rows, self.job, 1 / size)

    def on_rows(self, rows: Rows, anchor: Vector) -> None:
        return None
