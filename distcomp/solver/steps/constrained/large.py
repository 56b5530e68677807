"""The step of sequential quadratic programming, for sparse constraints or very many variables."""

import numpy as np

from distcomp.core.arrays import Array, Vector
from distcomp.core.jacobians import joined
from distcomp.outers import exact_penalty
from distcomp.problems.penalties.regularizer import Regularizer
from distcomp.solver.linalg.metric import Metric, SecondOrderMetric
from distcomp.solver.steps.composite.large import LargeModel
from distcomp.solver.steps.proximal import Step, predicted_reduction


def large_constrained_step(
    gradient: Vector,
    values: Vector,
    jacobian: Array,
    penalties: Vector,
    metric: Metric,
    regularizer: Regularizer,
    x: Vector,
) -> Step:
    """As `constrained_step`, for a regulariser with a polyhedron."""
    assert isinstance(metric, SecondOrderMetric)
    # The objective is the model's linear term, so that its dense gradient fills no factor.
    rows = joined([[(1, x.size)], [jacobian * penalties[:, None]]])
    start = np.append(0.0, penalties * values)
    model = LargeModel(exact_penalty(1.0), start, rows, gradient, metric.compact, regularizer, x)
    step = model.step()
    multipliers, then = penalties * step.multipliers[1:], values + jacobian @ (step.x - x)
    slope = gradient + multipliers @ jacobian
    decrease, _ = predicted_reduction(slope, metric, regularizer, x, step.x)
    # The duality gap less the constraints' share of it bounds the Lagrangian's error.
    error = step.error - float(penalties @ np.maximum(then, 0.0) - multipliers @ then)
    return Step(step.x, decrease, max(error, 0.0), multipliers)
