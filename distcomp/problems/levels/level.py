"""One level of a problem: a mean over rows that sees `x` and the previous level's output."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np

from distcomp.core.arrays import Matrix, Rows, Vector
from distcomp.core.batch import Batch
from distcomp.core.jacobians import Jacobian
from distcomp.core.snapshot import Linearization, Snapshot
from distcomp.core.source import Source
from distcomp.geometry import Kernel
from distcomp.problems.penalties.regularizer import Built


class Level(ABC):
    """Both oracles return the weighted mean over a batch: `NO_ROWS` for a level with no source.

    The rest tells solvers of structure that they can use.
    """

    name: str
    source: Source | None = None
    smooth: bool = True
    # Whether a worker's copy of its code could differ from the driver's.
    runs_user_code: bool = False
    # Whether that code takes the mean over a batch itself, and so may take something else.
    takes_own_mean = False
    # The library that differentiates it.
    library: str | None = None
    # Which products it finds without forming its Jacobian.
    has_vjp = has_jvp = has_hvp = False
    # Whether its oracles take batches on a GPU. They return host arrays all the same.
    takes_device_rows = False
    # For a last level: the Bregman kernel relative to which it is 1-smooth in its input.
    kernel: Kernel | None = None
    # Whether it appends constraints that must be zero.
    is_equation = False

    @abstractmethod
    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector: ...

    @abstractmethod
    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Jacobian:
        """One row for each output; the columns for `x`, then those for `u`. Dense, or CSR."""

    def linearize(self, x: Vector, u: Vector, batch: Batch) -> Linearization:
        return Linearization(x, u, self.value(x, u, batch), self.jacobian(x, u, batch))

    # Products with the Jacobian, whose columns are the inputs: `x` and then `u`. Each row of
    # `cotangents` or `tangents` gives a row of the result. A level that overrides one says so.

    def vjp(self, x: Vector, u: Vector, batch: Batch, cotangents: Matrix) -> Matrix:
        products: Matrix = cotangents @ self.jacobian(x, u, batch)
        return products

    def jvp(self, x: Vector, u: Vector, batch: Batch, tangents: Matrix) -> Matrix:
        products: Matrix = (self.jacobian(x, u, batch) @ tangents.T).T
        return products

    def hvp(self, x: Vector, u: Vector, batch: Batch, adjoint: Vector, tangents: Matrix) -> Matrix:
        """With the Hessian of `adjoint . value` in the inputs."""
        raise NotImplementedError

    def traced(self, point: Any, cut: int, rows: Rows) -> Any:
        """The value, of that library's own arrays. `u` begins at `cut`."""
        raise NotImplementedError

    def as_outer(self) -> "Outer | None":
        return None

    def as_constraint(self) -> "Level | None":
        """The constraint whose outputs this level appends to its input, if that is what it does."""
        return None

    def step_limit(self, at: Snapshot, step: Vector) -> float:
        """For a last level: the share of `step` that keeps well inside its domain."""
        return 1.0

    def refresh(self) -> None:  # noqa: B027
        """Called as each solve begins: forget what was compiled from a user's code."""

    def pieces(self, batch: Batch) -> int:
        """Into how many parts its oracles cut a batch."""
        return 1

    def placed(self, batch: Batch) -> Batch:
        return batch if self.takes_device_rows else batch.on_host()

    def settings(self) -> tuple[Any, ...]:
        """Parameters that a few rows' answers could hide. Checkpoints keep them in this order."""
        return ()

    def state_without_rows(self) -> dict[str, Any]:
        return {**vars(self), "source": None}


class OuterBuilder(Protocol[Built]):
    """A step solver's own form of each set of multipliers."""

    def box(self, lower: Vector, upper: Vector, smooth: bool) -> Built: ...

    def unit_ball(self) -> Built: ...

    def simplex(self, signed: bool) -> Built:
        """The unit simplex, or if `signed`, the unit ball of the l1 norm."""

    def beside(self, first: "Outer", inputs: int, second: "Outer") -> Built:
        """The set of `first` for so many inputs, and that of `second` for the others."""


class Outer(Level):
    """A convex function of the previous output alone, whose structure step solvers can use.

    It is the largest `y.u` over a convex set of multipliers `y`, less `|y|^2 / 2` if it is smooth.
    """

    smooth = False
    # No value lies below `least`, and no multiplier is larger than `limit`.
    least, limit = -np.inf, 1.0
    # Whether its inputs after the first are constraints, which must be at most zero.
    constrains = False

    @abstractmethod
    def multipliers(self, u: Vector) -> Vector:
        """A maximising `y`, which is a subgradient at `u`."""

    @abstractmethod
    def describe(self, builder: OuterBuilder[Built], inputs: int) -> Built:
        """The set of multipliers, in the builder's form."""

    @abstractmethod
    def nearest_multipliers(self, y: Vector) -> Vector:
        """A point of the set that is near a `y` which is nearly in it."""

    def __call__(self, u: Vector) -> float:
        return self.dual_value(self.multipliers(u), u)

    def dual_value(self, y: Vector, u: Vector) -> float:
        return float(y @ (u - y / 2 if self.smooth else u))

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        return np.array([self(u)])

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Matrix:
        return np.concatenate([np.zeros(x.size), self.multipliers(u)])[None]

    def as_outer(self) -> "Outer":
        return self
