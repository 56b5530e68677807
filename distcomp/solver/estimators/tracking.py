"""Gradients on one mini-batch, with the inner means taken from running estimates.

This is the estimator of Wang, Fang and Liu's SCGD. A batch's own mean or quantile inside the outer
function would bias the gradient, however many steps are taken.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from distcomp.core.arrays import Array, Rows, Vector
from distcomp.core.snapshot import Snapshot
from distcomp.runtime.autodiff.tracing import Eager


class Tracker(ABC):
    """`figures` are the running estimates. A run of steps starts from their `inputs`."""

    # Whether all its functions are JAX's, and whether its gradient is a mean over the batch's rows
    # at inputs that steps leave as they are.
    is_traceable = is_a_mean = False
    # A smaller batch would seldom have a row that counts.
    least_batch = 1

    @abstractmethod
    def reset(self, at: Snapshot, figures: Vector | None) -> Vector:
        """The exact figures, with anything that only steps can learn."""

    def inputs(self, figures: Vector) -> Vector:
        return figures

    @abstractmethod
    def gradient(
        self, loop: Eager, x: Any, inputs: Any, rows: Sequence[Rows]
    ) -> tuple[Array, Array, Array]:
        """Without the regulariser, on a batch of each source. With it come the next inputs, and
        what was seen of the objective.
        """

    @abstractmethod
    def updated(self, figures: Vector, inputs: Vector, seen: Array, share: float) -> Vector:
        """After steps that saw this, and made this share of their schedule."""

    @abstractmethod
    def values(self, seen: Array) -> Vector:
        """The objective without the regulariser, and each cap's excess."""

    def prices(self, figures: Vector) -> Vector:
        """The caps' multipliers."""
        return figures[:0]
