"""The step of sequential quadratic programming, in Fletcher's form with an l1 penalty."""

from dataclasses import replace

import numpy as np

from distcomp import outers
from distcomp.core.arrays import LONG_ROUNDING, TINY, Matrix, Vector
from distcomp.problems.penalties.polyhedral import Polyhedral
from distcomp.problems.penalties.regularizer import Regularizer
from distcomp.solver.linalg.metric import DenseMetric, Metric
from distcomp.solver.steps.composite.step import composite_step
from distcomp.solver.steps.proximal import Step, predicted_reduction, proximal_step

# A step meets a linearised constraint if it misses by at most this share of the terms' size.
STEP_TOLERANCE = 1e-6
# A multiplier below this share of its penalty parameter is rounding error.
NEGLIGIBLE = 1e-12
# Changes of the objective below this share of its linear terms' size are small.
LEVEL_SHARE = 1e-3
# Each round adds this many broken constraints, and one more for each so many that it has.
ADDED = 4
# Constraints may repeat each other, which leaves the dual singular without a ridge.
DUAL_RIDGE = 1e-10


def constrained_step(
    gradient: Vector,
    values: Vector,
    jacobian: Matrix,
    penalties: Vector,
    metric: Metric,
    regularizer: Regularizer,
    x: Vector,
) -> Step:
    """The proximal step with `penalties . max(values + jacobian s, 0)` added to its model.

    The decrease leaves that term out: it is the Lagrangian's, at the new multipliers.
    """

    def lagrangian_step(multipliers: Vector) -> tuple[Step, bool]:
        """With whether it meets the constraints as its multipliers say.

        In a nearly singular metric, their rounding error can carry it far off.
        """
        step = proximal_step(gradient + multipliers @ jacobian, metric, regularizer, x)
        change, terms = jacobian @ (step.x - x), np.abs(jacobian) @ (np.abs(x) + np.abs(step.x))
        allowed = STEP_TOLERANCE * (np.abs(values) + np.abs(change)) + LONG_ROUNDING * terms
        reached = values + change
        broken = (reached > allowed) & (multipliers < penalties)
        left = (reached < -allowed) & (multipliers > NEGLIGIBLE * penalties)
        return replace(step, multipliers=multipliers), not (broken | left).any()

    if regularizer.is_ridge():
        step, sound = lagrangian_step(_dual(gradient, values, jacobian, penalties, metric))
        if sound or not isinstance(metric, DenseMetric):
            return step
    assert isinstance(metric, DenseMetric)
    rows = np.vstack([gradient, penalties[:, None] * jacobian])
    # The objective's level is free. It tells the solver the scale when the violations are tiny.
    level = LEVEL_SHARE * float(np.abs(gradient) @ np.abs(x))
    start, penalty = np.append(level, penalties * values), outers.exact_penalty(1.0)
    primal = composite_step(penalty, start, rows, metric.full, regularizer, x)
    multipliers = penalties * np.clip(primal.multipliers[1:], 0.0, 1.0)
    reduction, _ = predicted_reduction(
        gradient + multipliers @ jacobian, metric, regularizer, x, primal.x
    )
    # Other regularisers make the step below slow, so it is left until its surer bound is needed.
    if not regularizer.polyhedron() and reduction > primal.error + LEVEL_SHARE * level:
        return Step(primal.x, reduction, primal.error, multipliers)
    step, sound = lagrangian_step(multipliers)
    error = max(step.decrease + step.error - reduction, 0.0)
    return step if sound else Step(primal.x, reduction, error, multipliers)


def _dual(
    gradient: Vector, values: Vector, jacobian: Matrix, penalties: Vector, metric: Metric
) -> Vector:
    """The multipliers. Few of many constraints bind, so those the step breaks are added in turn."""
    multipliers, chosen = np.zeros(len(values)), np.zeros(len(values), dtype=bool)
    while True:
        reached = values - jacobian @ metric.solve(gradient + multipliers @ jacobian)
        broken = np.flatnonzero((reached > 0) & ~chosen)
        if not broken.size:
            return multipliers
        worst_first = broken[np.argsort(-(penalties * reached)[broken])]
        chosen[worst_first[: ADDED + chosen.sum() // ADDED]] = True
        multipliers[chosen] = _box_dual(
            gradient, values[chosen], jacobian[chosen], penalties[chosen], metric
        )


def _box_dual(
    gradient: Vector, values: Vector, jacobian: Matrix, penalties: Vector, metric: Metric
) -> Vector:
    """With no regulariser the dual is a box-constrained problem of one variable a constraint."""
    directions = np.stack([metric.solve(row) for row in jacobian])
    gram, linear = directions @ jacobian.T, directions @ gradient - values
    # A constraint with no slope gets its multiplier from its sign alone.
    scaling = np.maximum(gram.diagonal(), np.maximum(np.abs(linear) / penalties, TINY))
    dual = DenseMetric(0.5 * (gram + gram.T), scaling, DUAL_RIDGE).convexified()
    box, multipliers = (
        Polyhedral(lower=0.0, upper=penalties).sized(len(values)),
        np.zeros(len(values)),
    )
    # The second round takes out what the first one's ridge left.
    for _ in range(2):
        multipliers = proximal_step(linear + gram @ multipliers, dual, box, multipliers).x
    return multipliers
