"""A running mean of each level's output, for a chain of a user's own levels."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from distcomp.core.arrays import Array, Rows, Vector
from distcomp.core.batch import Batch
from distcomp.core.snapshot import Snapshot
from distcomp.problems.levels.level import Level
from distcomp.problems.problem import Problem
from distcomp.runtime.autodiff.tracing import Eager
from distcomp.solver.estimators.tracking import Tracker

# A batch's part in a running mean. Less would let the means lag behind the steps.
WEIGHT = 0.2


class TrackedLevels(Tracker):
    def __init__(self, problem: Problem, at: Snapshot) -> None:
        self._levels = problem.levels
        self._sources = [
            None if each.source is None else problem.sources.index(each.source)
            for each in problem.levels
        ]
        self._sizes = [each.value.size for each in at.levels[:-1]]
        self.is_traceable = all(each.library == "jax" for each in problem.levels)

    def reset(self, at: Snapshot, figures: Vector | None) -> Vector:
        return np.concatenate([each.u for each in at.levels])

    def gradient(
        self, loop: Eager, x: Any, inputs: Any, rows: Sequence[Rows]
    ) -> tuple[Array, Array, Array]:
        xp, u, start, means, pulls = loop.xp, inputs[:0], 0, [inputs[:0]], []
        for level, source, size in zip(self._levels, self._sources, [*self._sizes, 0], strict=True):
            value, pull = _linearized(loop, level, x, u, () if source is None else rows[source])
            u, old = value[:size], inputs[start : start + size]
            u, start = u if source is None else old + WEIGHT * (u - old), start + size
            means.append(u)
            pulls.append(pull)
        gradient, cotangent = 0.0, xp.ones(1)
        for pull in reversed(pulls):
            both = pull(cotangent)
            gradient, cotangent = gradient + both[: x.size], both[x.size :]
        return gradient, xp.concatenate(means).astype(inputs.dtype), value

    def updated(self, figures: Vector, inputs: Vector, seen: Array, share: float) -> Vector:
        return inputs.astype(np.float64)

    def values(self, seen: Array) -> Vector:
        return np.array([seen.mean()], np.float64)


def _linearized(
    loop: Any, level: Level, x: Any, u: Any, rows: Rows
) -> tuple[Array, Callable[[Array], Array]]:
    if loop.xp is not np:
        found: tuple[Array, Any] = loop.linearized(
            lambda point: level.traced(point, x.size, rows), loop.xp.concatenate([x, u])
        )
        return found
    batch = Batch(rows)
    return level.value(x, u, batch), lambda v: level.vjp(x, u, batch, v[None])[0]
