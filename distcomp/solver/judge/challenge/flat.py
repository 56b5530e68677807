"""Directions whose curvature is lost in the Hessian's rounding, so that damping stands in for it.

The Hessian squares the columns' condition number and the gradient does not, so a slope can still
be seen there. Conjugate gradients with real evaluations follow it.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from distcomp.core.arrays import EPSILON, ROUNDING, Matrix, Vector, is_sparse
from distcomp.core.snapshot import Snapshot
from distcomp.core.tasks import TYPICAL_ROWS
from distcomp.problems.levels.constraints import outer_before_constraints
from distcomp.problems.problem import Feature, Problem
from distcomp.solver.judge.challenge.probe import Prober
from distcomp.solver.linalg.metric import FLAT, DenseMetric
from distcomp.solver.model import LEAST_SCALE, Model, step_in

# Conjugate directions, and how many of them in a row may gain nothing.
ROUNDS, IDLE_ROUNDS = 12, 2
# The first trial is where a straight line would have gained this many tolerances.
FIRST_GAIN = 4.0
# Without a full matrix, this many columns are compared on the typical rows.
COMPARED = TYPICAL_ROWS // 4
# Rounding between columns is told of where it is this share of the objective.
BLURRED = 1e-7
# Terms cancel where their sum is this share of their size.
CANCELLED = 1e-3


def along_flat_directions(probe: Prober) -> Snapshot:
    model = probe.model
    descent, scaling, at = _flat_descent(probe), model.metric.scaling, model.at
    previous: tuple[Vector, float] | None = None
    direction, idle = 0 * at.x, 0
    for _ in range(ROUNDS):
        steepest, gradient = descent(at)
        slope = -float(gradient @ steepest)
        noise = EPSILON * math.sqrt(abs(at.objective) * (scaling @ steepest**2))
        if not slope > noise or idle == IDLE_ROUNDS:
            break
        # Polak and Ribiere's rule.
        share = (
            0.0
            if previous is None
            else max(0.0, (slope + float(previous[0] @ steepest)) / previous[1])
        )
        direction, previous = steepest + share * direction, (gradient, slope)
        found = probe.lowest(at, direction, slope, max(1.0, FIRST_GAIN * probe.threshold / slope))
        idle = 0 if probe.merit(at) - probe.merit(found) > probe.threshold else idle + 1
        if found is at:
            break
        at = found
    return at


def _flat_descent(probe: Prober) -> Callable[[Snapshot], tuple[Vector, Vector]]:
    """From a point to the steepest descent among the flat directions, and the gradient in those."""
    model, problem = probe.model, probe.run.problem
    if isinstance(model.metric, DenseMetric):
        return partial(_by_damping, problem, model, model.metric)
    ridge = model.merit.split_ridge(problem)[0]
    basis = collinear_directions(probe, model.metric.scaling, ridge)

    def projected(at: Snapshot) -> tuple[Vector, Vector]:
        sets = problem.regularizer.polyhedron()
        gradient = model.merit.view(at).gradient + ridge * at.x
        gradient = gradient + (0.0 if sets is None else sets.l1 * np.sign(at.x))
        return -(basis @ gradient) @ basis, gradient

    return projected


def _by_damping(
    problem: Problem, model: Model, metric: DenseMetric, at: Snapshot
) -> tuple[Vector, Vector]:
    """Twice the damping halves the part of a step that only damping holds back, and no other."""
    doubled = replace(metric, damping=2 * metric.damping, floor=2 * metric.floor)
    first = model.step if at is model.at else step_in(problem, at, model.merit, metric)[0]
    step = 2 * (first.x - step_in(problem, at, model.merit, doubled)[0].x)
    step = step * (metric.scaling @ step**2 > ROUNDING**2 * (metric.scaling @ at.x**2))
    return step, -(metric.damping * metric.scaling + metric.floor) * step


def collinear_directions(probe: Prober, scaling: Vector, ridge: Vector) -> Matrix:
    """Flat directions among the dense columns of the largest units, and the intercept."""
    size, features = len(scaling), probe.typical_features
    if features is None or features.shape[0] < TYPICAL_ROWS:
        return np.zeros((0, size))
    features = probe.run.problem.centring.of_features(features)
    dense = np.flatnonzero(np.ravel((features != 0).sum(axis=0)) > TYPICAL_ROWS / 2)
    chosen = dense[np.argsort(-scaling[dense])[:COMPARED]]
    columns = features[:, chosen].toarray() if is_sparse(features) else features[:, chosen]
    if size > features.shape[1]:
        columns, chosen = np.column_stack([columns, np.ones(len(columns))]), np.append(chosen, -1)
    lengths = np.linalg.norm(columns.astype(np.float64), axis=0)
    penalties = np.diag(np.sqrt(ridge[chosen] / scaling[chosen]))
    _, values, vectors = np.linalg.svd(
        np.vstack([columns / lengths, penalties]), full_matrices=False
    )
    basis = np.zeros((np.count_nonzero(values**2 < FLAT), size))
    basis[:, chosen] = vectors[values**2 < FLAT] / lengths
    return basis


def blurred_columns(probe: Prober, share: float = BLURRED) -> str | None:
    """What to tell the user, where entries of `x` cancel so nearly that rounding errors exceed the
    tolerance and this share of the objective.
    """
    problem, x, objective = probe.run.problem, probe.origin.x, abs(probe.origin.objective)
    terms = np.sqrt(probe.scaling) * np.abs(x)
    length = float(np.linalg.norm(terms))
    rounding = EPSILON * length * math.sqrt(objective)
    # An outer function's step problem does not square its Jacobian, and has no such limit.
    composite = problem.outer is not None and not problem.constrained
    if not rounding > probe.tolerance or composite or outer_before_constraints(problem.levels):
        return None
    if (features := probe.typical_features) is not None:
        features, weights = problem.centring.of_features(features), x[: features.shape[1]]
        left = np.abs(features @ weights).sum() / (abs(features) @ np.abs(weights)).sum()
    elif Feature.TAIL in problem.features:
        return None
    else:
        left = math.sqrt(abs(x @ probe.model.metric.times(x))) / length
    # A perfect fit's objective is all rounding error, which is no fault.
    size = objective + LEAST_SCALE * (left * length) ** 2
    if not (left < CANCELLED and rounding > max(share, probe.tol) * size):
        return None
    return probe.collinear(terms)
