"""The metric of the quadratic model: a Hessian from sampled rows, as far as the budget allows."""

from dataclasses import replace

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.snapshot import Hessian, HessianRequest, Snapshot
from distcomp.objectives.problem import Problem
from distcomp.optimality.merit import Merit
from distcomp.sampling.differences import differenced_hessian
from distcomp.sampling.run import Run
from distcomp.subproblems.metric import DenseMetric, LimitedMetric, Metric

# The most variables for which a model's own Hessian, or one by differences, is a full matrix.
DENSE_LIMIT, DIFFERENCES_LIMIT = 2000, 400
# A sample of n rows for each variable leaves about 1 / n of the gap after a step. Below the
# second number it is too rough to be worth its rows.
ROWS_PER_VARIABLE, LEAST_ROWS_PER_VARIABLE = 50, 10
# This share of the scaling is added to a measured diagonal, which may vanish.
DIAGONAL_RIDGE = 1e-4
# On a straight slope next to no curvature is measured, which would put no limit on a step. So a
# step along one variable may predict at most the objective's scale over this.
LEAST_CURVATURE = 0.01
# With no curvature at all, the first step is this share of x's length.
BLIND_STEP = 0.1


def largest_source(run: Run) -> int:
    return max(map(run.size, run.problem.sources), default=1)


def objective_scale(at: Snapshot) -> float:
    """The size of the objective's terms."""
    return abs(at.objective) + float(np.abs(at.gradient) @ np.abs(at.x))


def measured_metric(
    run: Run, at: Snapshot, merit: Merit, sample: int, old: Metric | None
) -> tuple[Metric, int]:
    """The metric at `at`, and the rows of each source that it came from: 0 if it is a guess."""
    ridge, rest = merit.split_ridge(run.problem)
    view, needs_matrix = merit.view(at), merit.needs_matrix(rest)
    hessian, sample = _sampled_hessian(run, view, merit, sample, needs_matrix)
    if hessian is None:
        scaling = _scaling(at, merit, ridge)
        guess = (
            DenseMetric(np.diag(0 * scaling), scaling)
            if needs_matrix
            else LimitedMetric(scaling, [], [])
        )
        return old or guess, 0
    scaling = _scaling(at, merit, hessian.diagonal + ridge)
    if hessian.matrix.ndim == 1:
        diagonal = hessian.matrix + ridge + DIAGONAL_RIDGE * scaling
        kept = old if isinstance(old, LimitedMetric) else LimitedMetric(diagonal, [], [])
        return replace(kept, scaling=diagonal), sample
    sets, gradient = rest.polyhedron(), view.gradient
    active = sets is not None and (
        ((at.x <= sets.lower) & (gradient > 0)) | ((at.x >= sets.upper) & (gradient < 0))
    )
    metric = DenseMetric(hessian.matrix + np.diag(ridge), scaling).convexified(active)
    damping = merit.ridge(hessian, rest)
    return metric if damping == metric.damping else replace(metric, damping=damping), sample


def _sampled_hessian(
    run: Run, view: Snapshot, merit: Merit, sample: int, needs_matrix: bool
) -> tuple[Hessian | None, int]:
    problem, multipliers = run.problem, merit.hessian_multipliers(view)
    full = needs_matrix or problem.dimension <= DENSE_LIMIT
    # By differences, each level reads a sample of its own.
    readers = len(problem.levels) if type(problem).hessian is Problem.hessian else 1

    def affordable() -> int:
        rows = (run.rows_left + run.snapshot_rows) // readers if problem.sources else 1
        return min(largest_source(run), rows)

    def measure(size: int) -> Hessian | None:
        found = problem.hessian(run, view, HessianRequest(multipliers, size, full))
        if found is None and (needs_matrix or problem.dimension <= DIFFERENCES_LIMIT):
            found = differenced_hessian(run, view, multipliers, size)
        usable = found is not None and np.isfinite(found.matrix.sum() + found.diagonal.sum())
        return merit.completed(view, found) if found and usable else None

    most = affordable()
    sample = min(sample, most) if full else most
    least = min(largest_source(run), LEAST_ROWS_PER_VARIABLE * problem.dimension) if full else 1
    hessian = measure(sample) if sample >= least else None
    # A column with a slope and no curvature is a rare one that the sample did not meet.
    if (
        hessian
        and sample < most
        and (not hessian.representative or view.gradient[hessian.diagonal == 0].any())
    ):
        sample = affordable()
        hessian = measure(max(sample, 1))
    return hessian, sample


def _scaling(at: Snapshot, merit: Merit, measured: Vector) -> Vector:
    """A positive curvature for each variable, in its own units, to scale damping by."""
    view, measured = merit.view(at), merit.scaling(at, measured)
    if measured.any():
        if scale := objective_scale(view):
            measured = np.maximum(measured, LEAST_CURVATURE * view.gradient**2 / scale)
        return np.where(measured > 0, measured, measured[measured > 0].min())
    # A Lagrangian's gradient vanishes at the solution, and the objective's does not.
    slope = float(np.linalg.norm((at if merit.learns_multipliers else view).gradient)) or 1.0
    return np.full(len(measured), slope / (BLIND_STEP * float(np.linalg.norm(at.x)) or 1.0))
