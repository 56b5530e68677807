"""Why a starting point's objective is not finite."""

from distcomp.core.errors import DistcompError, OracleError
from distcomp.core.jacobians import is_finite
from distcomp.core.snapshot import Snapshot
from distcomp.data.non_finite import FindNonFinite, non_finite_error
from distcomp.solver.bad_rows import refuse_bad_rows
from distcomp.solver.run import Run


def explain_non_finite(run: Run, at: Snapshot) -> DistcompError:
    """Rows are searched only now, so that clean data never pays a pass for it."""
    problem = run.problem
    for source in problem.sources:
        _, entry = run.reduce(source, FindNonFinite())
        if entry is not None:
            level = next(each for each in problem.levels if each.source is source)
            names = problem.array_names or [f"array {entry.array} of level {level.name!r}"]
            name = names[min(entry.array, len(names) - 1)]
            return non_finite_error(entry, source, name)
    refuse_bad_rows(run, at)
    for level, linear in zip(problem.levels, at.levels, strict=True):
        for what, numbers in (("value", linear.value), ("jacobian", linear.jacobian)):
            if not is_finite(numbers):
                return OracleError(
                    f"the {what} of level {level.name!r} is not finite at the starting point; "
                    "give an x0 inside its domain, or rescale data that overflows"
                )
    return OracleError("the objective is not finite at the starting point; give another x0")
