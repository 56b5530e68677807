"""What every engine offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import perf_counter

import numpy as np

from distcomp.core.arrays import Indices, Rows, Vector
from distcomp.core.batch import Batch
from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.core.tasks import Partial, Task
from distcomp.data.weights import ALL_ZERO
from distcomp.runtime.engines.inventory import Inventory
from distcomp.runtime.engines.weight_table import WeightLookup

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

    def __init__(self, driver_memory: float) -> None:
        self.driver_memory = driver_memory
        self.inventory = Inventory()
        self.usage = Usage()

    @property
    def workers(self) -> int:
        """0 where the rows are in this process."""
        return 0

    def reduce(
        self,
        source: Source,
        task: Task[Partial],
        indices: Indices | None = None,
        weights: Vector | None = None,
    ) -> Partial:
        """The task's result over all rows, or over those at the sorted `indices`.

        `weights`, one for each index, take the place of those rows' own.
        """
        result = self._reduce(source, task, indices, weights)
        if result is None:
            raise InputError(ALL_ZERO)
        return result

    @abstractmethod
    def _reduce(
        self, source: Source, task: Task[Partial], indices: Indices | None, weights: Vector | None
    ) -> Partial | None: ...

    @abstractmethod
    def gather(self, source: Source, indices: Indices) -> Batch:
        """The given rows on the driver's host, in the given order."""

    def typical_rows(self, source: Source, count: int) -> Rows:
        count = min(count, source.n_rows)
        return self.gather(source, np.arange(count) * source.n_rows // count).arrays

    def in_place(self, source: Source) -> bool:
        """Whether the driver can take any of these rows at the cost of copying them."""
        return False

    @abstractmethod
    def weight_lookup(self, source: Source) -> WeightLookup:
        """For a source with weights, which stay where its rows are."""

    @abstractmethod
    def close(self) -> None: ...
