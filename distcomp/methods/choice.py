"""From what the user asked for to a method that applies."""

from typing import Any

from distcomp.core.errors import InputError, unknown_name
from distcomp.methods import METHODS
from distcomp.methods.auto import Auto
from distcomp.methods.band.alternating import Alternating
from distcomp.methods.mandate.mandated import Mandated
from distcomp.methods.method import Method
from distcomp.problems.problem import Problem
from distcomp.problems.risk.envelope import EnvelopeOfLosses
from distcomp.problems.risk.mandate.problem import MandateProblem
from distcomp.solver.run import Run


def method_names() -> tuple[str, ...]:
    return "auto", *METHODS


def method_named(method: str | Method[Any]) -> Method[Any]:
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        raise InputError(f"method must be a name or an object: write {method.__name__}()")
    if method not in method_names():
        raise unknown_name("method", method, method_names())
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
    if isinstance(run.problem, MandateProblem):
        return Mandated(run.problem)
    if isinstance(run.problem, EnvelopeOfLosses) and not method.takes_kinks:
        return Alternating(method)
    return method.for_run(run)
