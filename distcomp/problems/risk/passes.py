"""The tasks of a pass. Those of all terms run on each block of rows while it is in cache."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from distcomp.core.arrays import Vector
from distcomp.core.batch import Batch
from distcomp.core.findings import Stuck
from distcomp.core.source import Source
from distcomp.core.tasks import Means, Reducer, Task
from distcomp.losses.extents import Extents
from distcomp.losses.rows import RowLosses
from distcomp.problems.risk.rates import Members, Rates
from distcomp.risks.measure import RiskMeasure
from distcomp.risks.moments import Moments

# A block of this size stays in the last cache from one task to the next.
SHARED_BYTES = 8 << 20


@dataclass(frozen=True)
class RiskPass(Task[tuple[Moments, Extents]]):
    row_losses: RowLosses
    risk: RiskMeasure
    x: Vector
    mean: float
    fused: bool
    finds_ranges: bool = False

    @property
    def block_bytes(self) -> int:  # type: ignore[override]
        return self.row_losses.block_bytes

    @property
    def has_kernel(self) -> bool:
        return self.row_losses.has_kernel(self.risk.transform(self.mean))

    def compute(self, batch: Batch) -> tuple[Moments, Extents]:
        transform, batch = self.risk.transform(self.mean), self.row_losses.placed(batch)
        sums = self.row_losses.sums(batch, self.x, transform, self.fused, self.finds_ranges)
        return self.risk.summarise(sums, batch), self.row_losses.extents(sums, batch)

    def merge(
        self, earlier: tuple[Moments, Extents], later: tuple[Moments, Extents]
    ) -> tuple[Moments, Extents]:
        return self.risk.merge(earlier[0], later[0]), earlier[1].merged(later[1])


@dataclass(frozen=True)
class RatesPass(Task[tuple[Means, Extents]]):
    level: Rates
    x: Vector
    fused: bool
    finds_ranges: bool

    @property
    def has_kernel(self) -> bool:
        return self.level.linear.has_kernel()

    def compute(self, batch: Batch) -> tuple[Means, Extents]:
        means, gradients, sums = self.level.means(self.x, batch, self.fused, self.finds_ranges)
        return Means(batch.total, (means, gradients)), self.level.linear.extents(sums, batch)

    def merge(
        self, earlier: tuple[Means, Extents], later: tuple[Means, Extents]
    ) -> tuple[Means, Extents]:
        return earlier[0].merged(later[0]), earlier[1].merged(later[1])


@dataclass(frozen=True)
class Together(Task[list[Any]]):
    tasks: Sequence[Task[Any]]

    @property
    def block_bytes(self) -> int:  # type: ignore[override]
        return min(SHARED_BYTES, *(each.block_bytes for each in self.tasks))

    @property
    def has_kernel(self) -> bool:
        return all(each.has_kernel for each in self.tasks)

    def compute(self, batch: Batch) -> list[Any]:
        return [each.compute(batch) for each in self.tasks]

    def merge(self, earlier: list[Any], later: list[Any]) -> list[Any]:
        return [each.merge(*both) for each, *both in zip(self.tasks, earlier, later, strict=True)]


@dataclass(frozen=True)
class Among(Task[list[Any]]):
    """A task on the members' rows alone. The list holds its result, unless there are none."""

    members: Members
    task: Task[Any]

    def compute(self, batch: Batch) -> list[Any]:
        rows = self.members.rows(batch)
        return [self.task.compute(rows)] if rows.size else []

    def merge(self, earlier: list[Any], later: list[Any]) -> list[Any]:
        return [self.task.merge(earlier[0], later[0])] if earlier and later else earlier or later


def reduced(
    reader: Reducer,
    source: Source,
    tasks: Sequence[Task[Any]],
    members: Members | None = None,
    others: Sequence[Task[Any]] = (),
) -> list[Any]:
    """In one pass, the results of `tasks` on the members' rows, and then of `others` on all."""
    own: Sequence[Task[Any]] = tasks if members is None else [Among(members, Together(tasks))]
    first, *rest = *own, *others
    found = (
        reader.reduce(source, Together([first, *rest])) if rest else [reader.reduce(source, first)]
    )
    if members is None:
        return found
    if not found[0]:
        raise Stuck("A sample has no row of the positive class.")
    return [*found[0][0], *found[1:]]
