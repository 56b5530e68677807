"""SAGA's estimates: a table holds each block's value and Jacobian from its latest visit."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from distcomp.arrays import Indices, Matrix, Rows, Vector, row_range
from distcomp.data.source import Source
from distcomp.levels import Level, Linear
from distcomp.run import GATHER_BYTES, Run


@dataclass
class Table:
    """One level's table. An entry is a block's Jacobian with its value as a last column.

    Block j of n holds rows j, j + n, j + 2n, ..., so that ordered data is spread over all blocks.
    Entries are scaled by their block's size, which makes their plain mean the level's mean.
    """

    entries: Matrix
    mean: Matrix

    def copy(self) -> "Table":
        return Table(self.entries.copy(), self.mean.copy())

    def estimate(self, blocks: Indices, fresh: list[Matrix]) -> Matrix:
        """The estimate from new entries for `blocks`, which then replace the old ones."""
        change = sum(new - self.entries[j] for j, new in zip(blocks, fresh, strict=True))
        estimate: Matrix = self.mean + change / len(blocks)
        for j, new in zip(blocks, fresh, strict=True):
            self.mean += (new - self.entries[j]) / len(self.entries)
            self.entries[j] = new
        return estimate


def filled_table(run: Run, level: Level, at: Linear, count: int, last: bool) -> Table:
    """A table of `count` blocks at `at`. It costs a pass over the level's rows."""
    assert level.source is not None
    blocks = read_blocks(run, level.source, count, np.arange(count))
    entries = np.array([entry(level, at.x, at.u, *block, last) for block in blocks])
    return Table(entries, entries.mean(axis=0))


def entry(level: Level, x: Vector, u: Vector, rows: Rows, share: float, last: bool) -> Matrix:
    """No step needs the value of the `last` level, so it is left at zero."""
    value = np.zeros(1) if last else level.value(x, u, rows)
    return share * np.concatenate([level.jacobian(x, u, rows), value[:, None]], axis=1)


def read_blocks(
    run: Run, source: Source, count: int, blocks: Indices
) -> Iterator[tuple[Rows, float]]:
    """Each block's rows, and its size over the mean size. Many blocks are gathered at once."""
    n_rows = run.size(source)
    together = max(1, int(GATHER_BYTES / (source.row_bytes * n_rows / count)))
    for first in range(0, len(blocks), together):
        members = [np.arange(j, n_rows, count) for j in blocks[first : first + together]]
        pool, start = run.gather(source, np.concatenate(members)), 0
        for size in map(len, members):
            yield tuple(row_range(a, start, start + size) for a in pool), size * count / n_rows
            start += size
