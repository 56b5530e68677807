"""The Hessian of any chain of levels on sampled rows, from each level's Hessian-vector products.

A hand-written level has none, and its vector-Jacobian products are differenced.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from distcomp.core.arrays import Matrix, Vector
from distcomp.core.batch import NO_ROWS, Batch
from distcomp.core.differences import reach
from distcomp.core.jacobians import (
    chain_jacobian,
    is_dense,
    pulled_back,
    pushed_forward,
    unit_vectors,
)
from distcomp.core.snapshot import Hessian, HessianRequest, Snapshot
from distcomp.core.tasks import MeanTask
from distcomp.data.source import BLOCK_BYTES
from distcomp.problems.levels.level import Level
from distcomp.solver.run import Run

# Near the root of the rounding unit, where truncation and rounding errors balance.
RELATIVE_STEP = 1e-7
# A smaller entry than this share of the typical one is moved as if it were that large.
LEAST_SIZE = 0.01
# So many random directions find each entry of a diagonal to within about a third.
PROBES = 16
# Two probes that differ by less than this share differ by the error of differences alone.
SEPARATE = 1e-4


@dataclass(frozen=True)
class Curvature(MeanTask):
    """The change of `adjoint`'s product with a level's Jacobian along each of `directions`.

    Each block of rows is read once for all of them.
    """

    level: Level
    x: Vector
    u: Vector
    # The derivative of the objective in this level's output.
    adjoint: Vector
    # As rows: directions in `x`, or None for each axis; and the changes of `u` along them.
    directions: Matrix | None
    sensitivity: Matrix
    # For differences.
    steps: Vector
    # False for the Hessian's diagonal alone, with no `directions`.
    full: bool = True
    block_bytes: int = 1 << 20

    def means(self, batch: Batch) -> tuple[Matrix]:
        dimension, chunks = len(self.x), self._changes(self.level.placed(batch))
        if self.directions is not None:
            return (np.concatenate([changes for _, changes in chunks]),)
        if self.full:
            changes = np.concatenate([changes for _, changes in chunks])
            return (changes[:, :dimension] + changes[:, dimension:] @ self.sensitivity.T,)
        own = [
            change[entry] + change[dimension:] @ self.sensitivity[entry]
            for part, changes in chunks
            for entry, change in enumerate(changes, part.start)
        ]
        return (np.array(own),)

    def _changes(self, batch: Batch) -> Iterator[tuple[slice, Matrix]]:
        level, x, u, adjoint = self.level, self.x, self.u, self.adjoint
        base = None if level.has_hvp else level.vjp(x, u, batch, adjoint[None])[0]
        # Automatic differentiation keeps numbers for each row and direction.
        longest = max(x.size + u.size, adjoint.size, batch.size)
        for part, units in unit_vectors(len(self.steps), longest):
            directions = units if self.directions is None else self.directions[part]
            changes = np.concatenate([directions, self.sensitivity[part]], axis=1)
            if base is None:
                yield part, level.hvp(x, u, batch, adjoint, changes)
                continue
            for row, step in zip(changes, self.steps[part], strict=True):
                moved = x + step * row[: x.size], u + step * row[x.size :]
                row[:] = (level.vjp(*moved, batch, adjoint[None])[0] - base) / step
            yield part, changes


def differenced_hessian(run: Run, at: Snapshot, request: HessianRequest) -> Hessian:
    if at.all_dense:
        hessian = _by_levels(run, at, request)
    elif request.full:
        longest = at.x.size + max(each.value.size for each in at.levels)
        chunks = unit_vectors(at.x.size, longest)
        hessian = np.concatenate([hessian_products(run, at, request, each) for _, each in chunks])
    else:
        hessian = probed_diagonal(run, at, request)
    hessian = np.nan_to_num(0.5 * (hessian + hessian.T), nan=0.0, posinf=0.0, neginf=0.0)
    if request.full:
        return Hessian(hessian, np.abs(hessian.diagonal()))
    return Hessian(abs(hessian), abs(hessian))


def hessian_products(run: Run, at: Snapshot, request: HessianRequest, directions: Matrix) -> Matrix:
    """With each row of `directions`: a forward sweep of tangents, and a backward one."""
    x, count, before = at.x, len(directions), run.tally.rows - run.tally.differenced
    adjoints = list(_adjoints(at, request))
    jacobians = [each.jacobian for each in at.levels[: len(adjoints) - 1]]
    tangents = [np.zeros((count, 0)), *pushed_forward(jacobians, directions)]
    products, later = np.zeros(directions.shape), None
    for position, adjoint in adjoints:
        level, linear = run.problem.levels[position], at.levels[position]
        inputs, moves = np.concatenate([x, linear.u]), np.hstack([directions, tangents[position]])
        steps = RELATIVE_STEP * np.array([reach(inputs, each) for each in moves])
        task = Curvature(
            level, x, linear.u, adjoint, directions, tangents[position], steps, True, BLOCK_BYTES
        )
        changes = _measured(run, position, task, request.sample)
        if later is not None:
            changes = changes + later @ linear.jacobian
        products, later = products + changes[:, : x.size], changes[:, x.size :]
    # The sweeps' own passes are part of the measurement too.
    run.tally.differenced = run.tally.rows - before
    return products


def probed_diagonal(run: Run, at: Snapshot, request: HessianRequest) -> Vector:
    """A stand-in for the diagonal's size, from products with random signs.

    Under a smooth outer function it is that of Gauss and Newton's matrix. Otherwise it is the
    length of each row of the Hessian, which is exact where the variables are separate.
    """
    levels = run.problem.levels[: len(at.levels) - (request.multipliers is not None)]
    for position, level in enumerate(levels):
        if level.as_outer() and level.smooth:
            signs = run.rng.choice([-1.0, 1.0], (PROBES, at.levels[position].u.size))
            products = pulled_back([each.jacobian for each in at.levels[:position]], signs)
            return np.asarray(np.mean(products**2, axis=0))
    signs = run.rng.choice([-1.0, 1.0], (PROBES, at.x.size))
    squares = hessian_products(run, at, request, signs[:2]) ** 2
    # Separate variables give the same sizes for any signs, and need no more probes.
    if np.abs(squares[0] - squares[1]).sum() > SEPARATE * squares.sum():
        squares = np.vstack([squares, hessian_products(run, at, request, signs[2:]) ** 2])
    return np.asarray(np.sqrt(squares.mean(axis=0)))


def _by_levels(run: Run, at: Snapshot, request: HessianRequest) -> Matrix:
    """With dense Jacobians, each level's share is found by itself, in one reading of its rows."""
    x, jacobians = at.x, [each.jacobian for each in at.levels]
    steps, hessian = _steps(run, x), np.zeros((len(x),) * (1 + request.full))
    for position, adjoint in _adjoints(at, request):
        level, u = run.problem.levels[position], at.levels[position].u
        sensitivity = chain_jacobian(jacobians[:position]) if position else np.zeros((0, len(x)))
        task = Curvature(level, x, u, adjoint, None, sensitivity.T, steps, request.full)
        hessian += _measured(run, position, task, request.sample)
    return hessian


def _adjoints(at: Snapshot, request: HessianRequest) -> Iterator[tuple[int, Vector]]:
    """From the last level that counts to the first: the derivative in its output."""
    last = len(at.levels) - (1 if request.multipliers is None else 2)
    adjoint = np.ones(1) if request.multipliers is None else request.multipliers
    for position in range(last, 0, -1):
        yield position, adjoint
        jacobian = at.levels[position].jacobian
        if is_dense(jacobian):
            adjoint = adjoint @ jacobian[:, at.x.size :]
        else:
            adjoint = (adjoint @ jacobian)[at.x.size :]
    yield 0, adjoint


def _measured(run: Run, position: int, task: Curvature, sample: int | None) -> Matrix:
    """The rows count once more for each direction."""
    source, before, count = task.level.source, run.tally.rows, len(task.steps)
    means = task.means(NO_ROWS) if source is None else run.reduce(source, task, sample).arrays
    rows = run.tally.rows - before
    run.tally.jacobians[position] += (count + 1) * max(1, rows)
    run.tally.rows += count * rows
    run.tally.differenced += count * rows
    return np.asarray(means[0])


def _steps(run: Run, x: Vector) -> Vector:
    """Small against each entry, and downwards where an upper bound is in the way."""
    typical = float(np.median(np.abs(x[x != 0]))) if x.any() else 1.0
    steps = RELATIVE_STEP * np.where(x != 0, np.maximum(np.abs(x), LEAST_SIZE * typical), typical)
    sets = run.problem.regularizer.polyhedron()
    return steps if sets is None else np.where(x + steps > sets.upper, -steps, steps)
