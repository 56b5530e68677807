"""The engine that keeps the rows in this process."""

from distcomp.arrays import Indices, Rows
from distcomp.data.source import ArraySource, Source
from distcomp.engines.engine import Engine
from distcomp.engines.shard import Shard, Shelf, core_count
from distcomp.tasks import Partial, Task


class LocalEngine(Engine):
    def __init__(self, device: str = "cpu") -> None:
        super().__init__()
        self._shelf = Shelf(core_count(), device)

    def reduce(
        self, source: Source, task: Task[Partial], indices: Indices | None = None
    ) -> Partial:
        shard = self._shard(source)
        with self.usage.timing("reduce"):
            return shard.reduce(task, indices)

    def gather(self, source: Source, indices: Indices) -> Rows:
        shard = self._shard(source)
        with self.usage.timing("gather"):
            return shard.gather(indices)

    def close(self) -> None:
        self._shelf.keep_only(set())

    def _shard(self, source: Source) -> Shard:
        used_in_place = isinstance(source, ArraySource) and self._shelf.device == "cpu"
        key = self.inventory.key(source, worth_keeping=not used_in_place)
        if key not in self._shelf.shards:
            with self.usage.timing("load"):
                self._shelf.keep_only(self.inventory.to_keep(workers=1))
                self._shelf.load(key, source)
        return self._shelf.shards[key]
