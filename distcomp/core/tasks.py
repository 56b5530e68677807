"""Work that an engine runs over blocks of rows and merges into one small result."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Protocol, TypeVar

from distcomp.core.arrays import Rows
from distcomp.core.batch import Batch, blend
from distcomp.core.source import Source

Partial = TypeVar("Partial")

# The rows that show what a column usually holds.
TYPICAL_ROWS = 64


class Task(ABC, Generic[Partial]):
    """A task is sent to the workers, so it holds no rows, and its results are on the host."""

    block_bytes: int = 32 << 20
    # Rows of weight zero are left out, except for a task that has to count places.
    sees_zero_weights: ClassVar[bool] = False

    @property
    def has_kernel(self) -> bool:
        """Whether on a GPU only a kernel reads the first array, so that a shard is one block."""
        return False

    @abstractmethod
    def compute(self, batch: Batch) -> Partial: ...

    @abstractmethod
    def merge(self, earlier: Partial, later: Partial) -> Partial:
        """The result for two neighbouring runs of rows. It must be associative."""


class Reducer(Protocol):
    """An engine, as the models see it."""

    def reduce(self, source: Source, task: Task[Partial]) -> Partial: ...

    def typical_rows(self, source: Source, count: int) -> Rows: ...


class Reader(Protocol):
    """Counted access to the rows, wherever they live."""

    def reduce(self, source: Source, task: Task[Partial], sample: int | None = None) -> Partial:
        """The task's result over all rows, or over `sample` rows drawn at random."""

    def typical_rows(self, source: Source, count: int) -> Rows:
        """About `count` rows from all over the source, the same in every solve."""

    def glance(self, source: Source) -> Rows:
        """A few such rows to check a user's code on, which are not counted."""


@dataclass(frozen=True)
class Means:
    # Of the rows behind the means: their number, where they have no weights.
    weight: float
    arrays: tuple[Any, ...]

    def merged(self, other: "Means") -> "Means":
        pairs = zip(self.arrays, other.arrays, strict=True)
        means = tuple(blend(mine, self.weight, theirs, other.weight) for mine, theirs in pairs)
        return Means(self.weight + other.weight, means)


class MeanTask(Task[Means]):
    """A task whose results are weighted means over the rows."""

    @abstractmethod
    def means(self, batch: Batch) -> tuple[Any, ...]: ...

    def compute(self, batch: Batch) -> Means:
        return Means(batch.total, self.means(batch))

    def merge(self, earlier: Means, later: Means) -> Means:
        return earlier.merged(later)
