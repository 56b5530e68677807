"""The prox-linear step for a nonsmooth outer function, with an l1 penalty on constraints."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distcomp.core.arrays import Matrix, Vector
from distcomp.core.jacobians import chain_jacobian, dense
from distcomp.core.snapshot import Linearization
from distcomp.problems.levels.level import Outer
from distcomp.problems.levels.outers import WithViolations
from distcomp.problems.penalties.regularizer import Regularizer
from distcomp.solver.steps.composite.step import composite_step
from distcomp.solver.steps.proximal import Step


@dataclass(frozen=True)
class ConstrainedComposite:
    """The outer function's inputs and then the constraints, linearised at `x`."""

    outer: Outer
    inputs: int
    x: Vector
    values: Vector
    jacobian: Matrix

    @classmethod
    def of(
        cls, position: int, outer: Outer, levels: Sequence[Linearization]
    ) -> "ConstrainedComposite":
        """From all levels but the last, among which the outer function has this position."""
        jacobians, inputs = [each.jacobian for each in levels], levels[position].u
        own, whole = dense(chain_jacobian(jacobians[:position])), dense(chain_jacobian(jacobians))
        rows = np.vstack([own, whole[1:]])
        return cls(outer, len(inputs), levels[0].x, np.append(inputs, levels[-1].value[1:]), rows)

    def predicted(self, point: Vector) -> Vector:
        """The model's objective, without the regulariser, and then its constraints."""
        return self._joined(self.values + self.jacobian @ (point - self.x))

    def term_sizes(self) -> Vector:
        """The same for the sizes of their terms, which their rounding errors are shares of."""
        return self._joined(np.abs(self.values) + np.abs(self.jacobian) @ np.abs(self.x))

    def step(self, penalties: Vector, metric: float | Matrix, regularizer: Regularizer) -> Step:
        """Its multipliers are the outer function's, and then those of the constraints."""
        weights = np.append(np.ones(self.inputs), penalties)
        step = composite_step(
            WithViolations(self.outer, self.inputs),
            weights * self.values,
            weights[:, None] * self.jacobian,
            metric,
            regularizer,
            self.x,
        )
        return Step(step.x, step.decrease, step.error, weights * step.multipliers)

    def _joined(self, values: Vector) -> Vector:
        return np.append(self.outer(values[: self.inputs]), values[self.inputs :])
