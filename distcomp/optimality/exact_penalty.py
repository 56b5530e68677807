"""The merit for a problem with constraints, whose steps are those of SQP with an l1 penalty."""

import math
from dataclasses import dataclass, replace

import numpy as np

from distcomp.core.arrays import LONG_ROUNDING, TINY, Vector
from distcomp.core.snapshot import Snapshot
from distcomp.objectives.problem import Problem
from distcomp.optimality.merit import Merit, StepTerms, relative_gap
from distcomp.optimality.steering import linearized_constraints, penalty_factor
from distcomp.penalties.regularizer import Regularizer
from distcomp.subproblems.constrained import constrained_step
from distcomp.subproblems.proximal import Step

# The first penalty parameters, as multiples of what each multiplier could be if it stood alone.
FIRST_PENALTY = 10.0
# The first limits, as multiples of the change that a natural step makes in each constraint.
FIRST_LIMIT = 3.0
# The merit's weights over the multipliers. More would refuse good steps along a curved constraint.
WEIGHT_MARGIN = 1.3
# A constraint broken by this share of its limit gets this share of its penalty parameter in the
# Hessian. Without its curvature it would seem free to mend, and get no multiplier.
BROKEN = 1e-3


@dataclass(frozen=True)
class Penalised(Merit):
    """The objective plus `weights` times the constraints' violations: an exact penalty."""

    smooth = False
    learns_multipliers = True

    multipliers: Vector
    weights: Vector
    # The step problem's penalty parameters, and the violations from which the merit charges those
    # in full: a constraint with no multiplier yet must not be broken at will. The first step sets
    # both, and steering then multiplies the parameters by `growth` in all.
    penalties: Vector
    limits: Vector
    growth: float = 1.0

    def view(self, at: Snapshot) -> Snapshot:
        values, jacobian = at.inner()
        objective = at.objective + float(self.weights @ np.maximum(values[1:], 0.0))
        objective += float(self.penalties @ np.maximum(values[1:] - self.limits, 0.0))
        gradient = jacobian[0] + self.multipliers @ jacobian[1:]
        return replace(at, objective=objective, gradient=gradient)

    def hessian_multipliers(self, at: Snapshot) -> Vector:
        broken = at.levels[-1].u[1:] > BROKEN * self.limits
        return np.append(1.0, np.maximum(self.multipliers, BROKEN * self.penalties * broken))

    def dual_point(self, at: Snapshot) -> Vector:
        return np.append(1.0, self.multipliers)

    def needs_matrix(self, rest: Regularizer) -> bool:
        return not rest.is_ridge()

    def step(self, problem: Problem, at: Snapshot, terms: StepTerms) -> tuple[Step, Merit]:
        penalties, limits = self.penalties, self.limits
        if not penalties.any():
            penalties, limits = _first_penalties(at, terms)
        step = _penalised_step(at, terms, penalties)
        wanted = WEIGHT_MARGIN * step.multipliers
        weights = np.minimum(penalties, np.maximum(wanted, (wanted + self.weights) / 2))
        slack_now, slack_then = (
            float(weights @ np.maximum(each, 0.0) - step.multipliers @ each)
            for each in (at.levels[-1].u[1:], linearized_constraints(at, step.x))
        )
        # By duality no step gains more than this, however roughly this one was found.
        most = max(step.decrease + slack_now, 0.0)
        decrease = max(most - slack_then, 0.0)
        step = replace(step, decrease=decrease, error=step.error + most - decrease)
        return step, Penalised(step.multipliers, weights, penalties, limits, self.growth)

    def stationarity(self, at: Snapshot, gap: float, scale: float) -> float:
        values, jacobian = at.inner()
        sizes = np.abs(jacobian[1:]) @ np.abs(at.x)
        rounding = LONG_ROUNDING * sizes
        excess = np.maximum(values[1:] - rounding, 0.0) / np.clip(sizes, TINY, 1.0)
        gap = max(gap - float(self.weights @ rounding), 0.0)
        return max(relative_gap(gap, scale), min(float(excess.max()), 1.0))

    def tightened(self, at: Snapshot, step: Step, terms: StepTerms) -> Merit | None:
        def scaled_step(factor: float) -> Step:
            scaled = terms._replace(metric=terms.metric.scaled(factor))
            return _penalised_step(at, scaled, factor * self.penalties)

        factor = penalty_factor(at, self.penalties, self.growth, step, scaled_step)
        if factor == 1:
            return None
        return replace(self, penalties=factor * self.penalties, growth=factor * self.growth)


def _penalised_step(at: Snapshot, terms: StepTerms, penalties: Vector) -> Step:
    values, jacobian = at.inner()
    gradient = jacobian[0] + terms.ridge_gradient
    return constrained_step(
        gradient, values[1:], jacobian[1:], penalties, terms.metric, terms.regularizer, at.x
    )


def _first_penalties(at: Snapshot, terms: StepTerms) -> tuple[Vector, Vector]:
    """The penalty parameters and the limits, from lengths in the metric's diagonal scaling."""
    values, jacobian = at.inner()
    lengths = np.sqrt(terms.metric.scaling)
    slopes = np.linalg.norm(jacobian[1:] / lengths, axis=1)
    descent = np.linalg.norm((jacobian[0] + terms.ridge_gradient) / lengths)
    distances = np.maximum(values[1:], 0.0)[slopes > 0] / slopes[slopes > 0]
    scale = descent**2 + abs(at.objective) + distances.max(initial=0.0) ** 2 or 1.0
    changes = slopes * math.sqrt(scale) + np.abs(values[1:])
    return FIRST_PENALTY * scale / np.where(changes > 0, changes, 1.0), FIRST_LIMIT * changes
