"""A hash of every cell and its place, whatever the shards, device, dtype or sparsity.

It uses only integer arithmetic that wraps, so no machine rounds it differently. Checkpoints
hold these hashes, so the definition must not change.
"""

import math
from typing import Any

import numpy as np
from xxhash import xxh3_64_intdigest

from distcomp.core.arrays import Array, is_sparse, namespace
from distcomp.core.batch import Batch
from distcomp.core.tasks import Task

WRAP = 1 << 64
# An odd number, so that multiplying by it loses nothing.
ODD = 0x9E3779B97F4A7C15


class RowHash(Task[tuple[int, tuple[int, ...]]]):
    """The number of rows, and for each array the sum of `hash(row i) * ODD ** (i + 1)`."""

    block_bytes = 1 << 19
    sees_zero_weights = True

    def compute(self, batch: Batch) -> tuple[int, tuple[int, ...]]:
        weights = [] if batch.weights is None else [batch.weights]
        return batch.size, tuple(map(_array_hash, [*batch.arrays, *weights]))

    def merge(
        self, earlier: tuple[int, tuple[int, ...]], later: tuple[int, tuple[int, ...]]
    ) -> tuple[int, tuple[int, ...]]:
        shift, pairs = pow(ODD, earlier[0], WRAP), zip(earlier[1], later[1], strict=True)
        return earlier[0] + later[0], tuple((one + shift * other) % WRAP for one, other in pairs)


def _array_hash(array: Array) -> int:
    xp, count = namespace(array), array.shape[0]
    if is_sparse(array):
        running = xp.zeros(array.data.size + 1, np.uint64)
        running[1:] = xp.cumsum(_words(array.data) * _column_factors(array.indices))
        sums = running[array.indptr[1:]] - running[array.indptr[:-1]]
    else:
        width = math.prod(array.shape[1:])
        words = _words(array).reshape(count, width)
        words *= _column_factors(xp.arange(width))
        sums = words.sum(axis=1)
    powers = xp.cumprod(xp.full(count, np.uint64(ODD), np.uint64))
    return int((_mixed(sums) * powers).sum())


def _words(values: Array) -> Any:
    """A 64-bit word for each cell, and 0 for zero."""
    if values.dtype.kind not in "biuf":
        texts = (str(cell).encode(errors="replace") for cell in values.flat)
        return np.fromiter(map(xxh3_64_intdigest, texts), np.uint64, values.size)
    # Adding zero turns -0.0 into 0.0.
    words = namespace(values).add(values, 0.0, dtype=np.float64).view(np.uint64)
    # Signs are the top bits, where two changes would cancel.
    words ^= words >> np.uint64(32)
    return words


def _column_factors(columns: Array) -> Any:
    return _mixed(columns.astype(np.uint64) + np.uint64(1)) | np.uint64(1)


def _mixed(words: Array) -> Any:
    for _ in range(2):
        words = words * np.uint64(ODD)
        words ^= words >> np.uint64(29)
    return words
