"""Whether mini-batch steps will cost less than Newton's, from a few rows' values near the start.

On a convex model, or one that sees a row through a single linear score, Newton's method and L-BFGS
take tens of passes at any size. On a network they take hundreds of steps, each with a Hessian whose
cost grows with the variables, and at a kink they stall.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from distcomp.core.arrays import Vector, wave
from distcomp.core.batch import Batch
from distcomp.core.errors import OracleError
from distcomp.core.snapshot import NO_INPUT
from distcomp.problems.risk.problem import NARROW, RiskProblem
from distcomp.solver.run import Run

# Newton's method needs about so many passes on a small network. With fewer than the second number
# of variables, or the third of rows, it is always tried.
NEWTON_PASSES, FEW_VARIABLES, FEW_ROWS = 100, 40, 500
# The moves that are probed, as shares of the variables' usual size.
FAR, NEAR = 0.3, 0.01
# A second difference below this share of the values is rounding, in float32 too.
NOISE = 1e-5
# Over a tenth of the move, a smooth second difference keeps a hundredth of itself, and one across a
# kink a tenth.
KINKED = 0.03
# Gradients whose angle has a larger cosine are parallel.
PARALLEL = 1 - 1e-6
# A user's own level is probed on so many single rows, if it has at most so many outputs.
LEVEL_ROWS, MOST_OUTPUTS = 8, 64


def suits_steps(run: Run) -> bool:
    problem = run.problem
    source, is_large = problem.levels[0].source, problem.dimension > NARROW
    if not problem.runs_user_code or source is None or problem.dimension < FEW_VARIABLES:
        return False
    if source.n_rows < FEW_ROWS or not (is_large or isinstance(problem, RiskProblem)):
        return False
    values, gradient = _oracles(run, Batch(run.glance(source)))
    x = problem.x0
    direction = wave(x.size) * (np.sqrt(np.mean(x**2)) or 1 / np.sqrt(x.size))
    # A function that is undefined a short way off is left to a line search.
    with suppress(OracleError):
        here = values(x)
        if not isinstance(problem, RiskProblem) and here.size > LEVEL_ROWS * MOST_OUTPUTS:
            return False

        def bends(share: float) -> Vector:
            return values(x + share * direction) + values(x - share * direction) - 2 * here

        if not (bends(FAR) < -NOISE * np.abs(here).max()).any():
            return False
        has_layers = sum(len(each) > 1 for each in problem.shapes) > 1
        if not (has_layers or _turns(gradient(x + NEAR * direction), gradient(x + direction))):
            return False
        if is_large or (run.has_given_budget and run.max_passes < NEWTON_PASSES):
            return True
        return bool(np.abs(bends(NEAR / 10)).max() > KINKED * np.abs(bends(NEAR)).max())
    return False


def _oracles(
    run: Run, rows: Batch
) -> tuple[Callable[[Vector], Vector], Callable[[Vector], Vector]]:
    """The rows' values, and the gradient of the first of them."""
    problem = run.problem
    if isinstance(problem, RiskProblem):
        losses, first = problem.row_losses, np.eye(1, rows.size)[0]
        return lambda x: losses.values(rows, x), lambda x: losses.linearized(rows, x)[1](first)
    level, single = problem.levels[0], [rows.part(k, k + 1) for k in range(LEVEL_ROWS)]

    def gradient(x: Vector) -> Vector:
        outputs = level.value(x, NO_INPUT, single[0]).size
        return level.vjp(x, NO_INPUT, single[0], np.eye(1, outputs)).ravel()

    return lambda x: np.concatenate([level.value(x, NO_INPUT, each) for each in single]), gradient


def _turns(one: Vector, other: Vector) -> bool:
    return bool(abs(one @ other) < PARALLEL * np.linalg.norm(one) * np.linalg.norm(other))
