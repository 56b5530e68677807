"""What the tasks of all models with a linear loss share."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from distcomp.arrays import Array, Rows, Vector, namespace, row_count
from distcomp.data.source import Source
from distcomp.kernels.linear import LinearLoss, as_double
from distcomp.kernels.losses import NEGATED, loss_and_slope, loss_bend
from distcomp.tasks import MeanTask

# Smaller data is done in array code sooner than Numba is imported.
FUSED_BYTES = 48 << 20


def worth_fusing(source: Source) -> bool:
    return source.n_rows * source.row_bytes >= FUSED_BYTES


class RowTerms(NamedTuple):
    """Each row's target, loss, the loss's two derivatives, and a bound on the second."""

    targets: Array
    values: Array
    slopes: Array
    bends: Array
    bend_bounds: Array


@dataclass(frozen=True)
class GramTask(MeanTask):
    """The means of a Hessian's terms: a weighted Gram matrix, its size, and any further sums.

    Without `full`, the matrix is its diagonal.
    """

    loss: LinearLoss
    x: Vector
    full: bool

    @property
    def block_bytes(self) -> int:  # type: ignore[override]
        """Small enough to stay in cache, unless merging the results would then cost more."""
        return max(1 << 20, 16 * self.x.size**2 if self.full else 256 * self.x.size)

    @abstractmethod
    def weights(self, rows: Rows, terms: RowTerms) -> tuple[Array, Array, tuple[Any, ...]]:
        """Each row's weight, a positive bound on it, and further sums over the rows."""

    def means(self, rows: Rows) -> tuple[Any, ...]:
        loss, features = self.loss, as_double(rows[0])
        if loss.centres is not None:
            # Squares are where a large mean costs digits, so the rows themselves are centred.
            plain = replace(self, loss=replace(loss, centres=None))
            return plain.means((loss.centred(features), *rows[1:]))
        scores, targets = loss.scores(features, self.x), loss.targets(rows)
        terms = RowTerms(
            targets,
            *loss_and_slope(loss.kind, scores, targets),
            *loss_bend(loss.kind, scores, targets),
        )
        weights, bounds, extras = self.weights((features, *rows[1:]), terms)
        if not self.full:
            matrix, sizes = loss.squares(features, namespace(features).stack([weights, bounds]))
        else:
            matrix = loss.gram(features, weights)
            sizes = matrix.diagonal() if loss.kind == NEGATED else loss.squares(features, bounds)
        return tuple(each / row_count(rows) for each in (matrix, sizes, *extras))
