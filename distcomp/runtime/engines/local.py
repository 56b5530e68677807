"""The engine that keeps the rows in this process."""

from distcomp.core.arrays import Indices, Vector
from distcomp.core.batch import Batch
from distcomp.core.errors import warn_of_data
from distcomp.core.source import Source
from distcomp.core.tasks import Partial, Task
from distcomp.data.source import ArraySource
from distcomp.runtime.engines.engine import Engine
from distcomp.runtime.engines.settings import DRIVER_MEMORY
from distcomp.runtime.engines.shard import Shard, Shelf
from distcomp.runtime.engines.threads import core_count
from distcomp.runtime.engines.weight_table import WeightLookup


class LocalEngine(Engine):
    def __init__(self, device: str = "cpu", driver_memory: float = DRIVER_MEMORY) -> None:
        super().__init__(driver_memory)
        self._shelf = Shelf(core_count(), device)

    def _reduce(
        self, source: Source, task: Task[Partial], indices: Indices | None, weights: Vector | None
    ) -> Partial | None:
        shard = self._shard(source)
        with self.usage.timing("reduce"):
            return shard.reduce(task, indices, weights)

    def gather(self, source: Source, indices: Indices) -> Batch:
        shard = self._shard(source)
        with self.usage.timing("gather"):
            return shard.gather(indices)

    def in_place(self, source: Source) -> bool:
        return isinstance(source, ArraySource) and self._shelf.device == "cpu"

    def weight_lookup(self, source: Source) -> WeightLookup:
        return self._shard(source)

    def close(self) -> None:
        self._shelf.keep_only(set())

    def _shard(self, source: Source) -> Shard:
        key = self.inventory.key(source, worth_keeping=not self.in_place(source))
        if key not in self._shelf.shards:
            with self.usage.timing("load"):
                self._shelf.keep_only(self.inventory.to_keep(workers=1))
                for warning in self._shelf.load(key, source):
                    warn_of_data(warning)
        return self._shelf.shards[key]
