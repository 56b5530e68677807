"""The merit under constraints or limits, whose steps are those of SQP with an l1 penalty."""

import math
from dataclasses import dataclass, replace

import numpy as np

from distcomp.core.arrays import LONG_ROUNDING, Matrix, Vector, is_sparse
from distcomp.core.jacobians import dense, first_row, row_lengths
from distcomp.core.snapshot import Snapshot
from distcomp.problems.levels.constraints import outer_before_constraints, sides_of_equations
from distcomp.problems.penalties.regularizer import Regularizer
from distcomp.problems.problem import Problem
from distcomp.solver.linalg.metric import RIDGE, DenseMetric, SecondOrderMetric
from distcomp.solver.merits.composite import Composite, least_scale
from distcomp.solver.merits.merit import (
    DENSE_LIMIT,
    Merit,
    StepTerms,
    has_only_linear_limits,
    relative_gap,
)
from distcomp.solver.merits.steering import (
    SATURATED,
    linearized_constraints,
    penalty_factor,
    relative_violation,
)
from distcomp.solver.steps.constrained.composite import ConstrainedComposite
from distcomp.solver.steps.constrained.large import large_constrained_step
from distcomp.solver.steps.constrained.limited import LimitedModel
from distcomp.solver.steps.constrained.step import constrained_step
from distcomp.solver.steps.proximal import Step

# The first penalty parameters, as multiples of what each multiplier could be if it stood alone.
FIRST_PENALTY = 10.0
# The first limits, as multiples of the change that a natural step makes in each constraint.
FIRST_LIMIT = 3.0
# The merit's weights over the multipliers. More would refuse good steps along a curved constraint.
WEIGHT_MARGIN = 1.3
# A constraint broken by this share of its limit gets this share of its penalty parameter in the
# Hessian. Without its curvature it would seem free to mend, and get no multiplier.
BROKEN = 1e-3
# A step of one variable against such forces may gain at most the objective's scale over this.
HELD = 0.01


@dataclass(frozen=True)
class Penalised(Merit):
    """The objective plus `weights` times the constraints' violations: an exact penalty."""

    multipliers: Vector
    weights: Vector
    # The step problem's penalty parameters, and the violations from which the merit charges those
    # in full: a constraint with no multiplier yet must not be broken at will. The first step sets
    # both, and steering then raises the parameters from those `natural` ones.
    penalties: Vector
    limits: Vector
    natural: Vector

    @property
    def smooth(self) -> bool:
        return False

    @property
    def learns_multipliers(self) -> bool:
        return bool(len(self.multipliers))

    def is_saturated(self) -> bool:
        return bool((self.multipliers >= SATURATED * self.penalties).any())

    def judged(self, at: Snapshot) -> float:
        return self.view(at).objective

    def view(self, at: Snapshot) -> Snapshot:
        values, jacobian = at.outputs()
        objective = at.objective + float(self.weights @ np.maximum(values[1:], 0.0))
        objective += float(self.penalties @ np.maximum(values[1:] - self.limits, 0.0))
        gradient = first_row(jacobian) + self.multipliers @ jacobian[1:]
        return replace(at, objective=objective, gradient=gradient)

    def hessian_multipliers(self, at: Snapshot) -> Vector | None:
        if not self.learns_multipliers:
            return None
        broken = at.constraints > BROKEN * self.limits
        return np.append(1.0, np.maximum(self.multipliers, BROKEN * self.penalties * broken))

    def dual_point(self, at: Snapshot) -> Vector:
        return np.append(1.0, self.multipliers)

    def scaling(self, at: Snapshot, measured: Vector) -> Vector:
        """A variable that only constraints hold has no curvature, and no slope in the Lagrangian.
        The forces that cancel in that slope give it its units.
        """
        if not self.learns_multipliers:
            return measured
        values, jacobian = at.outputs()
        sizes = abs(jacobian)
        terms = np.abs(values) + sizes @ np.abs(at.x)
        scale = terms[0] + self.multipliers @ terms[1:]
        usual = BROKEN / FIRST_PENALTY * self.natural
        if not self.natural.any():
            # The objective's scale is what it changes by where the constraints change by theirs.
            per_unit = 1 / np.where(terms[1:] > 0, terms[1:], np.inf)
            shares, slopes = per_unit @ sizes[1:], first_row(sizes)
            scale = scale or float(slopes @ (1 / np.where(shares > 0, shares, np.inf)))
            usual = scale * per_unit
        forces = np.append(1.0, np.maximum(self.multipliers, usual)) @ sizes
        return np.maximum(measured, HELD * forces**2 / scale) if scale > 0 else measured

    def needs_matrix(self, problem: Problem) -> bool:
        if problem.region.is_plain and problem.regularizer.is_ridge():
            return False
        return problem.dimension <= DENSE_LIMIT or not has_only_linear_limits(problem)

    def least_damping(self, problem: Problem, at: Snapshot) -> float | None:
        """Where the constraints are sparse, or a matrix is needed and would be too large."""
        if (
            problem.has_hessian
            or not problem.region.is_plain
            or not problem.regularizer.polyhedron()
        ):
            return None
        too_wide = problem.dimension > DENSE_LIMIT and not problem.regularizer.is_ridge()
        return RIDGE if too_wide or is_sparse(at.outputs()[1]) else None

    def kinks(self, at: Snapshot) -> Matrix:
        normals: Matrix = at.outputs()[1][1:][self.multipliers != 0]
        return normals

    def step(self, problem: Problem, at: Snapshot, terms: StepTerms) -> tuple[Step, Merit]:
        if self.learns_multipliers and not self.natural.any():
            natural, limits = _first_penalties(at, terms)
            first = replace(self, penalties=natural, natural=natural, limits=limits)
            return first._step(at, terms)
        return self._step(at, terms)

    def _step(self, at: Snapshot, terms: StepTerms) -> tuple[Step, Merit]:
        penalties = self.penalties
        step, merit = self._penalised_step(at, terms, penalties)
        # An equation is two constraints. It has one multiplier, and one weight for both sides.
        sides, multipliers = sides_of_equations(terms.levels, at), step.multipliers.copy()
        multipliers[sides] -= multipliers[sides].min(axis=0)
        step, wanted = replace(step, multipliers=multipliers), WEIGHT_MARGIN * multipliers
        wanted[sides] = wanted[sides].max(axis=0)
        weights = np.minimum(penalties, np.maximum(wanted, (wanted + self.weights) / 2))
        slack_now, slack_then = (
            float(weights @ np.maximum(each, 0.0) - step.multipliers @ each)
            for each in (at.constraints, linearized_constraints(at, step.x))
        )
        # By duality no step gains more than this, however roughly this one was found.
        most = max(step.decrease + slack_now, 0.0)
        decrease = max(most - slack_then, 0.0)
        step = replace(step, decrease=decrease, error=step.error + most - decrease)
        return step, replace(merit, multipliers=step.multipliers, weights=weights)

    def stationarity(self, at: Snapshot, gap: float, scale: float) -> float:
        jacobian = at.outputs()[1]
        rounding = LONG_ROUNDING * (abs(jacobian[1:]) @ np.abs(at.x))
        gap = max(gap - float(self.weights @ rounding), 0.0)
        return max(relative_gap(gap, scale), relative_violation(at))

    def tightened(self, at: Snapshot, step: Step, terms: StepTerms) -> Merit | None:
        def scaled_step(factor: float) -> Step:
            scaled = terms._replace(metric=terms.metric.scaled(factor))
            return self._penalised_step(at, scaled, factor * self.penalties)[0]

        growth = np.max(self.penalties / self.natural, initial=1.0)
        factor = penalty_factor(at, self.penalties, growth, step, scaled_step)
        if factor == 1:
            return None
        # A parameter far above its multiplier would only cost the step its digits.
        raised = factor * step.multipliers >= self.penalties
        sides = sides_of_equations(terms.levels, at)
        raised[sides] = raised[sides].any(axis=0)
        return replace(self, penalties=np.where(raised, factor, 1.0) * self.penalties)

    def _penalised_step(
        self, at: Snapshot, terms: StepTerms, penalties: Vector
    ) -> tuple[Step, "Penalised"]:
        """The step, with the Lagrangian's decrease, and this merit with what else it found."""
        values, jacobian = at.outputs()
        gradient = first_row(jacobian) + terms.ridge_gradient
        rest = penalties, terms.metric, terms.regularizer, at.x
        if isinstance(terms.metric, SecondOrderMetric):
            return large_constrained_step(gradient, values[1:], jacobian[1:], *rest), self
        is_direct = terms.regularizer.is_ridge() or isinstance(terms.metric, DenseMetric)
        rows, guess = np.vstack([gradient, dense(jacobian[1:])]), np.append(1.0, self.multipliers)
        model = LimitedModel(values, rows, *rest[:-1], terms.region, at.cost_weight, at.x)
        if not (terms.region.is_plain and is_direct):
            step: Step | None = model.step(guess)
        else:
            has_face = terms.regularizer.polyhedron() and not terms.regularizer.is_ridge()
            step = model.warm_step(guess) if has_face and self.multipliers.any() else None
        if step is not None:
            return replace(step, multipliers=step.multipliers[1:]), self
        return constrained_step(gradient, values[1:], dense(jacobian[1:]), *rest), self


@dataclass(frozen=True, kw_only=True)
class PenalisedComposite(Penalised):
    """For an objective that ends in a nonsmooth outer function, whose kinks the steps keep."""

    # That function's place among the levels, and the merit that it would have by itself.
    position: int
    composite: Composite

    def view(self, at: Snapshot) -> Snapshot:
        """The outer function's multipliers replace its subgradient, in the Hessian too."""
        levels, slopes = list(at.levels), np.append(0 * at.x, self.composite.multipliers)
        levels[self.position] = replace(levels[self.position], jacobian=slopes[None])
        return super().view(replace(at, levels=levels))

    def scaling(self, at: Snapshot, measured: Vector) -> Vector:
        return self.composite.scaling(self._unconstrained(at), measured)

    def split_ridge(self, problem: Problem) -> tuple[Vector, Regularizer]:
        return self.composite.split_ridge(problem)

    def needs_matrix(self, problem: Problem) -> bool:
        return True

    def least_damping(self, problem: Problem, at: Snapshot) -> None:
        return None

    def kinks(self, at: Snapshot) -> Matrix:
        return np.vstack(
            [dense(super().kinks(at)), dense(self.composite.kinks(self._unconstrained(at)))]
        )

    def stationarity(self, at: Snapshot, gap: float, scale: float) -> float:
        return super().stationarity(at, gap, scale + least_scale(self._unconstrained(at)))

    def _unconstrained(self, at: Snapshot) -> Snapshot:
        return replace(at, levels=at.levels[: self.position + 1])

    def _penalised_step(
        self, at: Snapshot, terms: StepTerms, penalties: Vector
    ) -> tuple[Step, Penalised]:
        found = outer_before_constraints(terms.levels)
        assert found is not None
        assert isinstance(terms.metric, DenseMetric)
        model = ConstrainedComposite.of(*found, at.levels[:-1])
        step = model.step(penalties, terms.metric.full, terms.regularizer)
        slopes, multipliers = np.split(step.multipliers, [model.inputs])
        now, then, move = model.predicted(at.x), model.predicted(step.x), step.x - at.x
        decrease = terms.regularizer.value(at.x) - terms.regularizer.value(step.x)
        decrease += np.append(1.0, multipliers) @ (now - then) - move @ terms.metric.times(move) / 2
        # The duality gap less the constraints' share of it bounds the Lagrangian's error.
        error = step.error - (penalties @ np.maximum(then[1:], 0.0) - multipliers @ then[1:])
        step = Step(step.x, float(decrease), max(float(error), 0.0), multipliers)
        return step, replace(self, composite=Composite(slopes))


def first_merit(problem: Problem, at: Snapshot) -> Penalised:
    zeros = np.zeros(len(at.constraints))
    if (found := outer_before_constraints(problem.levels)) is None:
        return Penalised(*[zeros] * 5)
    position, outer = found
    composite = Composite(outer.multipliers(at.levels[position].u))
    return PenalisedComposite(*[zeros] * 5, position=position, composite=composite)


def _first_penalties(at: Snapshot, terms: StepTerms) -> tuple[Vector, Vector]:
    """The penalty parameters and the limits, from lengths in the metric's diagonal scaling."""
    values, jacobian = at.outputs()
    lengths = np.sqrt(terms.metric.scaling)
    slopes = row_lengths(jacobian[1:], lengths)
    descent = np.linalg.norm((first_row(jacobian) + terms.ridge_gradient) / lengths)
    distances = np.maximum(values[1:], 0.0)[slopes > 0] / slopes[slopes > 0]
    scale = descent**2 + abs(at.objective) + distances.max(initial=0.0) ** 2 or 1.0
    changes = slopes * math.sqrt(scale) + np.abs(values[1:])
    return FIRST_PENALTY * scale / np.where(changes > 0, changes, 1.0), FIRST_LIMIT * changes
