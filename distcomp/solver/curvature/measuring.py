"""The metric of the quadratic model: a Hessian from sampled rows, as far as the budget allows."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distcomp.core.arrays import ROUNDING, Vector
from distcomp.core.jacobians import dense
from distcomp.core.snapshot import Hessian, HessianRequest, Snapshot
from distcomp.solver.curvature.costs import SKETCH_ROUNDS, Choice, Costs
from distcomp.solver.curvature.differences import PROBES, differenced_hessian, probed_diagonal
from distcomp.solver.curvature.preconditioning import DIAGONAL_RIDGE, Ingredients, preconditioner
from distcomp.solver.linalg.metric import DenseMetric, LimitedMetric, Metric, SecondOrderMetric
from distcomp.solver.linalg.preconditioners import LowRank, Preconditioner
from distcomp.solver.merits.merit import DENSE_LIMIT, Merit
from distcomp.solver.run import Run

# The most variables for a diagonal by differences, which takes a call of the levels for each.
DIFFERENCES_LIMIT = 10_000
# A Hessian by differences is used from the start where it costs at most so many passes: about what
# L-BFGS needs for an easy problem. Its diagonal gets the second number, but at least so many rows.
DIFFERENCES_PASSES, DIAGONAL_PASSES, LEAST_DIAGONAL_ROWS = 40, 4, 16
# A sample of n rows for each variable leaves about 1 / n of the gap after a step. Below the
# second number it is too rough to be worth its rows.
ROWS_PER_VARIABLE, LEAST_ROWS_PER_VARIABLE = 50, 10
# A float64 Hessian is used where it takes at most so many nominal seconds, or so many passes.
DENSE_SECONDS, DENSE_PASSES = 0.1, 1.5
# The first preconditioner of a wider problem may cost this much.
FIRST_SECONDS, FIRST_PASSES = 0.5, 6.0
# It soon goes out of date, so it is chosen to gain only so many digits.
FIRST_DIGITS = 2.0
# On a straight slope next to no curvature is measured, which would put no limit on a step. So a
# step along one variable may predict at most the objective's scale over this.
LEAST_CURVATURE = 0.01
# With no curvature at all, the first step is this share of x's length.
BLIND_STEP = 0.1


@dataclass(frozen=True)
class Effort:
    """What to spend on the next measurement of curvature, or what the last one took."""

    # Of each source. 0 where the metric is only a guess.
    rows: int
    # For a preconditioner: nominal seconds, the digits that it is to gain, and whether float32 may
    # do.
    seconds: float = 0.0
    digits: float = FIRST_DIGITS
    single: bool = True
    # Whether a wide problem's preconditioner must be diagonal plus low-rank.
    low_rank: bool = False
    # The least sample for a full one. It grows when one proves too small.
    least_rows: int = 0
    # Whether damping is scaled by the Hessian's own diagonal. The usual bound on it is safer, but
    # a row of huge numbers can make that vast.
    tight: bool = False


def largest_source(run: Run) -> int:
    return max(map(run.size, run.problem.sources), default=1)


def objective_scale(at: Snapshot) -> float:
    """The size of the objective's terms."""
    return abs(at.objective) + float(np.abs(at.gradient) @ np.abs(at.x))


def rounding_error(at: Snapshot, scaling: Vector) -> float:
    """Of the objective, whose terms can cancel in each row as well as between rows."""
    length = float(np.sqrt(scaling @ at.x**2))
    return ROUNDING * (objective_scale(at) + length * math.sqrt(abs(at.objective)))


def first_budget(costs: Costs) -> float:
    return max(FIRST_SECONDS, FIRST_PASSES * costs.pass_seconds)


def measured_metric(
    run: Run, at: Snapshot, merit: Merit, effort: Effort, old: Metric | None
) -> tuple[Metric, Effort]:
    ridge, rest = merit.split_ridge(run.problem)
    view, needs_matrix = merit.view(at), merit.needs_matrix(run.problem)
    if (floor := merit.least_damping(run.problem, at)) is not None:
        return _second_order_metric(run, at, merit, floor, effort, old)
    if run.problem.has_gram and not needs_matrix and is_wide(costs := Costs.of(run, at)):
        gram = run.problem.gram(view, HessianRequest(merit.hessian_multipliers(view), full=False))
        parts = Ingredients(gram, ridge, partial(_scaling, at, merit), view.gradient, effort.tight)
        return _wide_metric(run, costs, parts, effort, old)
    hessian, sample = _sampled_hessian(
        run, view, merit, effort.rows, needs_matrix or _is_dense(run, effort, old)
    )
    if hessian is None:
        scaling = _scaling(at, merit, ridge)
        guess = (
            DenseMetric(np.diag(0 * scaling), scaling)
            if needs_matrix
            else _from(LowRank.of_diagonal(scaling), None)
        )
        return old or guess, Effort(0)
    own = hessian.matrix if hessian.matrix.ndim == 1 else hessian.matrix.diagonal()
    scaling = _scaling(at, merit, (np.abs(own) if effort.tight else hessian.diagonal) + ridge)
    if hessian.matrix.ndim == 1:
        diagonal = LowRank.of_diagonal(hessian.matrix + DIAGONAL_RIDGE * scaling, ridge)
        return _from(diagonal, old), Effort(sample)
    sets, gradient = rest.polyhedron(), view.gradient
    active = sets is not None and (
        ((at.x <= sets.lower) & (gradient > 0)) | ((at.x >= sets.upper) & (gradient < 0))
    )
    measured = DenseMetric(hessian.matrix + np.diag(ridge), scaling)
    normals = dense(merit.kinks(at)) if run.problem.constrained else None
    metric = measured.convexified(active, normals)
    if metric is not measured and run.problem.has_gauss_newton:
        metric = _gauss_newton(run, at, merit, sample) or metric
    if metric is not measured:
        metric = replace(metric, indefinite=measured.matrix)
    damping = merit.ridge(hessian, rest)
    return metric if damping == metric.damping else replace(metric, damping=damping), Effort(sample)


def _gauss_newton(run: Run, at: Snapshot, merit: Merit, sample: int) -> DenseMetric | None:
    """Where a fit's Hessian is indefinite, its residuals' curvature misleads, and is left out."""
    view, ridge = merit.view(at), merit.split_ridge(run.problem)[0]
    if run.rows_left + run.snapshot_rows < sample:
        return None
    request = HessianRequest(merit.hessian_multipliers(view), sample, gauss_newton=True)
    found = merit.completed(view, run.problem.hessian(run, view, request))
    if not (np.isfinite(found.matrix).all() and found.matrix.any()):
        return None
    scaling = _scaling(at, merit, found.diagonal + ridge)
    # A variable that hardly matters here would be flung to where it matters even less. So each is
    # damped as if a change by its own size mattered as much as the usual variable's.
    sizes = np.maximum(np.abs(at.x), np.abs(run.problem.x0))
    usual = np.mean(scaling * at.x**2)
    scaling = np.maximum(scaling, usual / np.where(sizes**2, sizes**2, np.inf))
    return DenseMetric(found.matrix + np.diag(ridge), scaling).convexified()


def _second_order_metric(
    run: Run, at: Snapshot, merit: Merit, floor: float, effort: Effort, old: Metric | None
) -> tuple[Metric, Effort]:
    """A few products give the diagonal, and secant pairs the rest."""
    sample = min(largest_source(run), max(effort.rows, ROWS_PER_VARIABLE))
    request = HessianRequest(merit.hessian_multipliers(merit.view(at)), sample, full=False)
    if run.problem.has_hessian:
        measured = np.abs(run.problem.hessian(run, at, request).matrix)
    else:
        measured = probed_diagonal(run, at, request)
    measured = np.nan_to_num(measured, nan=0.0, posinf=0.0) + merit.split_ridge(run.problem)[0]
    units = _scaling(at, merit, measured)
    base = LowRank.of_diagonal(measured + floor * units)
    if isinstance(old, SecondOrderMetric):
        return replace(old, base=base, multiple=1.0, units=units), Effort(sample)
    return SecondOrderMetric(base, units=units, floor=floor), Effort(sample)


def best_buy(costs: Costs, effort: Effort) -> Choice:
    # Where float32 has failed, the same matrix is worth its double cost.
    budget = effort.seconds * (2 - effort.single)
    return costs.best_buy(
        budget, effort.digits, effort.single, not effort.low_rank, effort.least_rows
    )


def is_wide(costs: Costs) -> bool:
    """Whether a float64 Hessian of the usual sample costs too much beside the passes."""
    seconds = costs.dense_seconds(ROWS_PER_VARIABLE * costs.columns)
    return costs.columns > DENSE_LIMIT or seconds > max(
        DENSE_SECONDS, DENSE_PASSES * costs.pass_seconds
    )


def _wide_metric(
    run: Run, costs: Costs, parts: Ingredients, effort: Effort, old: Metric | None
) -> tuple[Metric, Effort]:
    budget = max(effort.seconds, first_budget(costs))
    for single in (True, False)[not effort.single :]:
        choice = best_buy(costs, replace(effort, seconds=budget, single=single))
        # A diagonal and two rounds of a sketch are the most that any of them reads.
        if (1 + SKETCH_ROUNDS) * choice.rows > run.rows_left + run.snapshot_rows:
            break
        if base := preconditioner(run, parts, choice, single):
            return _from(base, old), replace(
                effort, rows=choice.rows, seconds=choice.seconds, single=single
            )
    return old or _from(LowRank.of_diagonal(parts.scaling_from(parts.ridge)), None), replace(
        effort, rows=0
    )


def _from(base: Preconditioner, old: Metric | None) -> LimitedMetric:
    """Old secant pairs tell more than a guess does, and less than a measurement."""
    if isinstance(old, LimitedMetric) and not base.is_measured:
        return replace(old, base=base, multiple=1.0)
    return LimitedMetric(base)


def differencing_passes(run: Run, sample: int) -> float:
    """What a Hessian by differences on `sample` rows costs, in snapshots."""
    return (run.problem.dimension + 1) * min(1.0, sample / largest_source(run))


def _is_dense(run: Run, effort: Effort, old: Metric | None) -> bool:
    if run.problem.dimension > DENSE_LIMIT or run.problem.has_hessian:
        return run.problem.dimension <= DENSE_LIMIT
    bought = isinstance(old, DenseMetric) or effort.seconds == math.inf
    return bought or differencing_passes(run, effort.rows) <= DIFFERENCES_PASSES


def _sampled_hessian(
    run: Run, view: Snapshot, merit: Merit, sample: int, full: bool
) -> tuple[Hessian | None, int]:
    problem, multipliers = run.problem, merit.hessian_multipliers(view)
    differences, readings = not problem.has_hessian, 1
    directions = problem.dimension if full or view.all_dense else PROBES
    if differences:
        # Each level reads a sample of its own, and evaluates it once for each variable.
        readings = len(problem.levels) * (1 + directions * run.has_given_budget)

    def affordable() -> int:
        rows = (run.rows_left + run.snapshot_rows) // readings if problem.sources else 1
        return min(largest_source(run), rows)

    def measure(size: int) -> Hessian | None:
        request = HessianRequest(multipliers, size, full)
        found = None if differences else problem.hessian(run, view, request)
        if found is None and (full or directions <= DIFFERENCES_LIMIT):
            found = differenced_hessian(run, view, request)
        usable = found is not None and np.isfinite(found.matrix.sum() + found.diagonal.sum())
        return merit.completed(view, found) if found and usable else None

    most = affordable()
    if differences and not full:
        few = DIAGONAL_PASSES * largest_source(run) // directions
        most = min(most, max(LEAST_DIAGONAL_ROWS, few))
    sample = min(sample, most) if full else most
    least = min(largest_source(run), LEAST_ROWS_PER_VARIABLE * problem.dimension) if full else 1
    hessian = measure(sample) if sample >= least else None
    # A column with a slope and no curvature is a rare one that the sample did not meet.
    if (
        hessian
        and sample < most
        and (not hessian.representative or view.gradient[hessian.diagonal == 0].any())
        # Before any multiplier is known, a linear objective has no curvature on any rows.
        and (hessian.diagonal.any() or not merit.learns_multipliers)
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
