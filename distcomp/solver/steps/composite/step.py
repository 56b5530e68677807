"""The prox-linear step: a convex outer function of a linear map, a metric and a regulariser."""

import numpy as np

from distcomp.core.arrays import Matrix, Vector
from distcomp.core.jacobians import Jacobian, dense, formed, is_dense
from distcomp.problems.levels.level import Outer
from distcomp.problems.penalties.regularizer import Regularizer
from distcomp.solver.linalg.normal_equations import Compact
from distcomp.solver.steps.composite.cones import cone_step
from distcomp.solver.steps.composite.large import LargeModel
from distcomp.solver.steps.composite.model import CompositeModel
from distcomp.solver.steps.composite.prox import prox_step
from distcomp.solver.steps.proximal import Step

# A cone program factors a dense matrix with a column for each variable. It takes seconds from the
# first number, where a solver for large steps takes over if the regulariser has a polyhedron.
LARGE_DIMENSION, MAX_DIMENSION = 500, 2000


def is_large(jacobian: Jacobian, regularizer: Regularizer) -> bool:
    large = jacobian.shape[1] > LARGE_DIMENSION or not is_dense(jacobian)
    return large and regularizer.polyhedron() is not None


def composite_step(
    outer: Outer,
    value: Vector,
    jacobian: Jacobian,
    metric: float | Matrix | Compact,
    regularizer: Regularizer,
    x: Vector,
) -> Step:
    """Minimise `outer(value + jacobian @ s) + s' metric s / 2 + regularizer(x + s)` to rounding.

    `x` is feasible, and `metric` is a positive number or a positive definite matrix. The step's
    multipliers are the outer function's subgradient at the solution.
    """
    ridge, rest = regularizer.sized(x.size).split_ridge(x.size)
    if not isinstance(metric, Compact) and not np.ndim(metric) and is_large(jacobian, rest):
        metric = Compact.of_diagonal(np.full(x.size, metric))
    if isinstance(metric, Compact):
        large = LargeModel(outer, value, formed(jacobian), ridge * x, metric.plus(ridge), rest, x)
        return large.step()
    curvature = metric + (np.diag(ridge) if np.ndim(metric) else ridge)
    model = CompositeModel(outer, value, dense(jacobian), ridge * x, curvature, rest, x)
    return model.least_squares_step() or cone_step(model) or prox_step(model)
