"""The rows that a preconditioned inner loop draws its batches from.

Rows that are not in the driver's memory are gathered once, up to its cap, and used in every epoch.
The snapshots stay exact, so a pool that is only a sample costs speed and no accuracy.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from distcomp.core.arrays import Indices, is_sparse, stack_rows
from distcomp.core.source import Source
from distcomp.data.source import BLOCK_BYTES, ArraySource
from distcomp.runtime.engines.engine import Engine
from distcomp.solver.run import Run


class RowPool:
    def __init__(self, run: Run, source: Source, seed: int) -> None:
        """The same `seed` gives the same rows, so a resumed solve need not store them."""
        engine, rng, count = run.engine, np.random.default_rng(seed), source.n_rows
        if not engine.in_place(source):
            room = engine.driver_memory / len(run.problem.sources)
            count = min(count, max(1, int(room / source.row_bytes)))
        # From all over the source, as shards may be sorted; in proportion to any weights.
        indices = run.spread_rows(source, count, rng)
        self.size, self._places = count, indices
        if isinstance(source, ArraySource) and engine.in_place(source):
            self.source = source
        else:
            self._places, self.source = np.arange(count), _gathered(engine, source, indices)

    def sweeps(self, rng: np.random.Generator, size: int) -> Iterator[Indices]:
        """Batches of rows of `self.source`. Errors cancel more in a sweep than in draws."""
        while True:
            order = rng.permutation(max(self.size, size)) % self.size
            for start in range(0, len(order) - size + 1, size):
                yield self._places[np.sort(order[start : start + size])]


def _gathered(engine: Engine, source: Source, indices: Indices) -> ArraySource:
    """A block at a time, so that the rows are never held twice."""
    length = max(1, int(BLOCK_BYTES / source.row_bytes))
    starts = range(0, len(indices), length)
    blocks = (engine.gather(source, indices[start : start + length]).arrays for start in starts)
    first = next(blocks)
    if any(map(is_sparse, first)):
        return ArraySource(*stack_rows([first, *blocks]))
    arrays = [np.empty((len(indices), *each.shape[1:]), each.dtype) for each in first]
    for start, block in zip(starts, chain([first], blocks), strict=True):
        for array, rows in zip(arrays, block, strict=True):
            array[start : start + length] = rows
    return ArraySource(*arrays)
