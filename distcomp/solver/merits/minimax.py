"""The merit for the largest of a few means, whose steps need no matrix of the variables' size."""

from dataclasses import dataclass, replace

import numpy as np

from distcomp.core.arrays import LONG_ROUNDING, Matrix, Vector
from distcomp.core.snapshot import Snapshot
from distcomp.problems.problem import Problem
from distcomp.solver.linalg.metric import DenseMetric
from distcomp.solver.merits.merit import Merit, StepTerms
from distcomp.solver.steps.composite.step import composite_step
from distcomp.solver.steps.minimax import minimax_step
from distcomp.solver.steps.proximal import Step

# In the Hessian, each output counts at least this share of an even split. One without a multiplier
# would seem straight, and so free to lower in the variables that no other output has.
LEAST_SHARE = 1e-3


@dataclass(frozen=True)
class Minimax(Merit):
    """The objective. The outputs are modelled as linear, in the metric of their weighted mean."""

    smooth = False

    # The outputs' multipliers, which sum to 1.
    shares: Vector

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
        step = minimax_step(values, jacobian, metric, rest, at.x, self.shares)
        rounding = LONG_ROUNDING * np.abs(values).max()
        if isinstance(metric, DenseMetric) and not step.error <= step.decrease + rounding:
            # In a nearly singular metric, the multipliers' rounding error carries the step far off.
            step = composite_step(problem.outer, values, jacobian, metric.full, rest, at.x)
        return step, Minimax(problem.outer.nearest_multipliers(step.multipliers))
