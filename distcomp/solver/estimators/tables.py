"""SAGA's estimates: a table holds each block's value and Jacobian from its latest visit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from distcomp.core.arrays import Indices, Matrix, Vector
from distcomp.core.batch import Batch
from distcomp.core.jacobians import dense
from distcomp.core.snapshot import Linearization
from distcomp.core.source import Source
from distcomp.problems.levels.level import Level
from distcomp.solver.run import GATHER_BYTES, Run


@dataclass
class Table:
    """One level's table. An entry is a block's Jacobian with its value as a last column.

    Block j of n holds rows j, j + n, j + 2n, ..., so that ordered data is spread over all blocks.
    Entries are scaled by their block's weight, which makes their plain mean the level's mean.
    """

    entries: Matrix
    mean: Matrix
    # Each block's weight over the mean one, and whether blocks are drawn in that proportion.
    shares: Vector
    by_weight: bool

    def copy(self) -> "Table":
        return replace(self, entries=self.entries.copy(), mean=self.mean.copy())

    def draw(self, rng: np.random.Generator, shape: tuple[int, int]) -> Indices:
        count = len(self.entries)
        if self.by_weight:
            return rng.choice(count, shape, p=self.shares / count)
        return rng.integers(count, size=shape)

    def estimate(self, blocks: Indices, means: list[Matrix]) -> Matrix:
        """The estimate from new means for `blocks`, which then replace the old ones."""
        fresh = [(j, self.shares[j] * mean) for j, mean in zip(blocks, means, strict=True)]
        change = sum((new - self.entries[j]) / self.shares[j] ** self.by_weight for j, new in fresh)
        estimate: Matrix = self.mean + change / len(blocks)
        for j, new in fresh:
            self.mean += (new - self.entries[j]) / len(self.entries)
            self.entries[j] = new
        return estimate


def filled_table(run: Run, level: Level, at: Linearization, count: int, last: bool) -> Table:
    """A table of `count` blocks at `at`. It costs a pass over the level's rows."""
    assert level.source is not None
    entries = np.zeros((count, at.value.size, at.jacobian.shape[1] + 1))
    shares = np.zeros(count)
    for j, block in enumerate(read_blocks(run, level.source, count, np.arange(count))):
        if block.size:
            entries[j], shares[j] = entry(level, at.x, at.u, block, last), block.total
    shares *= count / shares.sum()
    entries *= shares[:, None, None]
    return Table(entries, entries.mean(axis=0), shares, level.source.weights is not None)


def entry(level: Level, x: Vector, u: Vector, batch: Batch, last: bool) -> Matrix:
    """No step needs the value of the `last` level, so it is left at zero."""
    value = np.zeros(1) if last else level.value(x, u, batch)
    return np.concatenate([dense(level.jacobian(x, u, batch)), value[:, None]], axis=1)


def read_blocks(run: Run, source: Source, count: int, blocks: Indices) -> Iterator[Batch]:
    """Each block's rows. Many blocks are gathered at once."""
    n_rows = run.size(source)
    together = max(1, int(GATHER_BYTES / (source.row_bytes * n_rows / count)))
    for first in range(0, len(blocks), together):
        members = [np.arange(j, n_rows, count) for j in blocks[first : first + together]]
        pool, start = run.gather(source, np.concatenate(members)), 0
        for size in map(len, members):
            yield pool.part(start, start + size).without_zero_weights()
            start += size
