"""The prox-linear step: a convex outer function of a linear map, a metric and a regulariser."""

from typing import NamedTuple

import numpy as np

from distcomp.core.arrays import EPSILON, Matrix, Vector
from distcomp.levels.level import Outer
from distcomp.penalties.regularizer import Regularizer
from distcomp.subproblems.composite_newton import MultiplierMethod
from distcomp.subproblems.composite_regularizers import RegularizerTerms
from distcomp.subproblems.composite_terms import (
    BoxTerm,
    HuberTerm,
    MaximumTerm,
    MaxNormTerm,
    NormsTerm,
    Term,
)
from distcomp.subproblems.proximal import Step

# Each Newton step factors a dense matrix with a column for each variable.
MAX_DIMENSION = 2000


def composite_step(
    outer: Outer,
    value: Vector,
    jacobian: Matrix,
    metric: float | Matrix,
    regularizer: Regularizer,
    x: Vector,
) -> Step:
    """Minimise `outer(value + jacobian @ s) + s' metric s / 2 + regularizer(x + s)` to rounding.

    `x` is feasible, and `metric` is a positive number or a positive definite matrix. The step's
    multipliers are the outer function's subgradient at the solution.
    """
    regularizer = regularizer.sized(x.size)
    ridge = regularizer.split_ridge(x.size)[0]
    root = _root(metric, ridge)
    penalty, scale = _scales(outer, value, jacobian, root)
    curvature = np.sum(root**2, axis=0) + penalty * np.sum(jacobian**2, axis=0)
    terms = [
        outer.describe(OuterTerms(value, jacobian, penalty), len(value)),
        *regularizer.describe(RegularizerTerms(x, curvature)),
    ]
    method = MultiplierMethod(root, ridge * x, terms, scale, np.sqrt(scale / curvature))
    method.solve()

    point = regularizer.project(terms[-1].settled(x + method.s))
    s = point - x
    model = outer(value + jacobian @ s) + float(s @ np.dot(metric, s)) / 2
    model += regularizer.value(point)
    decrease = outer(value) + regularizer.value(x) - model
    error = model - method.lower_bound() - float(ridge @ x**2) / 2
    return Step(point, max(decrease, 0.0), max(error, 0.0), method.multipliers[0])


def _root(metric: float | Matrix, ridge: Vector) -> Matrix:
    if np.ndim(metric) == 0:
        return np.diag(np.sqrt(metric + ridge))
    return np.asarray(np.linalg.cholesky(metric + np.diag(ridge), upper=True), dtype=np.float64)


def _scales(outer: Outer, value: Vector, jacobian: Matrix, root: Matrix) -> tuple[float, float]:
    """A first penalty, under which the outer function is mostly quadratic, and the model's size."""
    size = float(np.abs(value).max())
    if outer.smooth:
        return 1.0, outer(value) or EPSILON**2
    slope = min(outer.limit, 1.0)
    if not size:
        size = EPSILON * float((jacobian**2 @ (1 / np.sum(root**2, axis=0))).max()) or 1.0
    return slope / size, slope * size


class OuterTerms(NamedTuple):
    """The `OuterBuilder` of this solver."""

    value: Vector
    jacobian: Matrix
    penalty: float

    def box(self, lower: Vector, upper: Vector, smooth: bool) -> Term:
        return (HuberTerm if smooth else BoxTerm)(
            self.jacobian, self.value, self.penalty, lower, upper
        )

    def unit_ball(self) -> Term:
        penalties, one_group = (
            np.full(len(self.value), self.penalty),
            np.zeros(len(self.value), int),
        )
        return NormsTerm(self.jacobian, self.value, penalties, one_group, 1.0)

    def simplex(self, signed: bool) -> Term:
        kind = MaxNormTerm if signed else MaximumTerm
        return kind(self.jacobian, self.value, self.penalty / len(self.value))
