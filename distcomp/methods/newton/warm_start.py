"""A start for large data: the optimum of a small sample, improved by one step on a larger one."""

from distcomp.core.arrays import Vector
from distcomp.core.findings import Finding
from distcomp.methods.newton.continuation import step_with_continuation
from distcomp.methods.newton.iteration import solve_roughly
from distcomp.methods.newton.refresh import is_small, sample_size
from distcomp.solver.curvature.measuring import Effort, largest_source
from distcomp.solver.merits.merit import Merit
from distcomp.solver.model import Model, first_model, rebuilt
from distcomp.solver.run import Run

# The small sample. With fewer rows, classes are often separable and its optimum is far off.
LEAST_ROWS, ROWS_PER_UNKNOWN = 1000, 30
# It is worth solving where the data is this many times larger and the budget has so many passes,
# and the larger sample where that is LARGER times the small one.
DATA_RATIO, LEAST_PASSES, LARGER = 20, 4, 4
# The share of the larger sample that gives its step's Hessian.
HESSIAN_SHARE = 1 / 6
# Relative reductions: below the first, a sample's own error exceeds what is left to gain; above the
# second, a step is too long to take without a line search.
SOLVED, SAFE_STEP = 1e-3, 0.1
# Under this name the run keeps the merit of the samples, whose multipliers are a good guess.
LEARNT = "merit of the warm start"


def warm_start(run: Run) -> Vector:
    size = max(LEAST_ROWS, ROWS_PER_UNKNOWN * run.problem.dimension)
    if largest_source(run) < DATA_RATIO * size or is_small(run) or run.max_passes < LEAST_PASSES:
        return run.problem.x0
    try:
        found = _from_samples(run, size)
    except Finding:
        # The sample alone is unbounded or infeasible.
        found = None
    if found is None:
        return run.problem.x0
    # Rows that the samples missed can make their optimum far worse than no guess at all.
    x, sampled_start, merit = found
    objective = run.snapshot(x).objective
    if run.problem.constrained:
        run.kept[LEARNT] = merit
    if run.problem.constrained or objective <= sampled_start:
        return x
    return x if objective < run.snapshot(run.problem.x0).objective else run.problem.x0


def _from_samples(run: Run, size: int) -> tuple[Vector, float, Merit] | None:
    """The guess, the small sample's objective at the default start, and the last merit."""
    problem, small = run.problem, run.on_sample(size, gathered=True)
    first = small.snapshot(problem.x0)
    if not first.finite:
        return None
    model = first_model(small, first, Effort(sample_size(small)))
    model = solve_roughly(small, model, _is_solved, step_with_continuation)
    if not _is_solved(model) or problem.no_minimum(model.at):
        return None
    if sample_size(run) < LARGER * size:
        return model.at.x, first.objective, model.merit
    larger = run.on_sample(sample_size(run), gathered=False)
    at = larger.snapshot(model.at.x)
    if not at.finite or (at.objective > first.objective and not problem.constrained):
        return None
    model = rebuilt(larger, model, Effort(max(2 * size, int(HESSIAN_SHARE * sample_size(run)))), at)
    x = model.step.x if model.relative_reduction < SAFE_STEP else at.x
    return x, first.objective, model.merit


def _is_solved(model: Model) -> bool:
    return model.relative_reduction < SOLVED
