"""Mini-batches that are fetched ahead, so that the workers gather while the driver steps."""

from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from distcomp.core.arrays import Array, Indices

Fetched = TypeVar("Fetched")

# Rows come in parts of this size, which take several times as long as a call to the workers.
STREAM_BYTES = 8 << 20


def fetched_ahead(
    jobs: Iterable[Callable[[], Fetched]], overlaps: bool
) -> Generator[Fetched, None, None]:
    """Each job runs while the caller works on the result before it, so at most two are held."""
    if not overlaps:
        yield from (job() for job in jobs)
        return
    with ThreadPoolExecutor(1, thread_name_prefix="distcomp-stream") as thread:
        waiting: list[Future[Fetched]] = []
        for job in jobs:
            waiting.append(thread.submit(job))
            if len(waiting) > 1:
                yield waiting.pop(0).result()
        yield from (each.result() for each in waiting)


def shuffled(seed: int, rows: int, start: int, count: int) -> Indices:
    """Part of an endless order of the rows, in which each sweep has every row once.

    It is a keyed permutation, by Black and Rogaway's cycle walking on a Feistel network, so it
    takes no memory and any part can be found again from the seed.
    """
    sweeps, places = np.divmod(np.arange(start, start + count, dtype=np.uint64), np.uint64(rows))
    keys, half = (
        _mixed(sweeps + np.uint64(seed)),
        np.uint64((max(rows - 1, 1).bit_length() + 1) // 2),
    )
    mask, left = (np.uint64(1) << half) - np.uint64(1), np.arange(count)
    while left.size:
        high, low, key = places[left] >> half, places[left] & mask, keys[left]
        for turn in range(4):
            high, low = low, high ^ (_mixed(low ^ (key + np.uint64(turn << 40))) & mask)
        places[left] = high << half | low
        left = left[places[left] >= rows]
    return places.astype(np.int64)


def _mixed(words: Array) -> Array:
    words = words * np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ words >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93)
    return words ^ words >> np.uint64(32)
