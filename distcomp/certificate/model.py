"""The quadratic model around a snapshot: how it is built, carried along and judged."""

from dataclasses import dataclass, replace

import numpy as np

from distcomp.arrays import Vector
from distcomp.certificate.merits import Composite, Merit, Penalised, Terms, merit_for
from distcomp.estimators.curvature import differenced_curvature
from distcomp.problem import Curvature, Problem, Snapshot
from distcomp.regularizers import Regularizer, Separable
from distcomp.run import Run
from distcomp.subproblems.metric import DenseMetric, LimitedMetric, Metric
from distcomp.subproblems.proximal import Step, is_free, proximal_step, split_ridge

# The most variables for which a model's own Hessian, or one by differences, is a full matrix.
DENSE_LIMIT = 2000
DIFFERENCES_LIMIT = 400
ROWS_PER_VARIABLE = 50
AFFINE_RIDGE = 1e-18
# The curvature, relative to the diagonal, allowed for in directions that no step has taken.
# Where columns sum to a constant, as encoded categories do, one has only the l2 penalty's.
UNSEEN, UNSEEN_WITH_RIDGE = 1e-4, 1e-6


@dataclass(frozen=True)
class Origin:
    """The first point, and its objective's size. Steps below its rounding error count as none."""

    x: Vector
    worth: float


@dataclass(frozen=True)
class Model:
    at: Snapshot
    merit: Merit
    metric: Metric
    # The rows of each source that the curvature came from, and the points passed since.
    sample: int
    age: int
    origin: Origin
    step: Step
    stationarity: float

    @property
    def fall(self) -> float:
        """The step's promise, relative to the objective: a measure of how long it is."""
        return self.step.decrease / (abs(self.at.objective) + 1e-300)


def largest_source(run: Run) -> int:
    return max(map(run.size, run.problem.sources), default=1)


def first_model(run: Run, at: Snapshot, sample: int) -> Model:
    merit = merit_for(run.problem, at)
    model = _built(run, at, merit, sample, Origin(at.x, _worth(at)), None)
    # Multipliers are part of the Hessian, and only a first step tells them.
    return rebuilt(run, model, sample) if run.problem.constrained else model


def rebuilt(run: Run, model: Model, sample: int, at: Snapshot | None = None) -> Model:
    """The model with its curvature measured anew, at its own point or at `at`."""
    return _built(run, at or model.at, model.merit, sample, model.origin, model.metric)


def moved(run: Run, model: Model, at: Snapshot) -> Model:
    """The model at another point, corrected by the change of the gradient. It reads no rows."""
    metric, step = model.metric, at.x - model.at.x
    # The gradient's change over a still shorter step is rounding error.
    if metric.sizes @ step**2 > 1e-22 * (metric.sizes @ at.x**2):
        change = model.merit.view(at).gradient - model.merit.view(model.at).gradient
        metric = metric.updated(step, change + _split(run.problem, model.merit)[0] * step)
    return _judged(run, at, model.merit, metric, model.sample, model.age + 1, model.origin)


def step_in(problem: Problem, at: Snapshot, merit: Merit, metric: Metric) -> tuple[Step, Merit]:
    ridge, rest = _split(problem, merit)
    return merit.step(at, Terms(problem, metric, ridge * at.x, rest))


def _split(problem: Problem, merit: Merit) -> tuple[Vector, Regularizer]:
    if isinstance(merit, Composite):
        return np.zeros(problem.dimension), problem.regularizer
    return split_ridge(problem.regularizer, problem.dimension)


def _built(
    run: Run, at: Snapshot, merit: Merit, sample: int, origin: Origin, old: Metric | None
) -> Model:
    problem, view = run.problem, merit.view(at)
    ridge, rest = _split(problem, merit)
    needs_matrix = isinstance(merit, Composite) or (problem.constrained and not is_free(rest))
    dense = needs_matrix or problem.dimension <= DENSE_LIMIT
    # Each level may read its own sample.
    readers = 1 if type(problem).curvature is not Problem.curvature else len(problem.levels)
    affordable = (run.rows_left + run.snapshot_rows) // readers
    most = min(largest_source(run), affordable if problem.sources else 1)
    sample, curvature = min(sample, most) if dense else most, None
    if sample >= min(largest_source(run), 10 * problem.dimension) or (sample > 0 and not dense):
        curvature = _measure(run, view, merit, sample, dense, needs_matrix)
    if curvature and sample < most and _misses_rows(curvature, view):
        sample = min(most, (run.rows_left + run.snapshot_rows) // readers)
        curvature = _measure(run, view, merit, max(sample, 1), dense, needs_matrix)
    if curvature is None:
        metric = old or _guessed(_sizes(view, merit, ridge), needs_matrix)
        sample = 0
    else:
        metric = _metric(
            curvature, view, _sizes(view, merit, curvature.diagonal + ridge), ridge, rest
        )
        affine = isinstance(merit, Composite) and not curvature.matrix.any()
        if affine and isinstance(rest, Separable):
            # The model is exact and its solver squares nothing, so it needs less of a ridge.
            metric = replace(metric, damping=AFFINE_RIDGE)
        if isinstance(metric, LimitedMetric) and isinstance(old, LimitedMetric):
            metric = replace(metric, steps=old.steps, changes=old.changes, softest=old.softest)
    return _judged(run, at, merit, metric, sample, 0, origin)


def _measure(
    run: Run, view: Snapshot, merit: Merit, sample: int, dense: bool, needs_matrix: bool
) -> Curvature | None:
    curvature = run.problem.curvature(run, view, merit.weights(view), sample, dense)
    if curvature is None and (needs_matrix or run.problem.dimension <= DIFFERENCES_LIMIT):
        curvature = differenced_curvature(run, view, merit.weights(view), sample)
    usable = curvature is not None and np.isfinite(
        curvature.matrix.sum() + curvature.diagonal.sum()
    )
    return curvature if usable else None


def _misses_rows(curvature: Curvature, view: Snapshot) -> bool:
    """A column with a slope and no curvature is a rare one that the sample did not meet."""
    return not curvature.representative or bool(view.gradient[curvature.diagonal == 0].any())


def _guessed(sizes: Vector, needs_matrix: bool) -> Metric:
    if needs_matrix:
        return DenseMetric(np.zeros((len(sizes),) * 2), sizes)
    return LimitedMetric(sizes, [], [])


def _metric(
    curvature: Curvature, view: Snapshot, sizes: Vector, ridge: Vector, rest: Regularizer
) -> Metric:
    if curvature.matrix.ndim == 1:
        return LimitedMetric(curvature.matrix + ridge + 1e-4 * sizes, [], [])
    pinned = isinstance(rest, Separable) and (
        ((view.x <= rest.lower) & (view.gradient > 0))
        | ((view.x >= rest.upper) & (view.gradient < 0))
    )
    return DenseMetric(curvature.matrix + np.diag(ridge), sizes).convexified(pinned)


def _sizes(view: Snapshot, merit: Merit, measured: Vector) -> Vector:
    """A positive curvature for each variable, in its own units, to scale damping by."""
    if isinstance(merit, Composite):
        values, jacobian = view.inner()
        slopes = view.levels[-1].jacobian[0, view.x.size :]
        length = np.linalg.norm(values) + 1e-6 * np.linalg.norm(np.abs(jacobian) @ np.abs(view.x))
        if length > 0:
            measured = measured + (jacobian**2).sum(axis=0) * np.linalg.norm(slopes) / length
    if measured.any():
        # On a straight slope next to none is measured, which would put no limit on a step.
        if worth := _worth(view):
            measured = np.maximum(measured, 0.01 * view.gradient**2 / worth)
        return np.where(measured > 0, measured, measured[measured > 0].min())
    # A Lagrangian's gradient vanishes at the solution.
    gradient = view.inner()[1][0] if isinstance(merit, Penalised) else view.gradient
    slope = float(np.linalg.norm(gradient)) or 1.0
    return np.full(len(measured), slope / (0.1 * float(np.linalg.norm(view.x)) or 1.0))


def _worth(at: Snapshot) -> float:
    """The size of the objective's terms."""
    return abs(at.objective) + float(np.abs(at.gradient) @ np.abs(at.x))


def _judged(
    run: Run, at: Snapshot, merit: Merit, metric: Metric, sample: int, age: int, origin: Origin
) -> Model:
    step, merit = step_in(run.problem, at, merit, metric)
    gap, scale = step.decrease + step.error, abs(at.objective)
    if run.problem.outer is not None and isinstance(run.problem.regularizer, Separable):
        gap = min(gap, at.objective - run.problem.outer.least)
    if isinstance(metric, DenseMetric):
        scale += 1e-10 * float(at.x @ metric.matrix @ at.x)
    else:
        # The pairs miss soft directions, so all of the gradient is taken to lie along one.
        ridge, rest = _split(run.problem, merit)
        unseen = UNSEEN_WITH_RIDGE if ridge.any() else UNSEEN
        softest = min(metric.softest, unseen if sample or len(metric.steps) >= 3 else 1e-12)
        # No direction is softer than the l2 penalty makes it.
        plain = LimitedMetric(np.maximum(metric.sizes, ridge / softest), [], [])
        gradient = merit.view(at).gradient + ridge * at.x
        gap = max(gap, proximal_step(gradient, plain, rest, at.x).decrease / softest)
        scale += 1e-10 * metric.softest * float(metric.sizes @ at.x**2)
    # Beside a barrier the curvature is vast, and says nothing of the objective's size.
    scale += min(1e-22 * float(metric.sizes @ origin.x**2), 1e-10 * origin.worth)
    return Model(at, merit, metric, sample, age, origin, step, merit.stationarity(at, gap, scale))


def certified(run: Run, model: Model | None, at: Snapshot) -> Model:
    """The model at `at`, for a method that keeps none of its own."""
    sample = ROWS_PER_VARIABLE * run.problem.dimension
    if model is None:
        return first_model(run, at, sample)
    model = moved(run, model, at)
    tighter = model.merit.tightened(at, model.step)
    if tighter is not None:
        return rebuilt(run, replace(model, merit=tighter), sample)
    # Curvature from far away may flatter the point, or hide that it is optimal.
    overdue = model.age >= 8 and model.stationarity < 1e-3
    return rebuilt(run, model, sample) if overdue or model.stationarity <= run.tol else model
