"""The merit for a problem that ends in an outer function, whose steps are prox-linear."""

from dataclasses import dataclass, replace

import numpy as np

from distcomp.core.arrays import Matrix, Vector
from distcomp.core.jacobians import term_sizes
from distcomp.core.snapshot import Hessian, Snapshot
from distcomp.problems.penalties.regularizer import Regularizer
from distcomp.problems.problem import Problem
from distcomp.solver.linalg.metric import RIDGE, DenseMetric, SecondOrderMetric
from distcomp.solver.merits.merit import Merit, StepTerms, relative_gap
from distcomp.solver.steps.composite.step import composite_step, is_large
from distcomp.solver.steps.proximal import Step

# Equations are solved at an objective of 0, so this share of their terms' size is added to it.
TERMS_SHARE = 1e-3
# For the scaling, the outer function's input is taken to be at least this share of its terms.
LEAST_INPUT = 1e-6
# The model of an affine input is exact and its solver squares nothing, so this ridge suffices.
AFFINE_RIDGE = 1e-18
# The normal equations of a large smooth step do square it. This is just above their rounding.
SMOOTH_RIDGE = 1e-15


@dataclass(frozen=True)
class Composite(Merit):
    """The objective. Only the outer function's input is modelled."""

    multipliers: Vector

    @property
    def smooth(self) -> bool:
        return False

    def view(self, at: Snapshot) -> Snapshot:
        return replace(at, gradient=self.multipliers @ at.inner_matrix()[1])

    def hessian_multipliers(self, at: Snapshot) -> Vector:
        return self.multipliers

    def scaling(self, at: Snapshot, measured: Vector) -> Vector:
        values, jacobian = at.inner_matrix()
        length = np.linalg.norm(values) + LEAST_INPUT * np.linalg.norm(term_sizes(jacobian, at.x))
        if not length > 0:
            return measured
        squares = (jacobian**2).sum(axis=0)
        scaling: Vector = squares * np.linalg.norm(at.outer_slopes()) / length
        return measured + scaling

    def split_ridge(self, problem: Problem) -> tuple[Vector, Regularizer]:
        return np.zeros(problem.dimension), problem.regularizer

    def needs_matrix(self, problem: Problem) -> bool:
        return True

    def ridge(self, hessian: Hessian, rest: Regularizer) -> float:
        return AFFINE_RIDGE if rest.polyhedron() and not hessian.matrix.any() else RIDGE

    def least_damping(self, problem: Problem, at: Snapshot) -> float | None:
        outputs = at.levels[-1].u.size
        if not is_large(at.inner_jacobian(), problem.regularizer):
            return None
        return SMOOTH_RIDGE if problem.smooth and outputs >= problem.dimension else RIDGE

    def step(self, problem: Problem, at: Snapshot, terms: StepTerms) -> tuple[Step, Merit]:
        assert problem.outer is not None
        assert isinstance(terms.metric, DenseMetric | SecondOrderMetric)
        metric = (
            terms.metric.full if isinstance(terms.metric, DenseMetric) else terms.metric.compact
        )
        step = composite_step(problem.outer, *at.inner_matrix(), metric, terms.regularizer, at.x)
        return step, Composite(step.multipliers)

    def stationarity(self, at: Snapshot, gap: float, scale: float) -> float:
        return relative_gap(gap, scale + least_scale(at))

    def kinks(self, at: Snapshot) -> Matrix:
        normals: Matrix = at.inner_matrix()[1][self.multipliers != 0]
        return normals


def least_scale(at: Snapshot) -> float:
    return TERMS_SHARE * float(np.abs(at.outer_slopes()) @ abs(at.inner_matrix()[1]) @ np.abs(at.x))
