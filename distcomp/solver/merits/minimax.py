"""The merit for the largest of a few means, whose steps need no matrix of the variables' size."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distcomp.core.arrays import LONG_ROUNDING, Matrix, Vector
from distcomp.core.snapshot import Snapshot
from distcomp.problems.problem import Problem
from distcomp.solver.linalg.metric import DenseMetric
from distcomp.solver.merits.merit import DENSE_LIMIT, Merit, StepTerms
from distcomp.solver.steps.composite.step import composite_step
from distcomp.solver.steps.constrained.dual import DualModel
from distcomp.solver.steps.constrained.limited import LimitedModel
from distcomp.solver.steps.proximal import Step

# In the Hessian, each output counts at least this share of an even split. One without a multiplier
# would seem straight, and so free to lower in the variables that no other output has.
LEAST_SHARE = 1e-3


@dataclass(frozen=True)
class Minimax(Merit):
    """The objective. The outputs are modelled as linear, in the metric of their weighted mean."""

    # The outputs' multipliers, which sum to 1.
    shares: Vector

    @property
    def smooth(self) -> bool:
        return False

    def needs_matrix(self, problem: Problem) -> bool:
        return not problem.region.is_plain and problem.dimension <= DENSE_LIMIT

    @classmethod
    def starting_at(cls, at: Snapshot) -> "Minimax":
        outputs = at.levels[-1].u.size
        return cls(np.full(outputs, 1 / outputs))

    def view(self, at: Snapshot) -> Snapshot:
        return replace(at, gradient=self.shares @ at.inner()[1])

    def hessian_multipliers(self, at: Snapshot) -> Vector:
        return np.maximum(self.shares, LEAST_SHARE / len(self.shares))

    def dual_point(self, at: Snapshot) -> Vector:
        return self.shares

    def kinks(self, at: Snapshot) -> Matrix:
        normals: Matrix = at.inner()[1][self.shares > 0]
        return normals

    def step(self, problem: Problem, at: Snapshot, terms: StepTerms) -> tuple[Step, Merit]:
        assert problem.outer is not None
        (values, jacobian), metric, rest = at.inner(), terms.metric, terms.regularizer
        # The multipliers sum to 1, so each output can carry the ridge's gradient.
        jacobian = jacobian + terms.ridge_gradient
        if not terms.region.is_plain:
            model = LimitedModel(
                values, jacobian, values[:0], metric, rest, terms.region, 1.0, at.x
            )
            step, reached = model.step(self.shares), partial(_slack, values, jacobian, at.x)
            decrease = (
                step.decrease + reached(step.multipliers, at.x) - reached(step.multipliers, step.x)
            )
            return replace(step, decrease=max(decrease, 0.0)), Minimax(step.multipliers)
        step = DualModel(values, jacobian, len(values), metric, rest, at.x).step(self.shares)
        rounding = LONG_ROUNDING * np.abs(values).max()
        if isinstance(metric, DenseMetric) and not step.error <= step.decrease + rounding:
            # In a nearly singular metric, the multipliers' rounding error carries the step far off.
            step = composite_step(problem.outer, values, jacobian, metric.full, rest, at.x)
        return step, Minimax(problem.outer.nearest_multipliers(step.multipliers))


def _slack(values: Vector, jacobian: Matrix, x: Vector, shares: Vector, point: Vector) -> float:
    """By how much the largest linearised output exceeds their weighted mean."""
    reached = values - values.max() + jacobian @ (point - x)
    return float(reached.max() - shares @ reached)
