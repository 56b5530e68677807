"""The Hessian of any chain of levels, by differences of its Jacobians on sampled rows."""

from dataclasses import dataclass

import numpy as np

from distcomp.core.arrays import Matrix, Vector
from distcomp.core.batch import NO_ROWS, Batch
from distcomp.core.snapshot import Hessian, HessianRequest, Snapshot, chain_jacobian
from distcomp.core.tasks import MeanTask
from distcomp.levels.level import Level
from distcomp.sampling.run import Run

# Near the root of the rounding unit, where truncation and rounding errors balance.
RELATIVE_STEP = 1e-7
# A smaller entry than this share of the typical one is moved as if it were that large.
LEAST_SIZE = 0.01


@dataclass(frozen=True)
class Differences(MeanTask):
    """One level's share of the Hessian. Each block of rows is read once for all directions."""

    level: Level
    x: Vector
    u: Vector
    # The derivative of the objective in this level's output, and of its input `u` in `x`.
    adjoint: Vector
    sensitivity: Matrix
    steps: Vector
    full: bool

    block_bytes = 1 << 20

    def means(self, batch: Batch) -> tuple[Matrix]:
        batch, dimension = batch.on_host(), len(self.x)
        base = self.adjoint @ self.level.jacobian(self.x, self.u, batch)
        changes = np.empty((dimension, len(base) if self.full else 1))
        for entry, step in enumerate(self.steps):
            x, u = self.x.copy(), self.u + step * self.sensitivity[:, entry]
            x[entry] += step
            change = (self.adjoint @ self.level.jacobian(x, u, batch) - base) / step
            own = change[entry] + change[dimension:] @ self.sensitivity[:, entry]
            changes[entry] = change if self.full else own
        if not self.full:
            return (changes[:, 0],)
        return (changes[:, :dimension] + changes[:, dimension:] @ self.sensitivity,)


def differenced_hessian(run: Run, at: Snapshot, request: HessianRequest) -> Hessian:
    multipliers, sample, full = request
    x, jacobians = at.x, [each.jacobian for each in at.levels]
    last = len(jacobians) - (1 if multipliers is None else 2)
    adjoint = np.ones(1) if multipliers is None else multipliers
    steps, hessian = _steps(run, x), np.zeros((len(x),) * (1 + full))
    for position in range(last, -1, -1):
        level = run.problem.levels[position]
        sensitivity = chain_jacobian(jacobians[:position]) if position else np.zeros((0, len(x)))
        task = Differences(level, x, at.levels[position].u, adjoint, sensitivity, steps, full)
        source, before = level.source, run.tally.rows
        hessian += (
            task.means(NO_ROWS) if source is None else run.reduce(source, task, sample).arrays
        )[0]
        rows = run.tally.rows - before
        run.tally.jacobians[position] += (len(x) + 1) * max(1, rows)
        run.tally.rows += len(x) * rows
        run.tally.differenced += len(x) * rows
        adjoint = adjoint @ jacobians[position][:, len(x) :]
    hessian = np.nan_to_num(0.5 * (hessian + hessian.T), nan=0.0, posinf=0.0, neginf=0.0)
    return (
        Hessian(hessian, np.abs(hessian.diagonal()))
        if full
        else Hessian(abs(hessian), abs(hessian))
    )


def _steps(run: Run, x: Vector) -> Vector:
    """Small against each entry, and downwards where an upper bound is in the way."""
    typical = float(np.median(np.abs(x[x != 0]))) if x.any() else 1.0
    steps = RELATIVE_STEP * np.where(x != 0, np.maximum(np.abs(x), LEAST_SIZE * typical), typical)
    sets = run.problem.regularizer.polyhedron()
    return steps if sets is None else np.where(x + steps > sets.upper, -steps, steps)
