"""The step of sequential quadratic programming, with constraints that give way at a price."""

from dataclasses import replace

import numpy as np

from distcomp import outers
from distcomp.arrays import EPSILON, Matrix, Vector
from distcomp.regularizers import Regularizer, Separable
from distcomp.subproblems.composite import composite_step
from distcomp.subproblems.metric import DenseMetric, Metric
from distcomp.subproblems.proximal import Step, is_free, model_fall, proximal_step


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

    def lagrangian_step(multipliers: Vector) -> tuple[Step, bool]:
        """With whether it meets the constraints as its multipliers say.

        In a nearly singular metric, their rounding error can carry it far off.
        """
        step = proximal_step(gradient + multipliers @ jacobian, metric, regularizer, x)
        change, sizes = jacobian @ (step.x - x), np.abs(jacobian) @ (np.abs(x) + np.abs(step.x))
        allowed = 1e-6 * (np.abs(values) + np.abs(change)) + 64 * EPSILON * sizes
        reached = values + change
        broken = (reached > allowed) & (multipliers < prices)
        left = (reached < -allowed) & (multipliers > 1e-12 * prices)
        return replace(step, multipliers=multipliers), not (broken | left).any()

    if is_free(regularizer):
        step, sound = lagrangian_step(_dual(gradient, values, jacobian, prices, metric))
        if sound or not isinstance(metric, DenseMetric):
            return step
    assert isinstance(metric, DenseMetric)
    rows = np.vstack([gradient, prices[:, None] * jacobian])
    # The objective's level is free. It tells the solver the scale when the violations are tiny.
    level = 1e-3 * float(np.abs(gradient) @ np.abs(x))
    start, penalty = np.append(level, prices * values), outers.exact_penalty(1.0)
    primal = composite_step(penalty, start, rows, metric.full, regularizer, x)
    multipliers = prices * np.clip(primal.multipliers[1:], 0.0, 1.0)
    fall, _ = model_fall(gradient + multipliers @ jacobian, metric, regularizer, x, primal.x)
    # Other regularisers make the step below slow, so it is left until its surer bound is needed.
    if not isinstance(regularizer, Separable) and fall > primal.error + 1e-3 * level:
        return Step(primal.x, fall, primal.error, multipliers)
    step, sound = lagrangian_step(multipliers)
    error = max(step.decrease + step.error - fall, 0.0)
    return step if sound else Step(primal.x, fall, error, multipliers)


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
