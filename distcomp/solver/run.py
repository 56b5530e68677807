"""One solve's access to its problem: counted oracles, seeded samples and the budget."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distcomp.core.arrays import Indices, Matrix, Rows, Vector, row_range
from distcomp.core.batch import NO_ROWS, Batch
from distcomp.core.errors import InputError
from distcomp.core.jacobians import Jacobian, Operator
from distcomp.core.snapshot import Snapshot
from distcomp.core.source import Source
from distcomp.core.tasks import TYPICAL_ROWS, Partial, Task
from distcomp.core.updates import PoolLayout
from distcomp.data.generated import Simulator
from distcomp.data.source import BLOCK_BYTES, ArraySource
from distcomp.data.weights import ALL_ZERO, GivenWeights
from distcomp.problems.levels.level import Level
from distcomp.problems.levels.products import operator, stays_operator
from distcomp.problems.problem import Problem
from distcomp.runtime.engines.engine import Engine
from distcomp.runtime.engines.local import LocalEngine
from distcomp.runtime.engines.threads import parallel_blas
from distcomp.runtime.engines.weight_table import WeightLookup, WeightTable
from distcomp.solver.draws import Sample, draw_sample, stratified
from distcomp.solver.stream import STREAM_BYTES, fetched_ahead, shuffled

# The most that the driver gathers in one round of calls.
GATHER_BYTES = 96 << 20
# A method may go back to the point before its last trial, so that snapshot is kept too.
RECENT_SNAPSHOTS = 2


@dataclass
class Tally:
    """Rows read, and for each level the rows on which each of its oracles was evaluated."""

    rows: int
    values: list[int]
    jacobians: list[int]
    # The part of `rows` that stands for evaluating them again to difference a Hessian.
    differenced: int = 0


class CountedLevel(Level):
    """A level as the mini-batch methods see it. A large Jacobian is an operator on the batch."""

    def __init__(self, level: Level, tally: Tally, position: int) -> None:
        self.level, self.name, self.source = level, level.name, level.source
        self.has_vjp, self.has_jvp, self.has_hvp = level.has_vjp, level.has_jvp, level.has_hvp
        self.takes_device_rows = level.takes_device_rows
        self._tally, self._position, self._outputs = tally, position, 0

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        self._tally.values[self._position] += batch.size
        return self.level.value(x, u, batch)

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Jacobian:
        level = self._derivative_on(batch)
        if level.has_vjp:
            self._outputs = self._outputs or level.value(x, u, batch).size
            if stays_operator(level, self._outputs, x.size + u.size):
                return operator(level, x, u, self._outputs, lambda task: task.means(batch))
        return level.jacobian(x, u, batch)

    def vjp(self, x: Vector, u: Vector, batch: Batch, cotangents: Matrix) -> Matrix:
        return self._derivative_on(batch).vjp(x, u, batch, cotangents)

    def jvp(self, x: Vector, u: Vector, batch: Batch, tangents: Matrix) -> Matrix:
        return self._derivative_on(batch).jvp(x, u, batch, tangents)

    def hvp(self, x: Vector, u: Vector, batch: Batch, adjoint: Vector, tangents: Matrix) -> Matrix:
        return self._derivative_on(batch).hvp(x, u, batch, adjoint, tangents)

    def _derivative_on(self, batch: Batch) -> Level:
        self._tally.jacobians[self._position] += batch.size
        return self.level


class Run:
    """All randomness comes from `rng`, on the driver, so the workers cannot change a result."""

    def __init__(
        self,
        problem: Problem,
        engine: Engine,
        seed: int,
        tol: float,
        max_passes: float,
        has_given_budget: bool = True,
    ) -> None:
        """A default budget is meant for a method's own steps, and leaves differences out."""
        self.has_given_budget = has_given_budget
        self.engine, self.tol, self.max_passes = engine, tol, max_passes
        self.rng = np.random.default_rng(seed)
        self.tally = Tally(0, [0] * len(problem.levels), [0] * len(problem.levels))
        # The rows that stand in for a source, in a run on a sample.
        self._subsets: dict[Source, Sample] = {}
        self._gathered: dict[Source, Source] = {}
        self._lookups: dict[Source, WeightLookup] = {}
        self._typical: dict[tuple[Source, int], Rows] = {}
        # What a method keeps for the length of a solve, and no checkpoint does.
        self.kept: dict[str, Any] = {}
        self.rows_per_pass = problem.n_rows
        # The rows that the costliest snapshot so far has read.
        self.snapshot_rows = 0
        # The snapshots that the budget keeps back, to check and to report the result.
        self.kept_back = 1
        # The rows that one such product reads, where those Jacobians are operators.
        self.anchor_rows = 0
        self.adopt(problem)

    def adopt(self, problem: Problem) -> None:
        self.problem = problem
        self.levels = [CountedLevel(each, self.tally, k) for k, each in enumerate(problem.levels)]
        self._current: list[Snapshot] = []
        self._recent: deque[Snapshot] = deque(maxlen=RECENT_SNAPSHOTS)

    def stand_at(self, at: Snapshot, anchored: bool = False) -> None:
        """Start an epoch: asking for this snapshot is free, and earlier ones are forgotten.

        The steps of an `anchored` epoch multiply by the snapshot's Jacobians.
        """
        self.anchor_rows = anchored * sum(
            self.size(level.source)
            for level, linear in zip(self.levels, at.levels, strict=False)
            if level.source is not None and isinstance(linear.jacobian, Operator)
        )
        self._current = [at]
        self._recent.clear()

    def on_problem(self, problem: Problem) -> "Run":
        """A run of a related problem with as many levels, on the same rows and budget."""
        other = copy(self)
        other.adopt(problem)
        return other

    @contextmanager
    def aside(self, problem: Problem) -> Iterator["Run"]:
        """A run of another problem on the same rows and budget. It has draws of its own, so that a
        resumed solve takes the same steps however often this is repeated.
        """
        other, counters = copy(self), [0] * len(problem.levels)
        other.tally = replace(self.tally, values=counters, jacobians=counters.copy())
        other.rng, other.kept, other.snapshot_rows = np.random.default_rng(0), {}, 0
        other.adopt(problem)
        try:
            yield other
        finally:
            self.tally.rows, self.tally.differenced = other.tally.rows, other.tally.differenced

    def on_sample(self, size: int, gathered: bool) -> "Run":
        """A run on `size` rows of each source, brought to the driver or left where they are."""
        other = self.on_problem(self.problem)
        other._subsets, other._gathered, other._lookups, other._typical = {}, {}, {}, {}
        for source in self.problem.sources:
            sample = self._sample(source, min(size, source.n_rows), self.rng)
            if gathered:
                rows = ArraySource(*self.gather(source, sample.indices).arrays)
                weights = None if sample.weights is None else GivenWeights(sample.weights)
                other._gathered[source] = rows.weighted(weights)
            else:
                other._subsets[source] = sample
        if gathered:
            other.engine = LocalEngine()
        return other

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """For work that is counted elsewhere, or that only scores a method in a comparison."""
        before = deepcopy(self.tally)
        yield
        # The run's levels count into the tally that they were made with.
        vars(self.tally).update(vars(before))

    @property
    def passes(self) -> float:
        return self.tally.rows / self.rows_per_pass

    @property
    def rows_left(self) -> int:
        """The rows that may still be read, keeping enough back to check the result."""
        spent = self.tally.rows - (0 if self.has_given_budget else self.tally.differenced)
        return (
            int(self.max_passes * self.rows_per_pass) - spent - self.kept_back * self.snapshot_rows
        )

    def size(self, source: Source | None) -> int:
        """The rows in a pass of this run over `source`."""
        if source is None:
            return 1
        subset = self._subsets.get(source)
        return self._gathered.get(source, source).n_rows if subset is None else len(subset.indices)

    def snapshot(
        self, x: Vector, evaluate: Callable[[Snapshot | None], Snapshot] | None = None
    ) -> Snapshot:
        """The exact pass at `x`. Asking again for a recent point is free.

        A method's own `evaluate(near)` always runs, and its snapshot is then the one at `x`.
        """
        known = [*self._current, *self._recent]
        for each in reversed(known) if evaluate is None else ():
            if np.array_equal(x, each.x):
                return each
        before, near = self.tally.rows, known[-1] if known else None
        self._recent.append(evaluate(near) if evaluate else self.problem.evaluate(self, x, near))
        self.snapshot_rows = max(self.snapshot_rows, self.tally.rows - before)
        for position, level in enumerate(self.levels):
            self.tally.values[position] += self.size(level.source)
            self.tally.jacobians[position] += self.size(level.source)
        return self._recent[-1]

    def reduce(self, source: Source, task: Task[Partial], sample: int | None = None) -> Partial:
        chosen = self._subsets.get(source)
        if sample is not None and sample < self.size(source):
            drawn = self._sample(source, sample, self.rng)
            chosen = drawn._replace(indices=self._in_source(source, drawn.indices))
        self.tally.rows += self.size(source) if chosen is None else len(chosen.indices)
        return self.engine.reduce(self._gathered.get(source, source), task, *chosen or ())

    def gather(self, source: Source, indices: Indices) -> Batch:
        self.tally.rows += len(indices)
        return self.engine.gather(
            self._gathered.get(source, source), self._in_source(source, indices)
        )

    def blocks(self, source: Source, count: int) -> Iterator[Batch]:
        """A sample of about `count` rows, or all of them, gathered a block at a time."""
        size, weights = self.size(source), None
        indices = np.arange(size)
        if count < size:
            indices, weights = self._sample(source, count, self.rng)
        elif source in self._subsets:
            weights = self._subsets[source].weights
        length = max(1, int(BLOCK_BYTES / source.row_bytes))
        for start in range(0, len(indices), length):
            batch = self.gather(source, indices[start : start + length])
            if weights is not None:
                batch = Batch(batch.arrays, weights[start : start + length])
            if batch.total:
                yield batch.without_zero_weights()

    def on_all_cores(self) -> AbstractContextManager[Any]:
        return parallel_blas()

    def typical_rows(self, source: Source, count: int) -> Rows:
        count = min(count, self.size(source))
        if (source, count) not in self._typical:
            indices = np.arange(count) * self.size(source) // count
            if source.weights is not None:
                indices = self._sample(source, count, np.random.default_rng(0)).indices
            self._typical[source, count] = self.gather(source, indices).arrays
        return self._typical[source, count]

    def glance(self, source: Source) -> Rows:
        with self.uncounted():
            return self.typical_rows(source, TYPICAL_ROWS)

    def sample(self, size: int) -> list[Batch]:
        """For each level, up to `size` rows that count alike: a heavy row is repeated.

        Levels with one source get the same rows.
        """
        drawn: dict[Source | None, Batch] = {None: NO_ROWS}
        for source in self.problem.sources:
            count = min(size, self.size(source), max(1, int(GATHER_BYTES / source.row_bytes)))
            drawn[source] = Batch(
                self.gather(source, self.spread_rows(source, count, self.rng)).arrays
            )
        return [drawn[level.source] for level in self.levels]

    def spread_rows(self, source: Source, count: int, rng: np.random.Generator) -> Indices:
        """One row from each of `count` stretches of equal weight."""
        weights = self._lookup(source)
        if weights is None:
            return self._sample(source, count, rng).indices
        return weights.locate(stratified(rng, count), math.inf)[0]

    def sweeping(self, source: Source, seed: int, start: int, count: int) -> Indices:
        """Part of an endless order of rows that count alike. Any stretch of it is a random sample,
        however the rows are sorted.
        """
        places, weights = shuffled(seed, source.n_rows, start, count), self._lookup(source)
        if weights is None:
            return places
        within = np.random.default_rng([seed, start]).random(count)
        return weights.locate((places + within) / source.n_rows, math.inf)[0]

    def batches(self, plan: Sequence[tuple[int, int]], steps: int) -> Iterator[list[Batch]]:
        """For each step, an independent batch for each `(level number, size)` in `plan`.

        A size of 0 stands for the same batch as the one before.
        """
        sources = [self.levels[position].source for position, _ in plan]
        layouts = {source: self.layout(plan, source) for source in self.problem.sources}
        for count, pools in self.pools(plan, steps):
            for step in range(count):
                yield [
                    NO_ROWS if source is None else _cut(pools[source], layouts[source], step, k)
                    for k, source in enumerate(sources)
                ]

    def layout(self, plan: Sequence[tuple[int, int]], source: Source) -> PoolLayout:
        offsets, sizes, stride = [0], [0], 0
        for position, size in plan:
            own = size > 0 and self.levels[position].source is source
            offsets.append(stride if own else offsets[-1])
            sizes.append(size if own else sizes[-1])
            stride += own * size
        return PoolLayout(stride, offsets[1:], sizes[1:])

    def pools(
        self, plan: Sequence[tuple[int, int]], steps: int
    ) -> Iterator[tuple[int, dict[Source, Rows]]]:
        """A number of steps, and each source's rows for them, until there have been `steps`.

        Rows are drawn with replacement, in proportion to their weights, so they count alike.
        """
        strides = {source: self.layout(plan, source).stride for source in self.problem.sources}
        step_bytes = sum(source.row_bytes * size for source, size in strides.items())
        block = max(1, int(GATHER_BYTES / max(step_bytes, 1.0)))
        for first in range(0, steps, block):
            count = min(block, steps - first)
            yield from self._streamed(strides, count, step_bytes)

    def _streamed(
        self, strides: dict[Source, int], steps: int, step_bytes: float
    ) -> Iterator[tuple[int, dict[Source, Rows]]]:
        """The rows are chosen at once, so they do not depend on the parts that they come in."""
        takers = {each: self._draw(each, size * steps) for each, size in strides.items() if size}
        overlaps = self.engine.workers > 0
        part = max(1, int(STREAM_BYTES / max(step_bytes, 1.0))) if overlaps else steps

        def fetch(first: int) -> tuple[int, dict[Source, Rows]]:
            last = min(first + part, steps)
            return last - first, {
                each: take(first * strides[each], last * strides[each])
                for each, take in takers.items()
            }

        return fetched_ahead((partial(fetch, k) for k in range(0, steps, part)), overlaps)

    def rows_per_step(self, plan: Sequence[tuple[int, int]]) -> int:
        own = sum(size for position, size in plan if self.levels[position].source is not None)
        return own + self.anchor_rows

    def _draw(self, source: Source, count: int) -> Callable[[int, int], Rows]:
        """What takes a range of the rows that were drawn."""
        self.tally.rows += count
        if isinstance(source, Simulator) and source not in self._subsets | self._gathered:
            rows = Batch(source.draw(self.rng, count))
            return lambda start, stop: rows.part(start, stop).arrays
        if (weights := self._lookup(source)) is None:
            drawn = self.rng.integers(self.size(source), size=count)
        else:
            drawn = weights.locate(self.rng.random(count), math.inf)[0]
        holder, places = self._gathered.get(source, source), self._in_source(source, drawn)
        return lambda start, stop: self.engine.gather(holder, places[start:stop]).arrays

    def _sample(self, source: Source, count: int, rng: np.random.Generator) -> Sample:
        return draw_sample(rng, self.size(source), count, self._lookup(source))

    def _lookup(self, source: Source) -> WeightLookup | None:
        if source.weights is not None and source not in self._lookups:
            subset = self._subsets.get(source)
            if subset is None or subset.weights is None:
                lookup = self.engine.weight_lookup(self._gathered.get(source, source))
            else:
                lookup = WeightTable(subset.weights)
            if not lookup.histogram().any():
                raise InputError(ALL_ZERO)
            self._lookups[source] = lookup
        return self._lookups.get(source)

    def _in_source(self, source: Source, indices: Indices) -> Indices:
        return self._subsets[source].indices[indices] if source in self._subsets else indices


def _cut(rows: Rows, layout: PoolLayout, step: int, batch: int) -> Batch:
    start = step * layout.stride + layout.offsets[batch]
    return Batch(tuple([row_range(array, start, start + layout.sizes[batch]) for array in rows]))
