"""The distribution of a model's losses, found where the rows are."""

from dataclasses import dataclass

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.batch import Batch
from distcomp.core.source import Source
from distcomp.core.tasks import Partial, Reducer, Task
from distcomp.losses.rows import RowLosses
from distcomp.problems.risk.passes import reduced
from distcomp.problems.risk.rates import Members
from distcomp.risks.distribution import Distribution

# A guess comes from this many rows, spread over the source.
SAMPLE_ROWS = 512


@dataclass(frozen=True)
class OfLosses(Task[Partial]):
    row_losses: RowLosses
    x: Vector
    task: Task[Partial]

    def compute(self, batch: Batch) -> Partial:
        losses = self.row_losses.values(batch, self.x)
        return self.task.compute(batch.with_arrays(losses).on_host())

    def merge(self, earlier: Partial, later: Partial) -> Partial:
        return self.task.merge(earlier, later)


@dataclass(frozen=True)
class Losses(Distribution):
    reader: Reducer
    source: Source
    row_losses: RowLosses
    x: Vector
    members: Members | None = None

    def reduce(self, task: Task[Partial]) -> Partial:
        of_losses = OfLosses(self.row_losses, self.x, task)
        found: Partial = reduced(self.reader, self.source, [of_losses], self.members)[0]
        return found

    def sample(self) -> Vector:
        rows = Batch(self.reader.typical_rows(self.source, SAMPLE_ROWS))
        if self.members is not None and (own := self.members.rows(rows)).size:
            rows = own
        losses: Vector = self.row_losses.values(rows, self.x)
        return np.nan_to_num(losses, posinf=0.0, neginf=0.0)


def tail_figures(losses: Distribution, confidence: float) -> dict[str, float]:
    quantile, tail = losses.tail(confidence)
    return {"var": quantile, "cvar": tail, "confidence": confidence}
