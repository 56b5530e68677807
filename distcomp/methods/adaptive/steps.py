"""Runs of mini-batch steps in the adaptive metric, on the stream of rows."""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distcomp.core.arrays import Array, Rows, Vector
from distcomp.core.batch import Batch
from distcomp.core.snapshot import Snapshot
from distcomp.core.tasks import Task
from distcomp.methods.adaptive.metric import SINGLE, Kronecker, Moments
from distcomp.runtime.autodiff.backend import looping
from distcomp.runtime.autodiff.function import as_numbers
from distcomp.runtime.autodiff.tracing import Eager
from distcomp.solver.estimators.tracking import Tracker
from distcomp.solver.run import Run
from distcomp.solver.stream import fetched_ahead

# A block of the stream has this many batches, as far as they fit in so many bytes.
BLOCK_STEPS, BLOCK_BYTES = 32, 16 << 20
# The bases and the running estimates are renewed after each run of steps. Early on all changes
# quickly, so a run has at most this share of the steps before it.
RUN_SHARE = 0.25
# What the slope that holds an entry on a bound or a kink keeps of itself in a step.
SLOPE = 0.98
# One batch with a huge loss can undo many steps, so at the full rate a gradient is clipped at this
# many times the usual length. That is a bias, so the limit rises as the rate falls.
CLIPPED = 2.0
# The multiplications in a gradient that take about as long as a round of calls to the workers.
CALL_WORK = 5e8


@dataclass(frozen=True)
class Iterate:
    x: Vector
    moments: Moments
    # The tracker's, and a running mean of the gradient.
    figures: Vector
    slope: Vector


@dataclass(frozen=True)
class BatchGradient(Task[tuple[float, Vector, Vector]]):
    """The weight, the gradient, and unless the rows are many, what the tracker saw."""

    tracker: Tracker
    x: Vector
    inputs: Vector

    def compute(self, batch: Batch) -> tuple[float, Vector, Vector]:
        gradient, _, seen = self.tracker.gradient(Eager(), self.x, self.inputs, [batch.arrays])
        return batch.size, batch.size * gradient, seen

    def merge(
        self, earlier: tuple[float, Vector, Vector], later: tuple[float, Vector, Vector]
    ) -> tuple[float, Vector, Vector]:
        return earlier[0] + later[0], earlier[1] + later[1], np.append(earlier[2], later[2])


class Steps:
    def __init__(self, run: Run, tracker: Tracker, batch: int, seed: int, units: Vector) -> None:
        self.run, self.tracker, self.batch, self._seed = run, tracker, batch, seed
        problem = run.problem
        self.metric, self._sources = metric_for(run, batch), problem.sources
        self.rows_per_step = batch * len(self._sources)
        step_bytes = sum(8 * batch * sum(map(math.prod, k.shapes)) for k in self._sources)
        self.block = max(1, min(BLOCK_STEPS, BLOCK_BYTES // max(step_bytes, 4 * len(units))))
        work = 6 * problem.dimension * batch
        self._on_workers = tracker.is_a_mean and run.engine.workers > 0 and work > CALL_WORK
        self._loop = looping("jax" if tracker.is_traceable and not self._on_workers else None)
        self._type = problem.step_type if not self._on_workers else np.float64
        sets, ridge = problem.region.sets, problem.regularizer.split_ridge(problem.dimension)[0]
        fixed = {"units": units} | ({"ridge": ridge} if ridge.any() else {})
        if sets.l1.any() or np.isfinite([sets.lower, sets.upper]).any():
            fixed |= {"l1": sets.l1, "lower": sets.lower, "upper": sets.upper}
        self._fixed = {name: each.astype(self._type) for name, each in fixed.items()}

    @staticmethod
    def units(run: Run, batch: int, x: Vector) -> Vector:
        return metric_for(run, batch).units(x)

    def start(self, at: Snapshot, figures: Vector | None) -> Iterate:
        return Iterate(at.x, self.metric.first(), self.tracker.reset(at, figures), 0 * at.x)

    def values(self, here: Iterate, seen: Array) -> Vector:
        """Estimates of the objective, and of each cap's excess."""
        regularizer, values = self.run.problem.regularizer, self.tracker.values(seen)
        return np.append(values[0] + regularizer.value(regularizer.project(here.x)), values[1:])

    def merit(self, here: Iterate, seen: Array) -> float:
        values = self.values(here, seen)
        return float(values[0] + self.tracker.prices(here.figures) @ np.maximum(values[1:], 0.0))

    def gradients(self, points: list[Vector], figures: Vector, drawn: int) -> list[Vector]:
        """On the next batch."""
        run, inputs = self.run, self.tracker.inputs(figures)
        places = [run.sweeping(each, self._seed, drawn, self.batch) for each in self._sources]
        rows = [run.gather(*each).arrays for each in zip(self._sources, places, strict=True)]
        return [self.tracker.gradient(Eager(), x, inputs, rows)[0] for x in points]

    def blocks(self, drawn: int, steps: int) -> Generator[Rows, None, None]:
        """Enough for so many steps, after the rows `drawn` from each source. The last array has the
        rows' places; for steps on the workers it is the only one.
        """
        size = self.block * self.batch
        jobs = (
            partial(self._fetch, start, size)
            for start in range(drawn, drawn + steps * self.batch, size)
        )
        return fetched_ahead(jobs, overlaps=self.run.engine.workers > 0 and not self._on_workers)

    def take(
        self, here: Iterate, rows: Rows, rate: float, rates: Vector, share: float
    ) -> tuple[Iterate, Array]:
        """A step on this block for each of these shares of the rate, each that `share` of the
        schedule. With them comes what they saw. They end where `x` is no longer finite.
        """
        first, seen = 0, []
        while first < len(rates) and np.isfinite(here.x).all():
            count = max(1, int(RUN_SHARE * here.moments.steps))
            here, last = self._run(here, rows, first, rate, rates[first : first + count], share)
            first += count
            seen.append(last)
        return here, np.concatenate(seen)

    def _fetch(self, start: int, size: int) -> Rows:
        places = [self.run.sweeping(each, self._seed, start, size) for each in self._sources]
        arrays = [
            as_numbers(each, self._type, self._loop.xp is not np)
            for source, own in zip(self._sources, places, strict=True)
            for each in (() if self._on_workers else self.run.engine.gather(source, own).arrays)
        ]
        return (*arrays, places[0])

    def _run(
        self, here: Iterate, rows: Rows, first: int, rate: float, rates: Vector, share: float
    ) -> tuple[Iterate, Array]:
        moments, tally, kind = here.moments, self.run.tally, self._type
        inputs, steps = self.tracker.inputs(here.figures).astype(kind), SINGLE(moments.steps)
        carry = here.x.astype(kind), here.slope.astype(kind), inputs, moments.mean, moments.squares
        fixed = self._fixed | {"bases": moments.bases, "rate": np.array(rate, kind)}
        ((x, slope, inputs, mean, squares), _), (gradients, seen) = self._loop.run(
            self._step, (carry, steps), fixed, rows, self.batch, first, rates.astype(kind)
        )
        tally.rows += len(rates) * self.rows_per_step
        for position, level in enumerate(self.run.levels):
            for calls in (tally.values, tally.jacobians):
                calls[position] += len(rates) * (1 if level.source is None else self.batch)
        if not all(np.isfinite(each).all() for each in (x, squares, seen)):
            return replace(here, x=np.nan * here.x), seen
        moments = replace(moments, mean=mean, squares=squares, steps=moments.steps + len(rates))
        figures = self.tracker.updated(here.figures, inputs, seen, share * len(rates))
        moments = self.metric.refreshed(moments, gradients)
        return Iterate(x.astype(np.float64), moments, figures, slope.astype(np.float64)), seen

    def _step(self, carry: Any, fixed: Any, rows: Rows, share: Any) -> tuple[Any, Sequence[Array]]:
        ((x, slope, inputs, mean, squares), steps), xp = carry, self._loop.xp
        gradient, inputs, seen = self._gradient(x, inputs, rows)
        gradient = gradient.astype(x.dtype) + (fixed["ridge"] * x if "ridge" in fixed else 0)
        if "l1" in fixed:
            slope = SLOPE * slope + (1 - SLOPE) * gradient
            pull, lower, upper = _face(xp, x, slope, fixed)
            gradient = xp.where(lower < upper, gradient + pull, 0)
        steps = steps + 1
        gradient = self.metric.clipped(xp, gradient, squares, steps, CLIPPED / share).astype(SINGLE)
        move, mean, squares = self.metric.direction(
            xp, gradient, mean, squares, fixed["bases"], steps
        )
        x = x - share * fixed["rate"] * fixed["units"] * move
        x = xp.clip(x, lower, upper) if "l1" in fixed else x
        return ((x, slope, inputs, mean, squares), steps), (gradient, seen)

    def _gradient(self, x: Any, inputs: Any, rows: Rows) -> tuple[Array, Array, Array]:
        if not self._on_workers:
            arrays = iter(rows)
            batches = [tuple(next(arrays) for _ in each.shapes) for each in self._sources]
            return self.tracker.gradient(self._loop, x, inputs, batches)
        task = BatchGradient(self.tracker, x, inputs)
        weight, total, seen = self.run.engine.reduce(self._sources[0], task, np.sort(rows[-1]))
        return total / weight, inputs, seen


def metric_for(run: Run, batch: int) -> Kronecker:
    """Turning a side of the batch's length costs about as much as the batch's gradient."""
    return Kronecker(run.problem.shapes, longest=max(batch, 256))


def _face(xp: Any, x: Array, slope: Array, fixed: Any) -> tuple[Array, Array, Array]:
    """The l1 penalty's slope, and the box in which it holds. An entry that its slope keeps on a
    bound or at zero is fixed there, as in Bertsekas's two-metric projection.
    """
    l1, lower, upper = fixed["l1"], fixed["lower"], fixed["upper"]
    signs = xp.where(x == 0, -xp.sign(slope) * (xp.abs(slope) > l1), xp.sign(x))
    lower = xp.where((l1 > 0) & (signs >= 0), xp.maximum(lower, 0), lower)
    upper = xp.where((l1 > 0) & (signs <= 0), xp.minimum(upper, 0), upper)
    total = slope + l1 * signs
    is_held = ((x <= lower) & (total > 0)) | ((x >= upper) & (total < 0))
    return l1 * signs, xp.where(is_held, x, lower), xp.where(is_held, x, upper)
