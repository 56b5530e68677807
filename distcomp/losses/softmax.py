"""The logistic loss of more than two classes, `log(sum(exp(z))) - z[y]`, with a score for each.

`x` is one linear model after another, in the order of the classes. Where a `LinearLoss` has a
number for each row, such as a score or a slope, this has a line of them for each class.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distcomp.core.arrays import Array, Indices, Matrix, Vector, is_sparse, namespace
from distcomp.core.batch import Batch
from distcomp.losses.centring import Centring
from distcomp.losses.extents import Extents
from distcomp.losses.linear import LinearLoss, as_double
from distcomp.losses.rows import Pullback
from distcomp.losses.softmax_hessian import SoftmaxHessian
from distcomp.runtime.kernels.sums import Sums, Transform


@dataclass(frozen=True, kw_only=True)
class SoftmaxLoss(LinearLoss):
    # In sorted order.
    classes: tuple[Any, ...]
    # The lightest class's share of the rows' weight, where they have been counted.
    least_share: float = 0.0
    # Whether a penalty tells apart weights that differ by the same amount in every class.
    is_penalised: bool = True

    @property
    def scores_per_row(self) -> int:
        return len(self.classes)

    def by_class(self, x: Vector) -> Matrix:
        """A line for each class, for the columns as they are."""
        return np.stack([self.centring.unscale(each) for each in np.split(x, len(self.classes))])

    def scores(self, features: Array, x: Vector) -> Array:
        xp, width = namespace(features), features.shape[1]
        table = xp.asarray(self.by_class(x))
        weights = table[:, :width]
        if is_sparse(features):
            scores = xp.ascontiguousarray((features @ weights.T).T)
        else:
            scores = weights @ features.T
        return scores + table[:, width:] if self.intercept else scores

    def targets(self, batch: Batch) -> Array:
        """The classes' numbers. Text stays on the host, also beside features on a GPU."""
        features, labels = batch.arrays[:2]
        # Without the last class, a label that only rows of weight zero have gets a number too.
        numbers = namespace(labels).asarray(np.array(self.classes[:-1])).searchsorted(labels)
        return namespace(features).asarray(numbers).astype(np.float64)

    def members(self, targets: Array) -> Array:
        """1 where a row is of that line's class, and 0 elsewhere."""
        return 1.0 * (namespace(targets).arange(len(self.classes))[:, None] == targets)

    def of_scores(self, scores: Array, targets: Array) -> tuple[Array, Array]:
        # The other classes are summed apart, so that a small loss keeps its digits.
        members, below = self.members(targets), scores - scores.max(axis=0)
        own = (members * below).sum(axis=0)
        powers = (1 - members) * np.exp(below)
        others = powers.sum(axis=0)
        excess = np.expm1(own) + others
        return np.log1p(excess) - own, (powers - members * others) / (1 + excess)

    def combine(self, features: Array, multiples: Array) -> Array:
        sums = super().combine(features, multiples.reshape(-1, multiples.shape[-1]))
        return sums.reshape(*multiples.shape[:-2], -1)

    def has_kernel(self, *transforms: Transform) -> bool:
        return False

    def compiled_sums(
        self, rows: Batch, x: Vector, transform: Transform, sizes: bool
    ) -> Sums | None:
        if namespace(rows.arrays[0]) is not np or transform.groups > 1:
            return None
        # Importing Numba takes longer than solving a small problem.
        from distcomp.runtime.kernels import softmax

        found = softmax.sums(rows, self.by_class(x), transform, sizes)
        if found is None:
            return None
        return found._replace(gradients=self.centring.of_sums(found.gradients).reshape(-1, x.size))

    def linearized(self, batch: Batch, x: Vector) -> tuple[Array, Pullback]:
        losses, slopes = self.terms(batch, x)

        def pullback(multiples: Array) -> Array:
            lines = multiples[:, None] if getattr(multiples, "ndim", 0) > 1 else multiples
            return self.combine(batch.arrays[0], lines * slopes)

        return losses, pullback

    def gradients(self, batch: Batch, x: Vector) -> Matrix:
        features, scores, targets = self.scored(batch, x)
        rows = self.scaled_rows(features, np.ones(batch.size), np.float64)
        rows = rows.toarray() if is_sparse(rows) else rows
        gradients: Matrix = self.of_scores(scores, targets)[1].T[:, :, None] * rows[:, None]
        return gradients.reshape(batch.size, -1)

    def hessian(self, batch: Batch, x: Vector, first: Array, second: Array) -> Matrix:
        hessian = self.second_derivatives(*self.scored(batch, x), first, second)
        return hessian.matrix(self.free_entries(x))

    def scored(self, batch: Batch, x: Vector) -> tuple[Array, Array, Array]:
        """The centred features, their scores and their targets."""
        features = self.centring.of_features(as_double(batch.arrays[0]))
        return features, self.without_centres().scores(features, x), self.targets(batch)

    def second_derivatives(
        self, features: Array, scores: Array, targets: Array, first: Array, second: Array
    ) -> SoftmaxHessian:
        """Of a sum of functions of the rows' losses, which have these derivatives."""
        chances = probabilities(scores)
        masses = first * chances + second * self.members(targets)
        return SoftmaxHessian(LinearLoss(self.loss, self.intercept), features, chances, masses)

    def free_entries(self, x: Vector) -> Indices:
        """Those of a class's entries that all classes can shift together to no effect."""
        size = x.size // len(self.classes)
        return np.arange(size - self.intercept if self.is_penalised else 0, size)

    def report(self) -> dict[str, Any]:
        return {"classes": list(self.classes)}

    def of_variables(self) -> Centring:
        return ClassCentring(self.centring.centres, softmax=self)

    def scores_reached(self, extents: Extents, mean_loss: float) -> tuple[float, float]:
        """Each class has a row whose loss is at most `margin`, and no other score of that row
        exceeds its own by more. That limits the intercepts' differences, which are all that count.
        """
        margin = mean_loss / self.least_share
        return extents.least_score - margin, extents.greatest_score + margin


@dataclass(frozen=True, kw_only=True)
class ClassCentring(Centring):
    """Of all the points that are as good, the user gets the one whose classes sum to zero."""

    softmax: SoftmaxLoss

    def unscale(self, x: Vector) -> Vector:
        table = self.softmax.by_class(x)
        free = self.softmax.free_entries(x)
        table[:, free] -= table[:, free].mean(axis=0)
        return table.ravel()

    def scale(self, x: Vector) -> Vector:
        models = np.split(x, self.softmax.scores_per_row)
        return np.concatenate([self.softmax.centring.scale(each) for each in models])


def probabilities(scores: Array) -> Array:
    powers = np.exp(scores - scores.max(axis=0))
    return powers / powers.sum(axis=0)
