"""The weight of the exact penalty through which prox-linear meets constraints."""

import numpy as np

from distcomp.core.snapshot import Snapshot
from distcomp.objectives.problem import Problem
from distcomp.optimality.steering import penalty_factor
from distcomp.outers import exact_penalty
from distcomp.subproblems.composite import composite_step
from distcomp.subproblems.proximal import Step

# A penalty this many times the multipliers only shortens the steps, and is halved.
EXCESSIVE = 4.0


def natural_penalty(at: Snapshot) -> float:
    """About the multiplier that would balance the objective against the steepest constraint."""
    values, jacobian = at.inner()
    slopes = np.linalg.norm(jacobian, axis=1)
    for objective, constraints in ((slopes[0], slopes[1:]), (abs(values[0]), np.abs(values[1:]))):
        if objective > 0 and constraints.max() > 0:
            return float(objective / constraints.max())
    return 1.0


def steered_penalty(
    problem: Problem, at: Snapshot, penalty: float, natural: float, weight: float
) -> float:
    def scaled_step(factor: float) -> Step:
        outer = exact_penalty(factor * penalty)
        return composite_step(outer, *at.inner(), factor * weight, problem.regularizer, at.x)

    step = scaled_step(1.0)
    multipliers = step.multipliers[1:]
    if 0 < EXCESSIVE * multipliers.max() < penalty:
        return penalty / 2
    penalties = np.full(len(multipliers), penalty)
    return penalty * penalty_factor(at, penalties, penalty / natural, step, scaled_step)
