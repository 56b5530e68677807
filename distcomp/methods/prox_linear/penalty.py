"""The weight of the exact penalty through which prox-linear meets constraints."""

from collections.abc import Sequence

import numpy as np

from distcomp.core.jacobians import row_lengths
from distcomp.core.snapshot import Linearization, Snapshot
from distcomp.outers import exact_penalty
from distcomp.problems.levels.constraints import outer_before_constraints
from distcomp.problems.problem import Problem
from distcomp.solver.estimators.inner import composed
from distcomp.solver.merits.steering import penalty_factor
from distcomp.solver.steps.composite.step import composite_step
from distcomp.solver.steps.constrained.composite import ConstrainedComposite
from distcomp.solver.steps.proximal import Step

# A penalty this many times the multipliers only shortens the steps, and is halved.
EXCESSIVE = 4.0


def natural_penalty(at: Snapshot) -> float:
    """About the multiplier that would balance the objective against the steepest constraint."""
    values, jacobian = at.inner_matrix()
    slopes = row_lengths(jacobian)
    for objective, constraints in ((slopes[0], slopes[1:]), (abs(values[0]), np.abs(values[1:]))):
        if objective > 0 and constraints.max() > 0:
            return float(objective / constraints.max())
    return 1.0


def composite_model(
    problem: Problem, levels: Sequence[Linearization]
) -> ConstrainedComposite | None:
    """From all levels but the last, where constraints follow a nonsmooth outer function."""
    found = outer_before_constraints(problem.levels)
    return None if found is None else ConstrainedComposite.of(*found, levels)


def penalised_step(
    problem: Problem, levels: Sequence[Linearization], penalty: float, weight: float
) -> Step:
    """The step from these linearisations of all levels but the last."""
    if (model := composite_model(problem, levels)) is not None:
        return model.step(np.full(levels[-1].value.size - 1, penalty), weight, problem.regularizer)
    outer = exact_penalty(penalty)
    return composite_step(outer, *composed(levels), weight, problem.regularizer, levels[0].x)


def steered_penalty(
    problem: Problem, at: Snapshot, penalty: float, natural: float, weight: float
) -> float:
    def scaled_step(factor: float) -> Step:
        return penalised_step(problem, at.levels[:-1], factor * penalty, factor * weight)

    step = scaled_step(1.0)
    multipliers = step.multipliers[1 - at.levels[-1].u.size :]
    if 0 < EXCESSIVE * multipliers.max() < penalty:
        return penalty / 2
    penalties = np.full(len(multipliers), penalty)
    return penalty * penalty_factor(at, penalties, penalty / natural, step, scaled_step)
