"""Snapshots that only score a point. They skip the gradients, which take most of a pass's time."""

from dataclasses import dataclass, replace

import numpy as np

from distcomp.core.arrays import Array, Rows, Vector, stack_rows
from distcomp.core.batch import Batch
from distcomp.core.source import Source
from distcomp.core.tasks import Partial, Task
from distcomp.losses.rows import Pullback, RowLosses
from distcomp.problems.risk.band import Selection
from distcomp.problems.risk.distribution import Losses
from distcomp.problems.risk.tail import first_selection
from distcomp.risks.envelope import EnvelopeRisk

# The driver takes the losses of up to so many rows, so that one pass finds every term.
MOST_LOSSES = 1 << 19


class ValuesOnly(RowLosses):
    """Its gradients are given as zero. Without `losses`, a batch holds the losses themselves."""

    def __init__(self, losses: RowLosses | None) -> None:
        self._losses = losses

    def placed(self, batch: Batch) -> Batch:
        return batch if self._losses is None else self._losses.placed(batch)

    def linearized(self, batch: Batch, x: Vector) -> tuple[Array, Pullback]:
        losses = batch.arrays[0] if self._losses is None else self._losses.values(batch, x)
        return losses, lambda multiples: np.zeros((*multiples.shape[:-1], x.size))


class _Collect(Task[list[Rows]]):
    def compute(self, batch: Batch) -> list[Rows]:
        return [(batch.arrays[0], np.ones(batch.size) if batch.weights is None else batch.weights)]

    def merge(self, earlier: list[Rows], later: list[Rows]) -> list[Rows]:
        return earlier + later


@dataclass(frozen=True)
class Collected:
    """A `Reader` of every row's loss, from one pass."""

    batch: Batch

    @classmethod
    def of(cls, losses: Losses) -> "Collected":
        values, weights = stack_rows(losses.reduce(_Collect()))
        return cls(Batch((values,), weights, range(len(values))))

    def reduce(self, source: Source, task: Task[Partial], sample: int | None = None) -> Partial:
        return task.compute(self.batch)

    def typical_rows(self, source: Source, count: int) -> Rows:
        return (self.batch.arrays[0][:: max(1, self.batch.size // count)],)

    def glance(self, source: Source) -> Rows:
        return self.batch.part(0, 1).arrays


def scoring_selection(risk: EnvelopeRisk, losses: Losses) -> Selection:
    """No row is gathered, so the band can be large, and hold just the nearest rows."""
    guess = first_selection(risk, losses)
    return replace(guess, size=MOST_LOSSES, move=guess.move / MOST_LOSSES)
