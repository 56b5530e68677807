"""SCVRG's correction of a tracked gradient, by the same batch's gradient at a snapshot."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from distcomp.core.arrays import Array, Rows, Vector
from distcomp.core.snapshot import Snapshot
from distcomp.runtime.autodiff.tracing import Eager
from distcomp.solver.estimators.tracking import Tracker


class Corrected(Tracker):
    """Its figures end with the snapshot's point, gradient and inputs."""

    def __init__(self, plain: Tracker, at: Snapshot) -> None:
        self._plain = plain
        self.is_traceable, self.least_batch = plain.is_traceable, plain.least_batch
        self.extra = 2 * at.x.size + len(plain.inputs(plain.reset(at, None)))

    def reset(self, at: Snapshot, figures: Vector | None) -> Vector:
        exact = self._plain.reset(at, figures)
        return np.concatenate([exact, at.x, at.gradient, self._plain.inputs(exact)])

    def inputs(self, figures: Vector) -> Vector:
        return np.append(self._plain.inputs(figures[: -self.extra]), figures[-self.extra :])

    def gradient(
        self, loop: Eager, x: Any, inputs: Any, rows: Sequence[Rows]
    ) -> tuple[Array, Array, Array]:
        own, kept = inputs[: -self.extra], inputs[-self.extra :]
        (anchor, exact), fixed = kept[: 2 * x.size].reshape(2, -1), kept[2 * x.size :]
        here, own, seen = self._plain.gradient(loop, x, own, rows)
        there, fixed, _ = self._plain.gradient(loop, anchor, fixed, rows)
        return exact + (here - there), loop.xp.concatenate([own, anchor, exact, fixed]), seen

    def updated(self, figures: Vector, inputs: Vector, seen: Array, share: float) -> Vector:
        own = self._plain.updated(figures[: -self.extra], inputs[: -self.extra], seen, share)
        return np.append(own, inputs[-self.extra :])

    def values(self, seen: Array) -> Vector:
        return self._plain.values(seen)
