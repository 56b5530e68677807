"""Rows held by one process, and the threads that pass over them."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS before the libraries are listed)
from threadpoolctl import ThreadpoolController

from distcomp.arrays import Indices, Rows, to_host
from distcomp.data.source import Source
from distcomp.engines.device import on_device, require_device
from distcomp.engines.inventory import Key
from distcomp.tasks import Partial, Task

# Less work than this is quicker on one thread.
PARALLEL_BYTES = 2 << 20


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _libraries() -> Any:
    return ThreadpoolController()


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Idle BLAS threads spin, and would take cores from a shard's own threads."""
    limit: AbstractContextManager[Any] = _libraries().limit(limits=1, user_api="blas")
    return limit


class Shard:
    def __init__(self, source: Source, threads: int) -> None:
        self.source = source
        self.threads = threads
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix="distcomp")

    def reduce(self, task: Task[Partial], indices: Indices | None = None) -> Partial:
        def over_block(bounds: tuple[int, int]) -> Partial:
            start, stop = bounds
            if indices is None:
                return task.compute(self.source.read(start, stop))
            return task.compute(self.source.take(indices[start:stop]))

        def over_blocks(blocks: list[tuple[int, int]]) -> Partial:
            with np.errstate(all="ignore"):
                return reduce(task.merge, map(over_block, blocks))

        count = self.source.n_rows if indices is None else len(indices)
        with np.errstate(all="ignore"):
            return reduce(task.merge, self._map(over_blocks, self._runs(count, task.block_bytes)))

    def gather(self, indices: Indices) -> Rows:
        return tuple(map(to_host, self.source.take(indices)))

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def _runs(self, count: int, block_bytes: int) -> list[list[tuple[int, int]]]:
        """Blocks in a few runs for each thread, so that few partial results are alive at once."""
        size = count * self.source.row_bytes
        blocks = max(1, int(np.ceil(size / block_bytes)))
        if size >= PARALLEL_BYTES:
            blocks += -blocks % self.threads
        blocks = min(blocks, count)
        bounds = list(pairwise(count * block // blocks for block in range(blocks + 1)))
        runs = min(blocks, 8 * self.threads)
        return [bounds[blocks * run // runs : blocks * (run + 1) // runs] for run in range(runs)]

    def _map(self, work: Callable[[Any], Partial], runs: list[Any]) -> Iterator[Partial]:
        return map(work, runs) if 1 in (len(runs), self.threads) else self._pool.map(work, runs)


class Shelf:
    """The shards that one process holds, on its device."""

    def __init__(self, threads: int, device: str) -> None:
        if device != "cpu":
            require_device(device)
        self.threads, self.device = threads, device
        self.shards: dict[Key, Shard] = {}

    def load(self, key: Key, source: Source) -> None:
        if self.device == "cpu":
            self.shards[key] = Shard(source.load(), self.threads)
        else:
            self.shards[key] = Shard(on_device(source.load(), self.device), threads=1)

    def keep_only(self, keys: set[Key]) -> None:
        for key in self.shards.keys() - keys:
            self.shards.pop(key).close()
