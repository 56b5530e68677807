"""One solve's access to its problem: counted oracles, seeded samples and the budget."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from distcomp.arrays import Indices, Matrix, Rows, Vector, row_count, row_range
from distcomp.data.generated import Simulator
from distcomp.data.source import ArraySource, Source
from distcomp.engines.engine import Engine
from distcomp.engines.local import LocalEngine
from distcomp.levels import Level
from distcomp.problem import Problem, Snapshot
from distcomp.tasks import Partial, Task

# The most that the driver gathers in one round of calls.
GATHER_BYTES = 96 << 20


@dataclass
class Tally:
    """Rows read, and for each level the rows on which each of its oracles was evaluated."""

    rows: int
    values: list[int]
    jacobians: list[int]


class CountedLevel(Level):
    def __init__(self, level: Level, tally: Tally, position: int) -> None:
        self.level, self.name, self.source = level, level.name, level.source
        self._tally, self._position = tally, position

    def value(self, x: Vector, u: Vector, rows: Rows) -> Vector:
        self._tally.values[self._position] += row_count(rows) if rows else 1
        return self.level.value(x, u, rows)

    def jacobian(self, x: Vector, u: Vector, rows: Rows) -> Matrix:
        self._tally.jacobians[self._position] += row_count(rows) if rows else 1
        return self.level.jacobian(x, u, rows)


class Run:
    """All randomness comes from `rng`, on the driver, so the workers cannot change a result."""

    def __init__(
        self, problem: Problem, engine: Engine, seed: int, tol: float, max_passes: float
    ) -> None:
        self.engine, self.tol, self.max_passes = engine, tol, max_passes
        self.rng = np.random.default_rng(seed)
        self.tally = Tally(0, [0] * len(problem.levels), [0] * len(problem.levels))
        # The rows that stand in for a source, in a run on a sample.
        self._subsets: dict[Source, ArraySource | Indices] = {}
        self.rows_per_pass = problem.n_rows
        # The rows that the costliest snapshot so far has read.
        self.snapshot_rows = 0
        self.adopt(problem)

    def adopt(self, problem: Problem) -> None:
        self.problem = problem
        self.levels = [CountedLevel(each, self.tally, k) for k, each in enumerate(problem.levels)]
        self.last_snapshot: Snapshot | None = None

    def on_problem(self, problem: Problem) -> "Run":
        """A run of a related problem with as many levels, on the same rows and budget."""
        other = copy(self)
        other.adopt(problem)
        return other

    def on_sample(self, size: int, gathered: bool) -> "Run":
        """A run on `size` rows of each source, brought to the driver or left where they are."""
        other = self.on_problem(self.problem)
        other._subsets = {}
        for source in self.problem.sources:
            indices = self._distinct(source.n_rows, min(size, source.n_rows))
            if gathered:
                self.tally.rows += len(indices)
            other._subsets[source] = (
                ArraySource(*self.engine.gather(source, indices)) if gathered else indices
            )
        if gathered:
            other.engine = LocalEngine()
        return other

    @property
    def passes(self) -> float:
        return self.tally.rows / self.rows_per_pass

    @property
    def rows_left(self) -> int:
        """The rows that may still be read, keeping enough back to check the result."""
        return int(self.max_passes * self.rows_per_pass) - self.tally.rows - self.snapshot_rows

    def size(self, source: Source | None) -> int:
        """The rows in a pass of this run over `source`."""
        if source is None:
            return 1
        subset = self._subsets.get(source, source)
        return subset.n_rows if isinstance(subset, Source) else len(subset)

    def snapshot(self, x: Vector) -> Snapshot:
        """The exact pass at `x`. Asking again for the latest point is free."""
        if self.last_snapshot is None or not np.array_equal(x, self.last_snapshot.x):
            before = self.tally.rows
            self.last_snapshot = self.problem.evaluate(self, x, self.last_snapshot)
            self.snapshot_rows = max(self.snapshot_rows, self.tally.rows - before)
            for position, level in enumerate(self.levels):
                self.tally.values[position] += self.size(level.source)
                self.tally.jacobians[position] += self.size(level.source)
        return self.last_snapshot

    def reduce(self, source: Source, task: Task[Partial], sample: int | None = None) -> Partial:
        size = self.size(source)
        indices = None if sample is None or sample >= size else self._distinct(size, sample)
        self.tally.rows += size if indices is None else len(indices)
        subset = self._subsets.get(source, source)
        if isinstance(subset, Source):
            return self.engine.reduce(subset, task, indices)
        return self.engine.reduce(source, task, subset if indices is None else subset[indices])

    def gather(self, source: Source, indices: Indices) -> Rows:
        self.tally.rows += len(indices)
        subset = self._subsets.get(source, source)
        if isinstance(subset, Source):
            return self.engine.gather(subset, indices)
        return self.engine.gather(source, subset[indices])

    def sample(self, size: int) -> list[Rows]:
        """For each level, up to `size` distinct rows. Levels with one source get the same rows."""
        drawn: dict[Source | None, Rows] = {None: ()}
        for source in self.problem.sources:
            count = min(size, self.size(source), max(1, int(GATHER_BYTES / source.row_bytes)))
            drawn[source] = self.gather(source, self._distinct(self.size(source), count))
        return [drawn[level.source] for level in self.levels]

    def batches(self, plan: Sequence[tuple[int, int]], steps: int) -> Iterator[list[Rows]]:
        """For each step, an independent batch for each `(level number, size)` in `plan`.

        Rows are drawn with replacement and gathered for many steps at once.
        """
        sources = [self.levels[position].source for position, _ in plan]
        stride: dict[Source, int] = {}
        offsets = []
        for source, (_, size) in zip(sources, plan, strict=True):
            offsets.append(0 if source is None else stride.get(source, 0))
            if source is not None:
                stride[source] = offsets[-1] + size
        step_bytes = sum(source.row_bytes * size for source, size in stride.items())
        block = max(1, int(GATHER_BYTES / max(step_bytes, 1.0)))
        for first in range(0, steps, block):
            count = min(block, steps - first)
            pools = {source: self._draw(source, size * count) for source, size in stride.items()}
            for step in range(count):
                yield [
                    () if source is None else _cut(pools[source], step * stride[source] + at, size)
                    for source, at, (_, size) in zip(sources, offsets, plan, strict=True)
                ]

    def rows_per_step(self, plan: Sequence[tuple[int, int]]) -> int:
        return sum(size for position, size in plan if self.levels[position].source is not None)

    def _draw(self, source: Source, count: int) -> Rows:
        if isinstance(source, Simulator) and source not in self._subsets:
            self.tally.rows += count
            return source.draw(self.rng, count)
        return self.gather(source, self.rng.integers(self.size(source), size=count))

    def _distinct(self, population: int, count: int) -> Indices:
        """One row from each of `count` equal stretches: sorted data is covered evenly."""
        edges = (np.arange(count + 1) * (population / count)).astype(np.int64)
        edges[-1] = population
        return edges[:-1] + (self.rng.random(count) * np.diff(edges)).astype(np.int64)


def _cut(rows: Rows, start: int, size: int) -> Rows:
    return tuple([row_range(array, start, start + size) for array in rows])
