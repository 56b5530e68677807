"""The function that a Newton step must lower. For a smooth problem it is the objective."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distcomp.core.arrays import Matrix, Vector
from distcomp.core.snapshot import Hessian, Snapshot
from distcomp.problems.levels.level import Level
from distcomp.problems.penalties.regularizer import Regularizer
from distcomp.problems.problem import Problem
from distcomp.problems.regions.region import Region
from distcomp.solver.linalg.metric import RIDGE, Metric
from distcomp.solver.steps.proximal import Step, proximal_step

# The most variables for a float64 Hessian, where a step can do without one.
DENSE_LIMIT = 2000


class StepTerms(NamedTuple):
    """What a step needs beside the snapshot. The regulariser's l2 part is in the first two."""

    metric: Metric
    ridge_gradient: Vector
    regularizer: Regularizer
    levels: list[Level]
    region: Region


@dataclass(frozen=True)
class Merit:
    @property
    def smooth(self) -> bool:
        """Whether its slopes at the two ends of a step say anything about what lies between."""
        return True

    @property
    def learns_multipliers(self) -> bool:
        """Whether its multipliers, and so its Hessian, are known only after a first step."""
        return False

    def is_saturated(self) -> bool:
        """Whether its last step would rather break a constraint than pay for it."""
        return False

    def judged(self, at: Snapshot) -> float:
        """What a challenge compares: the objective, with any charge for breaking constraints."""
        return at.objective

    def view(self, at: Snapshot) -> Snapshot:
        """The snapshot with this merit as its objective, and the Lagrangian's gradient."""
        return at

    def hessian_multipliers(self, at: Snapshot) -> Vector | None:
        """For `Problem.hessian`, where this merit takes the place of the last level."""
        return None

    def dual_point(self, at: Snapshot) -> Vector | None:
        """Its estimate of the last level's multipliers, for `Problem.minorant`."""
        return self.hessian_multipliers(at)

    def completed(self, at: Snapshot, hessian: Hessian) -> Hessian:
        """With the curvature of whatever took that place."""
        return hessian

    def scaling(self, at: Snapshot, measured: Vector) -> Vector:
        """The Hessian's diagonal, with any curvature that the step problem itself supplies."""
        return measured

    def split_ridge(self, problem: Problem) -> tuple[Vector, Regularizer]:
        """The l2 weights that go into the metric, and the rest of the regulariser."""
        return problem.regularizer.split_ridge(problem.dimension)

    def needs_matrix(self, problem: Problem) -> bool:
        """Whether its step cannot be found in a limited-memory metric."""
        return False

    def least_damping(self, problem: Problem, at: Snapshot) -> float | None:
        """Of a `SecondOrderMetric`, where its steps are large prox-linear ones and take that."""
        return None

    def ridge(self, hessian: Hessian, rest: Regularizer) -> float:
        """The least damping of a metric made from `hessian`."""
        return RIDGE

    def step(self, problem: Problem, at: Snapshot, terms: StepTerms) -> tuple[Step, "Merit"]:
        """The step, and the merit that it is sure to descend on."""
        gradient = self.view(at).gradient + terms.ridge_gradient
        return proximal_step(gradient, terms.metric, terms.regularizer, at.x), self

    def kinks(self, at: Snapshot) -> Matrix:
        """The gradients of the constraints and of the outer function's inputs that hold `x`."""
        return np.zeros((0, at.x.size))

    def stationarity(self, at: Snapshot, gap: float, scale: float) -> float:
        return relative_gap(gap, scale)

    def tightened(self, at: Snapshot, step: Step, terms: StepTerms) -> "Merit | None":
        """A merit nearer to the problem, once this one has little more to give."""
        return None


def has_only_linear_limits(problem: Problem) -> bool:
    """Whether a step can be found by its dual, with no matrix of the variables' size."""
    region = problem.region
    is_linear = region.costs is None and all(each.as_linear for each in region.limits)
    return is_linear and problem.regularizer.polyhedron() is not None


def relative_gap(gap: float, scale: float) -> float:
    return gap / scale if 0 < gap < scale else 0.0 if gap == 0 else 1.0
