"""When to raise an exact penalty on constraints, and when no step can mend them.

The rule is that of Byrd, Nocedal and Waltz, "Steering Exact Penalty Methods for Nonlinear
Programming": a step must do a share of what it could do for feasibility.
"""

from collections.abc import Callable

import numpy as np

from distcomp.core.arrays import LONG_ROUNDING, TINY, Vector
from distcomp.core.findings import Blocked
from distcomp.core.snapshot import Snapshot
from distcomp.problems.problem import Problem
from distcomp.solver.steps.proximal import Step

# A multiplier this close to its penalty parameter is being held back by it.
SATURATED = 0.999
# The share of a violation's terms that rounding can leave of it.
VIOLATION_ROUNDING = 1e-12
# One huge cell can inflate a constraint's slope, but no more than this share of what its value adds
# up is put down to rounding.
MOST_ROUNDING = 1e-7
# A step that leaves at most this share of the violation needs no comparison.
NEARLY_FEASIBLE = 0.1
# Otherwise it must meet the constraints if a step can, and else gain this share of the most.
REQUIRED = 0.25
# One raise. Smaller ones would each cost an epoch.
RAISE = 10.0
# Against a penalty this many times the natural one, the objective does not count.
OVERWHELMING = 1e10
# A violation that no step lowers by this share of itself is at its minimum.
STUCK = 1e-6


def penalty_factor(
    at: Snapshot, penalties: Vector, growth: float, step: Step, scaled_step: Callable[[float], Step]
) -> float:
    """What to multiply `penalties` by, which are `growth` times the natural ones and gave `step`.

    `scaled_step(c)` is the step with both the penalties and the metric multiplied by `c`.
    """
    if not (
        step.multipliers[len(step.multipliers) - len(penalties) :] >= SATURATED * penalties
    ).any():
        return 1.0
    rounding = _rounding(at)

    def violation(x: Vector) -> float:
        return float(penalties @ np.maximum(linearized_constraints(at, x) - rounding, 0.0))

    now, then = violation(at.x), violation(step.x)
    if then <= NEARLY_FEASIBLE * now:
        return 1.0
    best = now - violation(scaled_step(OVERWHELMING).x)
    stuck = best <= STUCK * now
    if growth < OVERWHELMING:
        can_hold = now - best <= STUCK * now
        return RAISE if stuck or can_hold or now - then < REQUIRED * best else 1.0
    if stuck and now > 0:
        raise Blocked
    return 1.0


def linearized_constraints(at: Snapshot, x: Vector) -> Vector:
    values, jacobian = at.outputs()
    return np.asarray(values[1:] + jacobian[1:] @ (x - at.x))


def relative_violation(at: Snapshot) -> float:
    """The largest beyond rounding, over its terms' size where that is below 1. It is at most 1."""
    sizes = abs(at.outputs()[1][1:]) @ np.abs(at.x)
    rounding = np.minimum(LONG_ROUNDING * sizes, MOST_ROUNDING * at.constraint_terms)
    excess = (at.constraints - rounding) / np.clip(sizes, TINY, 1.0)
    return min(float(excess.max(initial=0.0)), 1.0)


def is_feasible(problem: Problem, at: Snapshot, tol: float) -> bool:
    holds = not problem.constrained or relative_violation(at) <= max(tol, VIOLATION_ROUNDING)
    return holds and problem.region.holds(at.x)


def meets_constraints(at: Snapshot) -> bool:
    return bool((at.constraints <= _rounding(at)).all())


def _rounding(at: Snapshot) -> Vector:
    rounding: Vector = VIOLATION_ROUNDING * abs(at.outputs()[1][1:]) @ np.abs(at.x)
    return rounding
