"""The step solvers of section 3.2 of Wu and Grimmer, and the choice among them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.batch import NO_ROWS, Batch
from distcomp.core.jacobians import Jacobian, Operator, chain_gradient
from distcomp.core.snapshot import Linearization
from distcomp.methods.batched import affordable
from distcomp.problems.levels.level import Level
from distcomp.problems.problem import Problem
from distcomp.solver.estimators.variance_reduced import corrected_jacobian
from distcomp.solver.run import Run
from distcomp.solver.steps.composite.iterative import (
    LEAST_SAMPLES,
    Slope,
    Tolerance,
    accelerated_step,
    subgradient_step,
)
from distcomp.solver.steps.composite.linear import ITERATIONS, linear_step
from distcomp.solver.steps.composite.step import MAX_DIMENSION, composite_step
from distcomp.solver.steps.proximal import Step

SOLVERS = ("linear", "qp", "accelerated", "subgradient")
# The most products with the Jacobian in an iteration of a solver: two on each side.
PRODUCTS = 4


def solver_objection(solver: str, problem: Problem) -> str | None:
    outer, regularizer = problem.outer, problem.regularizer
    sampled = len(problem.levels) > 1 and problem.levels[-1].source is not None
    if solver == "linear":
        squared = outer is not None and outer.smooth and outer.limit == np.inf
        if not (squared and regularizer.is_ridge()):
            return "needs the squared outer function and no regulariser but l2"
    elif solver == "qp":
        if outer is None:
            return "needs constraints or an outer function from distcomp.outers"
        if problem.dimension > MAX_DIMENSION and regularizer.polyhedron() is None:
            return f"handles at most {MAX_DIMENSION} variables with this regulariser"
    elif problem.constrained:
        return "does not handle constraints"
    elif solver == "accelerated" and (sampled or not problem.smooth):
        return "needs a smooth outer function with no rows"
    return None


def suitable_solvers(problem: Problem) -> list[str]:
    """Those to try in turn: an exact one alone, or else the iterative ones that apply."""
    solvers = [each for each in SOLVERS if solver_objection(each, problem) is None]
    return solvers[:1] if solvers[:1] in (["linear"], ["qp"]) else solvers


@dataclass(frozen=True)
class StepSolver:
    """Minimises `outer(value + jacobian (y - x)) + regularizer(y) + weight |y - x|^2 / 2`."""

    run: Run
    # The solvers to try in turn.
    names: list[str]
    outer: Level
    weight: float
    most_steps: int
    batch: int
    # The exact slope of a sampled outer function at the epoch's start, to reduce the variance.
    anchor: Linearization | None

    def solve(
        self, solver: str, x: Vector, value: Vector, jacobian: Jacobian, tolerance: Tolerance
    ) -> Step:
        regularizer, outer = self.run.problem.regularizer, self.outer
        if solver == "linear":
            ridge = regularizer.split_ridge(x.size)[0]
            return linear_step(value, jacobian, self.weight, ridge, x, self._afforded(ITERATIONS))
        if solver == "qp" and outer.smooth and isinstance(jacobian, Operator):
            solver = "accelerated"
        if solver == "qp" and (structured := outer.as_outer()):
            return composite_step(structured, value, jacobian, self.weight, regularizer, x)
        # The counted level, unless the outer function is one that the method added.
        level = self.run.levels[-1] if outer is self.run.problem.levels[-1] else outer

        def slope(rows: Batch, y: Vector) -> Vector:
            u = value + jacobian @ (y - x)
            if self.anchor is None:
                return chain_gradient([jacobian, level.jacobian(y, u, rows)])
            return chain_gradient([jacobian, corrected_jacobian(level, self.anchor, y, u, rows)])

        if solver == "accelerated":
            exact = partial(slope, NO_ROWS)
            most = self._afforded(self.most_steps)
            return accelerated_step(exact, self.weight, regularizer, x, tolerance, most)
        sampled: Iterator[Slope] = (partial(slope, rows) for rows in self._outer_batches())
        return subgradient_step(sampled, self.weight, regularizer, x, tolerance)

    def _afforded(self, iterations: int) -> int:
        rows = PRODUCTS * self.run.anchor_rows
        return max(1, affordable(self.run, iterations, rows)) if rows else iterations

    def _outer_batches(self) -> Iterator[Batch]:
        """Gathered in growing blocks, since the solver may stop at any step."""
        plan, done = [(len(self.run.levels) - 1, self.batch)], 0
        if self.outer.source is None:
            yield from [NO_ROWS] * self.most_steps
            return
        while block := affordable(
            self.run, min(max(LEAST_SAMPLES, done // 2), self.most_steps - done), self.batch
        ):
            yield from (batches[0] for batches in self.run.batches(plan, block))
            done += block
