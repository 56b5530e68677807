"""What every engine offers."""

from abc import ABC, abstractmethod

from distcomp.arrays import Indices, Rows
from distcomp.data.source import Source
from distcomp.tasks import Partial, Task


class Engine(ABC):
    """An engine loads a source when it first meets it, and keeps it until it is closed."""

    @abstractmethod
    def reduce(
        self, source: Source, task: Task[Partial], indices: Indices | None = None
    ) -> Partial:
        """The task's result over all rows, or over those at the sorted `indices`."""

    @abstractmethod
    def gather(self, source: Source, indices: Indices) -> Rows:
        """The given rows on the driver's host, in the given order."""

    @abstractmethod
    def close(self) -> None: ...
