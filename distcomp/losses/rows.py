"""A loss for each row, however it depends on `x`. The risks ask no more of a model than this."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from distcomp.core.arrays import Array, Matrix, Rows, Vector, namespace, to_host
from distcomp.core.batch import Batch
from distcomp.core.tasks import Task
from distcomp.losses.centring import Centring
from distcomp.losses.extents import DataRanges, Extents, Targets
from distcomp.runtime.kernels.sums import CENTRE_ROWS, Sums, Transform

# From a multiple of each row, or several rows of those, to the sums of the gradients, on the host.
Pullback = Callable[[Array], Array]


class RowLosses(ABC):
    centring: Centring = Centring()
    # Whether it has `gradients` and `hvp`, whether it is a user's code, and whether levels may
    # hand it rows on a GPU.
    has_hvp = True
    runs_user_code = takes_device_rows = False
    # The library that differentiates them, and the shapes of the arrays that `x` is made of.
    library: str | None = None
    shapes: tuple[tuple[int, ...], ...] | None = None
    # The precision in which mini-batch steps call them.
    step_type: Any = np.float64
    # For a pass.
    block_bytes = Task.block_bytes

    @abstractmethod
    def linearized(self, batch: Batch, x: Vector) -> tuple[Array, Pullback]:
        """Each row's loss, beside the batch's weights."""

    def values(self, batch: Batch, x: Vector) -> Array:
        return self.linearized(batch, x)[0]

    def traced(self, x: Any, rows: Rows) -> Any:
        """The losses, of that library's own arrays."""
        raise NotImplementedError

    def gradients(self, batch: Batch, x: Vector) -> Matrix:
        """A row for each row. The batch is on the host."""
        raise NotImplementedError

    def hvp(self, batch: Batch, x: Vector, first: Array, second: Array, tangents: Matrix) -> Matrix:
        """Each tangent times the Hessian of a sum of functions of the rows' losses, which have
        these derivatives: the sum of `first` Hessians and `second` outer products of gradients.
        """
        raise NotImplementedError

    def hessian(self, batch: Batch, x: Vector, first: Array, second: Array) -> Matrix:
        products = self.hvp(batch, x, first, second, np.eye(x.size))
        return (products + products.T) / 2

    @property
    def is_linear(self) -> bool:
        """Whether the mean loss is linear in `x`."""
        return False

    @property
    def as_linear(self) -> Any:
        """Itself as a `LinearLoss`, where each loss is a function of linear scores; or None."""
        return None

    def settings(self) -> tuple[Any, ...]:
        """What tells it from others in a checkpoint."""
        return ()

    def refresh(self) -> None:  # noqa: B027
        """As `Level.refresh`."""

    def placed(self, batch: Batch) -> Batch:
        """A block of a pass, with its weights where the losses will be."""
        return batch

    def has_kernel(self, *transforms: Transform) -> bool:
        """On a GPU."""
        return False

    def sums(
        self, batch: Batch, x: Vector, transform: Transform, fused: bool, sizes: bool = False
    ) -> Sums:
        losses, pullback = self.linearized(batch, x)
        centre = centre_of(losses, transform)
        values, factors = transform.function(losses - centre, None)
        multiples = namespace(losses).stack([0.0 * losses + 1.0, factors]) * batch.shares
        value, slope = (np.array([batch.mean(each)]) for each in (values, factors))
        return Sums(losses, centre, value, slope, pullback(multiples), np.zeros(0), np.zeros(0))

    def extents(self, sums: Sums, batch: Batch) -> Extents:
        """Those of a model that has no scores or columns, and so no proofs."""
        return Extents(0.0, 0.0, 1.0, DataRanges(batch.total, np.zeros(0), Targets(0.0, 0.0, 0.0)))


def centre_of(losses: Array, transform: Transform) -> float:
    if transform.centre is not None:
        return transform.centre
    if transform.rate:
        return float(losses.max())
    first = to_host(losses[:CENTRE_ROWS])
    return float(first[np.argmin(np.abs(first))])
