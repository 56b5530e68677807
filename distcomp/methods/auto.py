"""What "auto" runs: the method with the least estimated cost."""

import math
from dataclasses import dataclass
from typing import Any

from distcomp.methods.adaptive.adaptive import Adaptive
from distcomp.methods.adaptive.suitability import suits_steps
from distcomp.methods.band.band import Band
from distcomp.methods.method import Method
from distcomp.methods.newton.newton import Newton
from distcomp.methods.variance_reduced.scvrg import SCVRG
from distcomp.problems.problem import Feature
from distcomp.solver.curvature.costs import Costs
from distcomp.solver.curvature.measuring import FIRST_DIGITS
from distcomp.solver.run import Run


@dataclass(frozen=True)
class Auto(Newton):
    """The adaptive loop for networks, the band method for tails, and otherwise Newton's.

    Where no factor of a linear model's Hessian fits in memory, mini-batch steps in a low-rank
    metric gain more in a pass than L-BFGS does, if the rows are dense and outnumber the columns.
    """

    takes = frozenset(Feature)

    def for_run(self, run: Run) -> Method[Any]:
        problem = run.problem
        if Adaptive().refusal(problem) is None and suits_steps(run):
            return Adaptive().for_run(run)
        if Feature.TAIL in problem.features:
            return Band()
        if problem.features or not problem.has_gram:
            return Newton()
        (source,) = problem.sources
        costs = Costs(
            source.n_rows, problem.dimension, problem.dimension, source.row_bytes, source.nonzeros
        )
        factors = costs.best_buy(math.inf, FIRST_DIGITS, single=True, full_rank=True).is_complete
        suits = not source.nonzeros and source.n_rows > problem.dimension
        if factors or not suits or not problem.regularizer.is_ridge():
            return Newton()
        return SCVRG(precondition=True).for_run(run)
