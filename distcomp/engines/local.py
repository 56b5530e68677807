"""The engine that keeps the rows in this process."""

from distcomp.arrays import Indices, Rows
from distcomp.data.source import Source
from distcomp.engines.engine import Engine
from distcomp.engines.shard import Shard, core_count
from distcomp.tasks import Partial, Task


class LocalEngine(Engine):
    def __init__(self) -> None:
        self._shards: dict[Source, Shard] = {}

    def reduce(
        self, source: Source, task: Task[Partial], indices: Indices | None = None
    ) -> Partial:
        return self._shard(source).reduce(task, indices)

    def gather(self, source: Source, indices: Indices) -> Rows:
        return self._shard(source).gather(indices)

    def close(self) -> None:
        while self._shards:
            self._shards.popitem()[1].close()

    def _shard(self, source: Source) -> Shard:
        if source not in self._shards:
            self._shards[source] = Shard(source, core_count())
        return self._shards[source]
