"""The prox-linear step: a convex outer function of a linear map, a metric and a regulariser."""

import numpy as np

from distcomp.core.arrays import Matrix, Vector
from distcomp.levels.level import Outer
from distcomp.penalties.regularizer import Regularizer
from distcomp.subproblems.composite_cones import cone_step
from distcomp.subproblems.composite_model import CompositeModel
from distcomp.subproblems.composite_prox import prox_step
from distcomp.subproblems.proximal import Step

# Each interior-point iteration factors a dense matrix with a column for each variable.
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
    ridge, rest = regularizer.sized(x.size).split_ridge(x.size)
    curvature = metric + (np.diag(ridge) if np.ndim(metric) else ridge)
    model = CompositeModel(outer, value, jacobian, ridge * x, curvature, rest, x)
    return cone_step(model) or prox_step(model)
