"""Notice a user's level that is no mean over its batch, where a pass cuts the rows into pieces."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from distcomp.core.arrays import Vector, wave
from distcomp.core.batch import Batch
from distcomp.core.errors import OracleError
from distcomp.core.snapshot import Linearization, Snapshot
from distcomp.core.tasks import TYPICAL_ROWS, Task
from distcomp.problems.levels.level import Level
from distcomp.solver.run import Run

# Rounding, in float32 too, changes a value by less than this share of it or of its inputs does.
ROUNDING = 1e-5


@dataclass(frozen=True)
class CountPieces(Task[int]):
    level: Level

    def compute(self, batch: Batch) -> int:
        return self.level.pieces(self.level.placed(batch))

    def merge(self, earlier: int, later: int) -> int:
        return earlier + later


def check_plain_means(run: Run, at: Snapshot) -> None:
    """Rows that are always read in one piece may be coupled. The run's budget is not touched."""
    for level, linear in zip(run.problem.levels, at.levels, strict=True):
        own, source = level.as_constraint() or level, level.source
        if source is None or not own.takes_own_mean:
            continue
        rows = Batch(run.engine.typical_rows(source, TYPICAL_ROWS))
        if _couples(level, linear, rows) and run.engine.reduce(source, CountPieces(own)) > 1:
            raise OracleError(
                f"level {level.name!r} is not a mean over its batch: its value on some rows is not "
                "the mean of its values on their two halves, and a pass reads the rows in pieces. "
                "Let each row's term depend on that row alone, and put what couples the rows, "
                "such as a logarithm of a mean, in a later level"
            )


def _couples(level: Level, at: Linearization, rows: Batch) -> bool:
    def value(batch: Batch, change: float = 0.0) -> Vector:
        x, u = (each * (1 + change * wave(each.size)) for each in (at.x, at.u))
        return level.value(x, u, batch)[at.u.size if level.as_constraint() else 0 :]

    half = rows.size // 2
    # A function that needs more rows than these says nothing.
    with suppress(OracleError):
        if half:
            both = rows.part(0, 2 * half)
            whole, halves = value(both), [value(both.part(k, k + half)) for k in (0, half)]
            noise = ROUNDING * np.abs(halves).sum(axis=0) + np.abs(value(both, ROUNDING) - whole)
            return bool((np.abs(whole - np.mean(halves, axis=0)) > noise).any())
    return False
