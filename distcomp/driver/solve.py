"""`distcomp.solve`: its arguments, and the engine that the loop runs on."""

import os
import warnings
from typing import Any

from distcomp.core import checks
from distcomp.core.errors import ConvergenceWarning, InputError
from distcomp.driver.checkpoint import Checkpoint
from distcomp.driver.loop import Callback, Driver
from distcomp.methods.choice import method_for
from distcomp.methods.method import Method
from distcomp.problems.problem import Problem
from distcomp.result import Result
from distcomp.runtime.engines.cluster import Cluster, open_engine
from distcomp.solver.run import Run


@checks.keywords
def solve(
    problem: Problem,
    method: str | Method[Any] = "auto",
    x0: Any = None,
    tol: float = 1e-9,
    max_passes: float | None = None,
    seed: int = 0,
    workers: int = 0,
    address: str | None = None,
    callback: Callback | None = None,
    *,
    cluster: Cluster | None = None,
    device: str = "cpu",
    checkpoint: str | os.PathLike[str] | None = None,
    certify: bool = False,
) -> Result:
    """Minimise `problem`, and warn unless the result's status is "converged" or "stopped".

    Args:
        problem: a `Problem`, of your own levels or from `distcomp.models`.
        method: "auto", another method's name, or an object from `distcomp.methods`.
        x0: the start, as a vector or keyed by the variables' names. It is projected onto the
            regulariser's set. None leaves it to the problem and the method.
        tol: the bound on the estimated gap to the optimum, relative to the objective.
        max_passes: the bound on the rows read, in passes; None takes the method's own default.
        seed: fixes every random draw, whatever the number of workers.
        workers: 0 runs in this process, and n on n Ray actors.
        address: the Ray cluster to place the workers on.
        callback: called with a `Record` at the start and after each epoch. It may raise `Stop`.
        cluster: an open `Cluster`, whose workers keep their rows across solves. It takes the place
            of `workers`, `address` and `device`.
        device: "cpu", or "cuda" for passes on GPUs.
        checkpoint: a file that is written after each epoch, and resumed from when it exists.
        certify: whether `tol` must bound the proven `gap_bound` too. It is an error for a problem
            that has no such bound.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a distcomp Problem, not {type(problem).__name__}")
    if callback is not None and not callable(callback):
        raise InputError("callback must be a function of one record")
    chosen = method_for(problem, method)
    start = problem.point(x0) if x0 is not None and problem.is_sized else x0
    tol, seed = checks.non_negative("tol", tol), checks.whole("seed", seed, least=0)
    budget = checks.positive(
        "max_passes", chosen.default_passes if max_passes is None else max_passes
    )
    if checks.boolean("certify", certify):
        reason = problem.why_no_bound() if problem.exact else "its rows come from a simulator"
        if reason is not None:
            raise InputError(f"certify needs a bound on the gap, and there is none: {reason}")
    store = None if checkpoint is None else Checkpoint(checkpoint, seed)
    with open_engine(workers, address, device, cluster) as engine:
        run = Run(problem, engine, seed, tol, budget, has_given_budget=max_passes is not None)
        result = Driver(run, chosen, callback, store, certify).solve(start)
    if not result.converged and result.status != "stopped":
        warnings.warn(f"{result.status}: {result.message}", ConvergenceWarning, stacklevel=3)
    return result
