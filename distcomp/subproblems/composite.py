"""The prox-linear step: a convex outer function of a linear map, a metric and a regulariser."""

from dataclasses import dataclass

import numpy as np

from distcomp.arrays import EPSILON, Matrix, Vector
from distcomp.errors import InputError
from distcomp.levels import Outer
from distcomp.outers import Entrywise, Maximum, Support
from distcomp.regularizers import Regularizer, Separable
from distcomp.subproblems.composite_newton import MultiplierMethod
from distcomp.subproblems.composite_regularizers import regularizer_terms
from distcomp.subproblems.composite_terms import (
    BoxTerm,
    HuberTerm,
    MaximumTerm,
    MaxNormTerm,
    NormsTerm,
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
        *regularizer_terms(regularizer, x, curvature),
    ]
    method = MultiplierMethod(root, ridge * x, terms, scale, np.sqrt(scale / curvature))
    method.solve()

    point = regularizer.project(terms[-1].settled(x + method.s))
    s = point - x
    model = outer(value + jacobian @ s) + float(s @ np.dot(metric, s)) / 2
    model += regularizer.value(point)
    decrease = outer(value) + regularizer.value(x) - model
    error = model - method.lower_bound() - float(ridge @ x**2) / 2
    return CompositeStep(point, method.multipliers[0], max(decrease, 0.0), max(error, 0.0))


def _root(metric: float | Matrix, ridge: Vector) -> Matrix:
    if np.ndim(metric) == 0:
        return np.diag(np.sqrt(metric + ridge))
    return np.asarray(np.linalg.cholesky(metric + np.diag(ridge), upper=True), dtype=np.float64)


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
