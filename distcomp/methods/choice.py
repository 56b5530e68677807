"""From what the user asked for to a method that applies."""

from typing import Any

from distcomp.core.aliases import matched
from distcomp.core.errors import InputError
from distcomp.methods import METHODS
from distcomp.methods.auto import Auto
from distcomp.methods.band.alternating import Alternating
from distcomp.methods.band.band import Band
from distcomp.methods.method import Method
from distcomp.problems.problem import Feature, Problem
from distcomp.solver.run import Run


def method_names() -> tuple[str, ...]:
    return "auto", *METHODS


def method_named(method: str | Method[Any]) -> Method[Any]:
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        raise InputError(f"method must be a name or an object: write {method.__name__}()")
    method = matched("method", method, method_names())
    return Auto() if method == "auto" else METHODS[method]()


def method_for(problem: Problem, method: str | Method[Any]) -> Method[Any]:
    chosen = method_named(method)
    objection = chosen.refusal(problem)
    if objection is not None:
        others = [name for name in method_names() if method_named(name).refusal(problem) is None]
        raise InputError(f"{chosen.name} {objection}; these apply: {', '.join(others)}")
    return chosen


def running(method: Method[Any], run: Run) -> Method[Any]:
    """What runs in this method's place, once the prepared problem and the engine are known."""
    features = run.problem.features
    # Only the rows may have told the problem all its limits.
    method_for(run.problem, method)
    if Feature.TAIL not in features or Feature.ROW_KINKS in method.takes:
        return method.for_run(run)
    return Alternating(method) if features == {Feature.TAIL} else Band()
