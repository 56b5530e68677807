"""The Hessian of an objective of the softmax loss, in the forms that a `GramTask` offers."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distcomp.core.arrays import Array, Indices, Matrix, namespace
from distcomp.core.batch import Batch
from distcomp.losses.gram import GramTask, RowTerms
from distcomp.losses.softmax import SoftmaxLoss
from distcomp.losses.softmax_hessian import SoftmaxHessian

# A probability's slope in its own score is at most one over this, and at most one over twice the
# distance of that score from the highest.
FLATTEST = 4.0


class ClassTerms(NamedTuple):
    hessian: SoftmaxHessian
    # A positive bound on the Hessian's `diagonals`.
    bounds: Array
    # What else `GramTask.factors` wants from these rows.
    multiples: list[Array]
    numbers: list[Array]


@dataclass(frozen=True)
class SoftmaxGram(GramTask):
    """A base to put before the task for one score, whose `factors` it uses."""

    linear: SoftmaxLoss

    @property
    def block_bytes(self) -> int:  # type: ignore[override]
        # Beside its result, a byte of the rows is that many times the work.
        return super().block_bytes // (self.linear.scores_per_row if self.full else 1)

    def means(self, batch: Batch) -> tuple[Any, ...]:
        hessian, bounds, multiples, numbers = self._class_terms(batch)
        features, linear = hessian.features, self.linear.without_centres()
        stack = namespace(features).stack
        if not self.full:
            return tuple(linear.squares(features, stack([hessian.diagonals, bounds])))
        found = hessian.matrix(self.linear.free_entries(self.x)), linear.squares(features, bounds)
        if not multiples:
            return found
        vectors = linear.combine(features, stack(multiples))
        return *found, vectors, np.array(list(map(batch.mean, numbers)))

    def root(self, batch: Batch, dtype: Any) -> Array:
        return self._convex_part(batch).root(dtype)

    def products(self, batch: Batch, directions: Matrix) -> Matrix:
        return self._convex_part(batch).times(directions)

    def blend_into(self, matrix: Matrix, batch: Batch, share: float, coupled: Indices) -> None:
        hessian, width = self._convex_part(batch), batch.arrays[0].shape[1]
        if len(coupled) < self.x.size:
            hessian = hessian._replace(features=hessian.features[:, coupled[coupled < width]])
        matrix *= 1 - share
        free = np.flatnonzero(np.isin(coupled, self.linear.free_entries(self.x)))
        hessian.add_to(matrix, share, free)

    def _convex_part(self, batch: Batch) -> SoftmaxHessian:
        hessian = self._class_terms(batch.on_host()).hessian
        return hessian._replace(masses=np.maximum(hessian.masses, 0.0))

    def _class_terms(self, batch: Batch) -> ClassTerms:
        linear, shares = self.linear, batch.shares
        features, scores, targets = linear.scored(batch, self.x)
        losses, slopes = linear.of_scores(scores, targets)
        # For one score, a factor is the objective's slope times the loss's curvature, plus its
        # curvature times the squared slope of the loss. So these two calls give one each.
        zeros = namespace(features).zeros(batch.size)
        ones = zeros + 1
        first = self.factors(batch, RowTerms(targets, losses, zeros, ones, ones))[0] * shares
        second, _, multiples, numbers = self.factors(
            batch, RowTerms(targets, losses, ones, zeros, zeros)
        )
        second = second * shares
        steepest = 1 / np.maximum(FLATTEST, 2 * (scores.max(axis=0) - scores))
        return ClassTerms(
            linear.second_derivatives(features, scores, targets, first, second),
            abs(first) * steepest + abs(second) * slopes * slopes,
            [each * shares * slopes for each in multiples],
            numbers,
        )
