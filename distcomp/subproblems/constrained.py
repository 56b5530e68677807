"""The step of sequential quadratic programming, with constraints that give way at a price."""

import numpy as np

from distcomp import outers
from distcomp.arrays import Matrix, Vector
from distcomp.regularizers import Regularizer, Separable
from distcomp.subproblems.composite import composite_step
from distcomp.subproblems.metric import DenseMetric, Metric
from distcomp.subproblems.proximal import Step, is_free, proximal_step


def constrained_step(
    gradient: Vector,
    values: Vector,
    jacobian: Matrix,
    prices: Vector,
    metric: Metric,
    regularizer: Regularizer,
    x: Vector,
) -> Step:
    """The proximal step with `prices . max(values + jacobian s, 0)` added to its model.

    The decrease leaves that term out: it is the Lagrangian's, at the new multipliers.
    """
    if is_free(regularizer):
        multipliers = _dual(gradient, values, jacobian, prices, metric)
    else:
        assert isinstance(metric, DenseMetric)
        rows = np.vstack([gradient, prices[:, None] * jacobian])
        start, penalty = np.append(0.0, prices * values), outers.exact_penalty(1.0)
        weights = composite_step(penalty, start, rows, metric.full, regularizer, x).multipliers
        multipliers = prices * np.clip(weights[1:], 0.0, 1.0)
    step = proximal_step(gradient + multipliers @ jacobian, metric, regularizer, x)
    return Step(step.x, step.decrease, step.error, multipliers)


def _dual(
    gradient: Vector, values: Vector, jacobian: Matrix, prices: Vector, metric: Metric
) -> Vector:
    """The multipliers. Few of many constraints bind, so those the step breaks are added in turn."""
    multipliers, chosen = np.zeros(len(values)), np.zeros(len(values), dtype=bool)
    while True:
        reached = values - jacobian @ metric.solve(gradient + multipliers @ jacobian)
        broken = np.flatnonzero((reached > 0) & ~chosen)
        if not broken.size:
            return multipliers
        worst_first = broken[np.argsort(-(prices * reached)[broken])]
        chosen[worst_first[: 4 + chosen.sum() // 4]] = True
        multipliers[chosen] = _box_dual(
            gradient, values[chosen], jacobian[chosen], prices[chosen], metric
        )


def _box_dual(
    gradient: Vector, values: Vector, jacobian: Matrix, prices: Vector, metric: Metric
) -> Vector:
    """With no regulariser the dual is a box-constrained problem of one variable a constraint."""
    directions = np.stack([metric.solve(row) for row in jacobian])
    gram, linear = directions @ jacobian.T, directions @ gradient - values
    # A constraint with no slope is priced by its sign alone.
    sizes = np.maximum(gram.diagonal(), np.maximum(np.abs(linear) / prices, 1e-300))
    dual = DenseMetric(0.5 * (gram + gram.T), sizes, 1e-10).convexified()
    box, multipliers = Separable(lower=0.0, upper=prices).sized(len(values)), np.zeros(len(values))
    # The second round takes out what the first one's ridge left.
    for _ in range(2):
        multipliers = proximal_step(linear + gram @ multipliers, dual, box, multipliers).x
    return multipliers
