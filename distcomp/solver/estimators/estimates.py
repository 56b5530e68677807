"""Variance-reduced gradients on large batches that all oracles of a source share."""

from collections.abc import Callable, Iterator

from distcomp.core.arrays import Indices, Vector
from distcomp.core.batch import NO_ROWS, Batch
from distcomp.core.snapshot import Snapshot
from distcomp.core.source import Source
from distcomp.core.updates import PoolLayout
from distcomp.problems.levels.level import Level
from distcomp.solver.estimators.compiled import count_oracle_calls
from distcomp.solver.estimators.pool import RowPool
from distcomp.solver.estimators.variance_reduced import chain_plan, corrected_gradient
from distcomp.solver.estimators.whole_level import WholeLevel
from distcomp.solver.run import Run


class Estimates:
    def __init__(self, run: Run, at: Snapshot, pool_seed: int, whole: bool) -> None:
        """With `whole`, the last level reads all its rows for each estimate."""
        self.run, self.at, last = run, at, len(run.levels) - 1
        if "pools" not in run.kept:
            run.kept["pools"] = {
                each: RowPool(run, each, pool_seed) for each in run.problem.sources
            }
        self._pools: dict[Source, RowPool] = run.kept["pools"]
        self.rows = max(pool.size for pool in self._pools.values())
        self._levels: list[Level] = list(run.levels)
        self._whole = run.levels[last].source if whole else None
        if self._whole is not None:
            self._levels[last] = WholeLevel(run, last)
        self._plan = chain_plan(len(run.levels), 0, 0, 0)
        self._compiled: Callable[[Vector, Indices], Vector] | None = None

    def rows_per_step(self, size: int) -> int:
        whole = 0 if self._whole is None else self._whole.n_rows
        return size * len(self._pools) + whole + self.run.anchor_rows

    def batches(self, size: int) -> Iterator[list[Indices]]:
        """For each step, the rows of each source's pool."""
        sweeps = [pool.sweeps(self.run.rng, size) for pool in self._pools.values()]
        if self._whole is None:
            layout = PoolLayout(size, [0] * len(self._plan), [size] * len(self._plan))
            estimator = self.run.problem.compiled_estimator(self.at, layout, None)
            rows = next(iter(self._pools.values())).source.arrays
            self._compiled = None if estimator is None else estimator.on_rows(rows, self.at.x)
        while True:
            self.run.tally.rows += size * len(sweeps)
            yield list(map(next, sweeps))

    def gradient(self, x: Vector, places: list[Indices]) -> Vector:
        if self._compiled is not None:
            count_oracle_calls(self.run, [(level, len(places[0])) for level, _ in self._plan], 1)
            return self._compiled(x, places[0])
        drawn: dict[Source | None, Batch] = {
            source: Batch(pool.source.take(rows))
            for (source, pool), rows in zip(self._pools.items(), places, strict=True)
        }
        batches = [drawn.get(self._levels[level].source, NO_ROWS) for level, _ in self._plan]
        return corrected_gradient(self._levels, self.at, x, batches)
