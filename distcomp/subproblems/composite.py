"""The prox-linear step: a convex outer function of a linear map, a metric and a regulariser."""

from dataclasses import dataclass

import numpy as np

from distcomp.arrays import EPSILON, Matrix, Vector
from distcomp.errors import InputError
from distcomp.levels import Outer
from distcomp.outers import Entrywise, Maximum, Support
from distcomp.regularizers import Ball, GroupLasso, Regularizer, Separable
from distcomp.subproblems.composite_newton import MultiplierMethod
from distcomp.subproblems.composite_terms import (
    BallTerm,
    BoxTerm,
    HuberTerm,
    MaximumTerm,
    MaxNormTerm,
    NormsTerm,
    ProxTerm,
    Term,
)

# Each Newton step factors a dense matrix with a column for each variable.
MAX_DIMENSION = 2000


@dataclass(frozen=True)
class CompositeStep:
    x: Vector
    # The outer function's subgradient at the solution.
    multipliers: Vector
    # The model's value at the start less its value at the solution.
    decrease: float
    # A bound on how much more the model could decrease.
    error: float


def composite_step(
    outer: Outer,
    value: Vector,
    jacobian: Matrix,
    metric: float | Matrix,
    regularizer: Regularizer,
    x: Vector,
) -> CompositeStep:
    """Minimise `outer(value + jacobian @ s) + s' metric s / 2 + regularizer(x + s)` to rounding.

    `x` is feasible, and `metric` is a positive number or a positive definite matrix.
    """
    if not isinstance(outer, Support):
        raise InputError(f"the outer function {outer.name!r} must come from distcomp.outers")
    regularizer = regularizer.sized(x.size)
    ridge = regularizer.l2 if isinstance(regularizer, Separable) else np.zeros(x.size)
    root = _root(metric, ridge)
    penalty, scale = _scales(outer, value, jacobian, root)
    curvature = np.sum(root**2, axis=0) + penalty * np.sum(jacobian**2, axis=0)
    terms = [
        _outer_term(outer, value, jacobian, penalty),
        *_regularizer_terms(regularizer, x, curvature),
    ]
    method = MultiplierMethod(root, ridge * x, terms, scale, np.sqrt(scale / curvature))
    method.solve()

    point = _feasible(regularizer, x + method.s, terms[-1]) if len(terms) > 1 else x + method.s
    s = point - x
    model = outer(value + jacobian @ s) + float(s @ np.dot(metric, s)) / 2
    model += regularizer.value(point)
    decrease = outer(value) + regularizer.value(x) - model
    error = model - method.lower_bound() - float(ridge @ x**2) / 2
    return CompositeStep(point, method.multipliers[0], max(decrease, 0.0), max(error, 0.0))


def _root(metric: float | Matrix, ridge: Vector) -> Matrix:
    if np.ndim(metric) == 0:
        return np.diag(np.sqrt(metric + ridge))
    return np.linalg.cholesky(metric + np.diag(ridge), upper=True)


def _scales(outer: Support, value: Vector, jacobian: Matrix, root: Matrix) -> tuple[float, float]:
    """A first penalty, under which the outer function is mostly quadratic, and the model's size."""
    size = float(np.abs(value).max())
    if outer.smooth:
        return 1.0, outer(value) or EPSILON**2
    slope = min(outer.limit, 1.0) if isinstance(outer, Entrywise) else 1.0
    if not size:
        size = EPSILON * float((jacobian**2 @ (1 / np.sum(root**2, axis=0))).max()) or 1.0
    return slope / size, slope * size


def _outer_term(outer: Support, value: Vector, jacobian: Matrix, penalty: float) -> Term:
    if isinstance(outer, Entrywise):
        kind = HuberTerm if outer.smooth else BoxTerm
        return kind(jacobian, value, penalty, *outer.bounds(len(value)))
    if not isinstance(outer, Maximum):
        one_group = np.zeros(len(value), dtype=np.int64)
        return NormsTerm(jacobian, value, np.full(len(value), penalty), one_group, 1.0)
    return (MaxNormTerm if outer.absolute else MaximumTerm)(jacobian, value, penalty / len(value))


def _regularizer_terms(regularizer: Regularizer, x: Vector, curvature: Vector) -> list[Term]:
    if isinstance(regularizer, Separable):
        return [] if regularizer.smooth else [_separable_term(regularizer, x, curvature)]
    if isinstance(regularizer, GroupLasso):
        members, groups = regularizer.members, regularizer.group_of_member
        if not regularizer.weight:
            return []
        rows = np.eye(x.size)[members]
        return [NormsTerm(rows, x[members], curvature[members], groups, regularizer.weight)]
    if isinstance(regularizer, Ball):
        return [BallTerm(regularizer.radius, x, float(curvature.min()))]
    return [ProxTerm(regularizer, x, float(curvature.min()))]


class _SeparableTerm(BoxTerm):
    """A row for each kink of an entry, then one for the budget."""

    entries: Vector
    kinks: Vector


def _separable_term(regularizer: Separable, x: Vector, curvature: Vector) -> Term:
    zero, infinity = np.zeros(x.size), np.full(x.size, np.inf)
    kinks = np.concatenate([zero, regularizer.lower, regularizer.upper])
    lower = np.concatenate([-regularizer.l1, -infinity, zero])
    upper = np.concatenate([regularizer.l1, zero, infinity])
    kept = np.flatnonzero(np.isfinite(kinks) & (lower < upper))
    entries, kinks, lower, upper = kept % x.size, kinks[kept], lower[kept], upper[kept]
    matrix, offset, penalty = np.eye(x.size)[entries], x[entries] - kinks, curvature[entries]
    if regularizer.budget is not None:
        matrix = np.vstack([matrix, np.ones(x.size)])
        offset = np.append(offset, x.sum() - regularizer.budget)
        penalty = np.append(penalty, 1 / np.sum(1 / curvature))
        lower, upper = np.append(lower, -np.inf), np.append(upper, np.inf)
    term = _SeparableTerm(matrix, offset, penalty, lower, upper)
    term.entries, term.kinks = entries, kinks
    return term


def _feasible(regularizer: Regularizer, point: Vector, term: Term) -> Vector:
    """The solution without the rounding that leaves it beside a kink or outside a set."""
    if isinstance(term, ProxTerm):
        return term.point()
    if isinstance(term, NormsTerm) and isinstance(regularizer, GroupLasso):
        point[regularizer.members[term.norms(term.z) < term.weight]] = 0.0
    if isinstance(term, _SeparableTerm) and isinstance(regularizer, Separable):
        active = term.active[term.active < len(term.entries)]
        point[term.entries[active]] = term.kinks[active]
        point = np.clip(point, regularizer.lower, regularizer.upper)
        if regularizer.budget is not None:
            room = np.minimum(point - regularizer.lower, regularizer.upper - point)
            point[np.argmax(np.minimum(room, np.abs(point)))] += regularizer.budget - point.sum()
    return regularizer.project(point)
