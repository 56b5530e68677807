"""The weight of the exact penalty through which prox-linear meets constraints."""

import numpy as np

from distcomp.errors import Stop
from distcomp.outers import exact_penalty
from distcomp.problem import Snapshot
from distcomp.regularizers import Regularizer
from distcomp.subproblems.composite import composite_step


def first_penalty(at: Snapshot) -> float:
    """About the multiplier that would balance the objective against the steepest constraint."""
    values, jacobian = at.inner()
    slopes = np.linalg.norm(jacobian, axis=1)
    for objective, constraints in ((slopes[0], slopes[1:]), (abs(values[0]), np.abs(values[1:]))):
        if objective > 0 and constraints.max() > 0:
            return float(objective / constraints.max())
    return 1.0


def steered_penalty(penalty: float, weight: float, regularizer: Regularizer, at: Snapshot) -> float:
    """Byrd, Nocedal and Waltz's steering: a step must do a share of what it could for feasibility.

    A penalty far above the multipliers only shortens the steps, and is lowered.
    """
    values, jacobian = at.inner()

    def violation_after(price: float, proximal: float) -> tuple[float, float]:
        step = composite_step(exact_penalty(price), values, jacobian, proximal, regularizer, at.x)
        reached = values[1:] + jacobian[1:] @ (step.x - at.x)
        return float(np.maximum(reached, 0.0).sum()), float(step.multipliers[1:].max())

    now = float(np.maximum(values[1:], 0.0).sum())
    then, multiplier = violation_after(penalty, weight)
    if multiplier < penalty:
        return penalty / 2 if 0 < 4 * multiplier < penalty else penalty
    # The same step with the objective scaled away.
    least, _ = violation_after(1e10 * penalty, 1e10 * weight)
    if now > 0 and max(now - least, abs(now - then)) <= 1e-10 * now and _stuck(regularizer, at):
        raise Stop(
            "infeasible",
            f"The constraints cannot all hold: no step lowers their violation, which is "
            f"{at.violation:.3g} for constraint {np.argmax(values[1:]) + 1}. Loosen the bounds, "
            "or if they are not convex, try another x0.",
        )
    return penalty if now - then >= (now - least) / 4 > 0 else 4 * penalty


def _stuck(regularizer: Regularizer, at: Snapshot) -> bool:
    """Whether a step as long as x itself would barely lower the linearised violation."""
    values, jacobian = at.inner()
    now = float(np.maximum(values[1:], 0.0).sum())
    price, weight = 1e10 * (1 + abs(at.objective)) / now, 1e10 * (1 + abs(at.objective))
    metric = weight / (float(at.x @ at.x) or 1.0)
    step = composite_step(exact_penalty(price), values, jacobian, metric, regularizer, at.x)
    return step.decrease <= 1e-6 * weight
