"""Run an epoch in compiled code, on the rows and with the counts that the general loop has."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.batch import Batch
from distcomp.core.snapshot import Snapshot
from distcomp.core.updates import Coupling
from distcomp.problems.estimators import CompiledEstimator
from distcomp.solver.run import GATHER_BYTES, Run

# Where every step reads all rows, their places are listed for this many entries at a time.
MOST_PLACES = 1 << 22
NOT_COUPLED = Coupling(*[0.0] * len(Coupling._fields))


@dataclass(frozen=True)
class CompiledEpoch:
    run: Run
    at: Snapshot
    plan: Sequence[tuple[int, int]]
    estimator: CompiledEstimator

    @classmethod
    def of(cls, run: Run, at: Snapshot, plan: Sequence[tuple[int, int]]) -> "CompiledEpoch | None":
        """None where the problem has no such form. A last level not in `plan` is read whole."""
        problem, whole = run.problem, None
        if len(problem.sources) != 1 or problem.regularizer.polyhedron() is None:
            return None
        (source,) = problem.sources
        if _reads_whole(run, plan):
            # Larger data stays where it is, and a pass over it dwarfs the rest of a step.
            if source.n_rows * source.row_bytes > GATHER_BYTES:
                return None
            with run.uncounted():
                whole = run.gather(source, np.arange(source.n_rows)).without_zero_weights()
        estimator = problem.compiled_estimator(at, run.layout(plan, source), whole)
        return None if estimator is None else cls(run, at, plan, estimator)

    def proximal(self, x: Vector, lengths: Vector) -> tuple[Vector, Vector]:
        """The last iterate after steps of these lengths, and the sum of all before it."""
        loop = self._run(len(lengths), (x, x, x), x, lengths, NOT_COUPLED)
        return loop.x, loop.total

    def coupled(
        self, y: Vector, z: Vector, centre: Vector, coupling: Coupling, steps: int
    ) -> tuple[Vector, Vector, Vector]:
        """Katyusha's y and z, and the sum of the y's, each divided by theta for every later one."""
        loop = self._run(steps, (y, y, z), centre, np.zeros(0), Coupling(*map(float, coupling)))
        return loop.y, loop.z, loop.total

    def _run(
        self,
        steps: int,
        iterates: tuple[Vector, Vector, Vector],
        centre: Vector,
        lengths: Vector,
        coupling: Coupling,
    ) -> Any:
        from distcomp.runtime.kernels.epochs import Loop

        run, size = self.run, self.at.x.size
        (source,), sets = run.problem.sources, run.problem.regularizer.polyhedron()
        assert sets is not None
        x, y, z = map(np.array, iterates)
        loop = Loop(
            x, y, z, np.zeros(size), np.zeros(size), self.at.x, centre, lengths, coupling,
            sets.l1, run.problem.regularizer.split_ridge(size)[0], sets.lower, sets.upper,
            np.nan if sets.budget is None else sets.budget, np.zeros(2), np.zeros(size),
        )  # fmt: skip
        stride, done = run.layout(self.plan, source).stride, 0
        most = max(1, MOST_PLACES // source.n_rows) if _reads_whole(run, self.plan) else steps
        for count, pools in run.pools(self.plan, steps):
            for first in range(0, count, most):
                last = min(first + most, count)
                rows = Batch(pools[source]).part(first * stride, last * stride).arrays
                self.estimator.run_steps(loop, done + first, last - first, rows)
            done += count
        count_oracle_calls(run, self.plan, steps)
        return loop


def count_oracle_calls(run: Run, plan: Sequence[tuple[int, int]], steps: int) -> None:
    """As `corrected_gradient` would: a sampled row is evaluated at x and at the snapshot."""
    last, size = len(run.levels) - 1, 0
    for k, (level, own) in enumerate(plan):
        size = own or size
        calls = run.tally.values if k % 2 == 0 and level < last else run.tally.jacobians
        calls[level] += steps * (1 if run.levels[level].source is None else 2 * size)
    if not plan or plan[-1][0] < last:
        run.tally.jacobians[last] += steps * run.size(run.levels[last].source)
        run.tally.rows += steps * run.size(run.levels[last].source) * _reads_whole(run, plan)


def _reads_whole(run: Run, plan: Sequence[tuple[int, int]]) -> bool:
    last = len(run.levels) - 1
    return run.levels[last].source is not None and all(level < last for level, _ in plan)
