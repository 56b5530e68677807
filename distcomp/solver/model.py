"""The quadratic model around a snapshot: how it is carried along, and the gap that it estimates."""

import math
from dataclasses import dataclass, replace

from distcomp.core.arrays import EPSILON, TINY, Matrix, Vector
from distcomp.core.jacobians import Operator, is_dense
from distcomp.core.snapshot import Snapshot
from distcomp.problems.minorant import Minorant
from distcomp.problems.problem import Problem
from distcomp.problems.regions.region import RegionDuals
from distcomp.problems.risk.snapshot import RiskSnapshot
from distcomp.solver.curvature.measuring import (
    ROWS_PER_VARIABLE,
    Effort,
    measured_metric,
    objective_scale,
)
from distcomp.solver.curvature.preconditioning import ROWS_RIDGE
from distcomp.solver.linalg.metric import (
    FLAT,
    RIDGE,
    DenseMetric,
    LimitedMetric,
    Metric,
    SecondOrderMetric,
)
from distcomp.solver.merits.composite import Composite
from distcomp.solver.merits.exact_penalty import first_merit
from distcomp.solver.merits.merit import Merit, StepTerms
from distcomp.solver.merits.minimax import Minimax
from distcomp.solver.merits.smoothed_root import Roots, SmoothedRoots
from distcomp.solver.run import Run
from distcomp.solver.steps.composite.step import LARGE_DIMENSION
from distcomp.solver.steps.proximal import Step, proximal_step

# The curvature, relative to the diagonal, allowed for in directions that no L-BFGS step has taken.
# Where columns sum to a constant, as encoded categories do, one has only the l2 penalty's.
UNSEEN, UNSEEN_WITH_RIDGE = 1e-4, 1e-6
# A measured Hessian is believed to this share, as its sample is small and it may be out of date.
SAMPLED = 0.5
# A guessed diagonal is believed only after this many steps have corrected it.
STEPS_TO_TRUST = 3
# Where the optimum is 0, the gap is relative to this share of the size of the objective's terms.
LEAST_SCALE = 1e-10
# Where it is small but not 0, the scale is at least such that the default tolerance is rounding
# error.
ROUNDING_SCALE = 1e9 * EPSILON
# A move whose squared length is below this share of the point's is lost in rounding.
NEGLIGIBLE_MOVE = 1e-22
# Old curvature may hide that a point is optimal: near the end, it is measured again at this age.
NEAR_THE_END, OVERDUE = 1e-3, 8


@dataclass(frozen=True)
class Origin:
    """The first point, and its objective's scale. Steps below its rounding error count as none."""

    x: Vector
    scale: float


@dataclass(frozen=True)
class Model:
    at: Snapshot
    merit: Merit
    metric: Metric
    # What the curvature took to measure, and the points passed since.
    effort: Effort
    age: int
    origin: Origin
    step: Step
    stationarity: float

    @property
    def relative_reduction(self) -> float:
        """The predicted reduction over the objective: a measure of how long the step is."""
        return self.step.decrease / (abs(self.at.objective) + TINY)


@dataclass(frozen=True)
class Relaxation:
    """What the band method knows of a point, in the place of a `Model`."""

    # Where its step leads, and a curvature for each variable that gives it its units.
    x: Vector
    scaling: Vector
    # Below the objective, and below a ratio's risk.
    plane: Minorant
    risk_plane: Minorant | None
    # The constraints' multipliers and their weights in the merit, and the limits' duals.
    multipliers: Vector
    penalties: Vector
    duals: RegionDuals
    # The Lagrangian's gradient.
    slopes: Vector
    # Whether the step would rather break a constraint than pay for it.
    is_saturated: bool
    # Near the end, of losses that may not be convex: the Lagrangian's Hessian as it was measured,
    # and the normals of the kinks, bounds and constraints that hold the point.
    hessian: Matrix | None
    normals: Matrix


def merit_for(problem: Problem, at: Snapshot) -> Merit:
    merit = Merit()
    if problem.outer is not None and not problem.constrained:
        if problem.has_gram:
            return Minimax.starting_at(at)
        return merit if is_plainly_smooth(problem, at) else Composite(at.outer_slopes())
    if problem.constrained or not problem.region.is_plain:
        merit = first_merit(problem, at)
    if isinstance(at, RiskSnapshot) and at.root_weights.any() and not at.is_ratio:
        return SmoothedRoots(merit, Roots.starting_at(at))
    return merit


def is_plainly_smooth(problem: Problem, at: Snapshot) -> bool:
    """Whether a smooth outer function has no prox-linear step at hand, and is a level like any."""
    if not problem.smooth:
        return False
    jacobian = at.inner_jacobian()
    if problem.regularizer.polyhedron() is None:
        return not is_dense(jacobian) or problem.dimension > LARGE_DIMENSION
    return any(isinstance(each.jacobian, Operator) for each in at.levels)


def first_model(run: Run, at: Snapshot, effort: Effort, merit: Merit | None = None) -> Model:
    """A given `merit` knows its multipliers."""
    is_new, merit = merit is None, merit or merit_for(run.problem, at)
    origin = Origin(at.x, objective_scale(at))
    model = _judged(
        run.problem, at, merit, *measured_metric(run, at, merit, effort, None), 0, origin
    )
    return rebuilt(run, model, effort) if is_new and merit.learns_multipliers else model


def rebuilt(run: Run, model: Model, effort: Effort, at: Snapshot | None = None) -> Model:
    """The model with its curvature measured anew, at its own point or at `at`."""
    at = at or model.at
    metric, effort = measured_metric(run, at, model.merit, effort, model.metric)
    return _judged(run.problem, at, model.merit, metric, effort, 0, model.origin)


def moved(problem: Problem, model: Model, at: Snapshot) -> Model:
    """The model at another point, corrected by the change of the gradient. It reads no rows."""
    metric = carried(problem, model, at)
    return _judged(problem, at, model.merit, metric, model.effort, model.age + 1, model.origin)


def carried(problem: Problem, model: Model, at: Snapshot) -> Metric:
    merit, metric, step = model.merit, model.metric, at.x - model.at.x
    if not metric.scaling @ step**2 > NEGLIGIBLE_MOVE * (metric.scaling @ at.x**2):
        return metric
    change = merit.view(at).gradient - merit.view(model.at).gradient
    return metric.updated(step, change + merit.split_ridge(problem)[0] * step)


def tightened(run: Run, model: Model, effort: Effort) -> Model | None:
    """The model of a merit nearer to the problem, once its own has little more to give."""
    terms = _terms(run.problem, model.at, model.merit, model.metric)
    merit = model.merit.tightened(model.at, model.step, terms)
    return None if merit is None else rebuilt(run, replace(model, merit=merit), effort)


def model_at(run: Run, model: Model | None, at: Snapshot) -> Model:
    """The model at `at`, for a method that keeps none of its own."""
    effort = Effort(ROWS_PER_VARIABLE * run.problem.dimension)
    if model is None:
        return first_model(run, at, effort)
    model = moved(run.problem, model, at)
    # Curvature from far away may also flatter the point, so a claim of convergence gets its own.
    due = model.stationarity <= run.tol or (
        model.age >= OVERDUE and model.stationarity < NEAR_THE_END
    )
    # A constraint that had no multiplier left no curvature, and BFGS cannot start from none.
    due = due or (model.merit.learns_multipliers and is_flat(model))
    return tightened(run, model, effort) or (rebuilt(run, model, effort) if due else model)


def step_in(problem: Problem, at: Snapshot, merit: Merit, metric: Metric) -> tuple[Step, Merit]:
    return merit.step(problem, at, _terms(problem, at, merit, metric))


def _terms(problem: Problem, at: Snapshot, merit: Merit, metric: Metric) -> StepTerms:
    ridge, rest = merit.split_ridge(problem)
    return StepTerms(metric, ridge * at.x, rest, problem.levels, problem.region)


def _judged(
    problem: Problem,
    at: Snapshot,
    merit: Merit,
    metric: Metric,
    effort: Effort,
    age: int,
    origin: Origin,
) -> Model:
    step, merit = step_in(problem, at, merit, metric)
    gap, scale = step.decrease + step.error, abs(at.objective)
    if isinstance(metric, DenseMetric):
        terms = abs(float(at.x @ metric.matrix @ at.x))
    elif isinstance(metric, SecondOrderMetric):
        gap += _unseen_second_order(metric, step.x - at.x)
        terms = abs(float(at.x @ metric.times(at.x)))
    else:
        gap = max(gap, _unseen_gap(problem, at, merit, metric, step, measured=effort.rows > 0))
        terms = metric.least_curvature * float(metric.scaling @ at.x**2)
    if problem.outer is not None and problem.regularizer.polyhedron():
        gap = min(gap, at.objective - problem.outer.least)
    rounding = math.inf if 2 * gap >= scale else ROUNDING_SCALE * math.sqrt(terms * scale)
    scale += min(LEAST_SCALE * terms, rounding)
    # Beside a barrier the curvature is vast, and says nothing of the objective's size.
    scale += min(NEGLIGIBLE_MOVE * float(metric.scaling @ origin.x**2), LEAST_SCALE * origin.scale)
    return Model(at, merit, metric, effort, age, origin, step, merit.stationarity(at, gap, scale))


def _unseen_gap(
    problem: Problem, at: Snapshot, merit: Merit, metric: LimitedMetric, step: Step, measured: bool
) -> float:
    """Secant pairs miss flat directions, so what the base guesses is taken to be far flatter."""
    if metric.base.is_measured:
        return step.decrease * max(1 / SAMPLED, metric.last_curvature / metric.least_curvature)
    ridge, rest = merit.split_ridge(problem)
    unseen = UNSEEN_WITH_RIDGE if ridge.any() else UNSEEN
    trusted = measured or len(metric.steps) >= STEPS_TO_TRUST
    seen = metric.multiple * metric.least_curvature
    flattest = metric.base.flattest(unseen if trusted else RIDGE)
    # Where a step met less curvature than even that allows for, the whole base is too large.
    multiple = min(1.0, seen / unseen, metric.multiple)
    gradient = merit.view(at).gradient + ridge * at.x
    bound = proximal_step(gradient, LimitedMetric(flattest), rest, at.x)
    return (bound.decrease + bound.error) / multiple


def _unseen_second_order(metric: SecondOrderMetric, move: Vector) -> float:
    """What the slope that the metric holds back would gain, were all but its floor far flatter."""
    floor = metric.floor * metric.units
    slope = metric.times(move) - floor * move
    return float(slope @ (slope / (UNSEEN * metric.diagonal + floor))) / 2


def is_flat(model: Model) -> bool:
    """Whether next to nothing but the ridge holds the step back."""
    metric, step = model.metric, model.step.x - model.at.x
    if not isinstance(metric, DenseMetric):
        return bool(model.step.decrease < FLAT / RIDGE * ROWS_RIDGE * (metric.scaling @ step**2))
    return bool(step @ metric.matrix @ step < FLAT * (metric.scaling @ step**2))


def is_indefinite(model: Model) -> bool:
    """Whether the Hessian was measured to be."""
    return isinstance(model.metric, DenseMetric) and model.metric.indefinite is not None
