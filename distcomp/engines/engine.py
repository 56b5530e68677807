"""What every engine offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import perf_counter

from distcomp.arrays import Indices, Rows
from distcomp.data.source import Source
from distcomp.engines.inventory import Inventory
from distcomp.tasks import Partial, Task

ACTIVITIES = ("load", "reduce", "gather")


@dataclass
class Usage:
    """The rounds of calls that an engine has made for each activity, and the seconds they took."""

    rounds: dict[str, int] = field(default_factory=lambda: dict.fromkeys(ACTIVITIES, 0))
    seconds: dict[str, float] = field(default_factory=lambda: dict.fromkeys(ACTIVITIES, 0.0))

    @contextmanager
    def timing(self, activity: str, rounds: int = 1) -> Iterator[None]:
        start = perf_counter()
        try:
            yield
        finally:
            self.rounds[activity] += rounds
            self.seconds[activity] += perf_counter() - start


class Engine(ABC):
    """An engine loads a source when it first meets it, and keeps what its inventory lists."""

    def __init__(self) -> None:
        self.inventory = Inventory()
        self.usage = Usage()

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
