"""Rows held by one process, and the threads that pass over them."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np

from distcomp.core.arrays import Array, Indices, Matrix, Picked, Rows, Vector, namespace, take_rows
from distcomp.core.batch import Batch
from distcomp.core.source import Source
from distcomp.core.tasks import Partial, Task
from distcomp.runtime.engines.device import on_device, require_device
from distcomp.runtime.engines.inventory import Key
from distcomp.runtime.engines.weight_table import WeightTable

# Less work than this is quicker on one thread.
PARALLEL_BYTES = 2 << 20
# Enough to keep every thread busy until the end of a pass.
RUNS_PER_THREAD = 8
# Array code on a GPU waits for each block, and makes a few copies of it.
GPU_BLOCK_BYTES = 256 << 20


class Shard:
    def __init__(
        self, source: Source, threads: int, weights: Vector | None = None, on_gpu: bool = False
    ) -> None:
        self.source, self.threads = source, threads
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix="distcomp")
        self._table = WeightTable(np.zeros(0) if weights is None else weights)
        self._weights = None if weights is None else _beside(source.read(0, 1), weights)
        self._positive = None if weights is None or weights.all() else np.flatnonzero(weights)
        self._is_on_gpu = on_gpu
        self._whole: Batch | None = None

    def reduce(
        self,
        task: Task[Partial],
        indices: Indices | None = None,
        weights: Vector | None = None,
        first: int = 0,
    ) -> Partial | None:
        """As `Engine.reduce`, and None where every row has the weight zero.

        `first` is this shard's place in the whole source.
        """
        if indices is None and self._is_on_gpu and task.has_kernel:
            whole = self._counted(first)
            return merged(task, map(task.compute, [whole] if whole.size else []))
        if indices is None and not task.sees_zero_weights:
            indices = self._positive

        def over_block(bounds: tuple[int, int]) -> Partial:
            block = slice(*bounds)
            if indices is None:
                own = None if self._weights is None else self._weights[block]
                places = range(first + block.start, first + block.stop)
                return task.compute(Batch(self.source.read(*bounds), own, places))
            batch = self._take(indices[block], None if weights is None else weights[block])
            batch.places = first + indices[block]
            return task.compute(batch)

        def over_blocks(blocks: list[tuple[int, int]]) -> Partial | None:
            return merged(task, map(over_block, blocks))

        count = self.source.n_rows if indices is None else len(indices)
        size = max(task.block_bytes, GPU_BLOCK_BYTES * self._is_on_gpu)
        runs = self._runs(count, size) if count else []
        return merged(task, self._map(over_blocks, runs))

    def gather(self, indices: Indices) -> Batch:
        return self._take(indices, None).on_host()

    def histogram(self) -> Matrix:
        return self._table.histogram()

    def locate(self, fractions: Vector, cap: float) -> tuple[Indices, Vector]:
        return self._table.locate(fractions, cap)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def _counted(self, first: int) -> Batch:
        """All rows that have any weight. The first array is not copied."""
        if self._whole is None:
            (features, *others), kept = self.source.read(0, self.source.n_rows), self._positive
            weights, on_host = self._weights, None if self._weights is None else self._table.values
            places: Indices | range = range(first, first + self.source.n_rows)
            if kept is not None:
                features = Picked(features, namespace(features).asarray(kept))
                weights, on_host, *others = (
                    take_rows(k, kept) for k in (weights, on_host, *others)
                )
                places = first + kept
            self._whole = Batch((features, *others), weights, places, on_host)
        return self._whole

    def _take(self, indices: Indices, weights: Vector | None) -> Batch:
        arrays = self.source.take(indices)
        if weights is not None:
            return Batch(arrays, _beside(arrays, weights), None, weights)
        return Batch(arrays, None if self._weights is None else take_rows(self._weights, indices))

    def _runs(self, count: int, block_bytes: int) -> list[list[tuple[int, int]]]:
        """Blocks in a few runs for each thread, so that few partial results are alive at once."""
        size = count * self.source.row_bytes
        blocks = max(1, int(np.ceil(size / block_bytes)))
        if size >= PARALLEL_BYTES:
            blocks += -blocks % self.threads
        blocks = min(blocks, count)
        bounds = list(pairwise(count * block // blocks for block in range(blocks + 1)))
        runs = min(blocks, RUNS_PER_THREAD * self.threads)
        return [bounds[blocks * run // runs : blocks * (run + 1) // runs] for run in range(runs)]

    def _map(self, work: Callable[[Any], Partial], runs: list[Any]) -> Iterator[Partial]:
        return map(work, runs) if 1 in (len(runs), self.threads) else self._pool.map(work, runs)


def merged(task: Task[Partial], partials: Iterable[Partial | None]) -> Partial | None:
    result = None
    with np.errstate(all="ignore"):
        for each in partials:
            if each is not None:
                result = each if result is None else task.merge(result, each)
    return result


def _beside(rows: Rows, weights: Vector) -> Array:
    """The weights on the rows' device."""
    return namespace(rows[0]).asarray(weights)


class Shelf:
    """The shards that one process holds, on its device."""

    def __init__(self, threads: int, device: str) -> None:
        if device != "cpu":
            require_device(device)
        self.threads, self.device = threads, device
        self.shards: dict[Key, Shard] = {}

    def load(self, key: Key, source: Source) -> tuple[str, ...]:
        """It returns the warnings."""
        weights = None if source.weights is None else source.weights.values()
        loaded = source.load()
        if self.device == "cpu":
            self.shards[key] = Shard(loaded, self.threads, weights)
        else:
            self.shards[key] = Shard(on_device(loaded, self.device), 1, weights, on_gpu=True)
        return loaded.warnings

    def keep_only(self, keys: set[Key]) -> None:
        for key in self.shards.keys() - keys:
            self.shards.pop(key).close()
