"""Each workload of the speed benchmark: its data, both sides, and one scorer for both."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import datasets
import numpy as np
import objectives
import peers
from datasets import Array

import distcomp as dc
from distcomp.engines.local import LocalEngine
from distcomp.engines.threads import single_threaded_blas
from distcomp.sampling.run import Run

L2 = 1e-6


@dataclass(frozen=True)
class Race:
    workload: str
    peer_name: str
    # The least that the peer's time over ours should be.
    goal: float
    ours: Callable[[], Any]
    # Given the objective to reach.
    peer: Callable[[float], Any]
    # The objective at a point, and the peer's start. None where there is nothing to score.
    score: Callable[[Array], float] | None = None
    start: Array | None = None
    # Our solve to the last digit, which sets the objective to reach.
    optimum: Callable[[], Any] | None = None


def race(
    names: tuple[str, str],
    goal: float,
    build: Callable[[], dc.Problem],
    peer: Callable[[float], Array],
    objective: objectives.Objective,
    start: Array,
) -> Race:
    def solve(**options: Any) -> dc.Result:
        return dc.solve(build(), **options)

    exact = partial(solve, tol=1e-13)
    return Race(*names, goal, solve, peer, lambda x: objective(x)[0], start, exact)


def _classifier(
    table: Any, signs: Array, risk: str, label: str, goals: dict[str, float]
) -> Iterator[Race]:
    aversion, dimension = 0.5, table.shape[1] + 1
    objective = objectives.logistic(table, signs, risk, aversion, L2)
    build = partial(dc.models.risk_averse, table, signs, "logistic", risk, aversion, l2=L2)
    solvers = {
        "L-BFGS-B": partial(peers.lbfgs, objective, dimension),
        "L-BFGS-B after whitening": partial(peers.whitened_lbfgs, objective, table, L2),
    }
    workload = f"{label}, {table.shape[0]:,} x {table.shape[1]:,}"
    for name, goal in goals.items():
        yield race((workload, name), goal, build, solvers[name], objective, np.zeros(dimension))


def logistic(scale: float) -> Iterator[Race]:
    table, signs = datasets.classes(int(2e6 * scale))
    for risk in ("variance", "entropic"):
        goals = {"L-BFGS-B": 40, "L-BFGS-B after whitening": 2.5}
        yield from _classifier(table, signs, risk, f"Logistic, {risk}", goals)


def wide(scale: float) -> Iterator[Race]:
    table, signs = datasets.classes(int(4e5 * scale), 500)
    goals = {"L-BFGS-B after whitening": 1.5}
    yield from _classifier(table, signs, "variance", "Logistic, variance", goals)


def sparse(scale: float) -> Iterator[Race]:
    table, signs = datasets.sparse_classes(int(1e6 * scale), 50_000)
    yield from _classifier(table, signs, "variance", "Sparse logistic, variance", {"L-BFGS-B": 10})


def _portfolio(
    returns: Array, risk: str, name: str, goal: float, peer: Callable[[float], Array]
) -> Race:
    workload = f"Long-only {risk}, {len(returns):,} x 100"
    build, objective = (
        partial(dc.models.portfolio, returns, risk),
        objectives.portfolio(returns, risk, 1.0),
    )
    return race((workload, name), goal, build, peer, objective, np.full(100, 0.01))


def portfolios(scale: float) -> Iterator[Race]:
    returns = datasets.returns(int(2e6 * scale))
    slsqp = partial(peers.simplex_slsqp, objectives.portfolio(returns, "semideviation", 1.0), 100)
    yield _portfolio(returns, "semideviation", "SLSQP", 10, slsqp)
    name = "covariance by BLAS, then Clarabel"
    yield _portfolio(
        returns, "variance", name, 1.5, lambda _: peers.covariance_clarabel(returns, 1.0)
    )


def skfolio(scale: float) -> Iterator[Race]:
    returns, name = datasets.returns(int(1e4 * scale)), "skfolio's MeanRisk"
    yield _portfolio(
        returns, "semideviation", name, 200, lambda _: peers.skfolio_semideviation(returns, 1.0)
    )


def neyman_pearson(scale: float) -> Iterator[Race]:
    table, signs = datasets.classes(int(1e6 * scale))
    positives, negatives = (
        objectives.logistic(table[signs == sign], signs[signs == sign], "variance", 0.0, l2)
        for sign, l2 in ((1, L2), (-1, 0.0))
    )
    build = partial(dc.models.neyman_pearson, table, signs, 0.3, l2=L2)
    peer = partial(peers.constrained_slsqp, positives, negatives, 0.3, 101)
    names = f"Neyman-Pearson, {len(table):,} x 100", "SLSQP"
    yield race(names, 5, build, peer, positives, np.zeros(101))


def policy(scale: float) -> Iterator[Race]:
    now, following, rewards = datasets.transitions(int(2e6 * scale))

    def objective(x: Array) -> tuple[float, Array]:
        update = (rewards + 0.9 * (following @ x) - now @ x) @ now / len(now)
        return update @ update / 2, update

    names = f"Policy evaluation, {len(now):,} x 100", "forming and solving LSTD"
    build = partial(dc.models.policy_evaluation, now, following, rewards, 0.9)
    yield race(
        names,
        1 / 1.2,
        build,
        lambda _: peers.lstd(now, following, rewards, 0.9),
        objective,
        np.zeros(100),
    )


def one_pass(scale: float) -> Iterator[Race]:
    table, signs = datasets.classes(int(2e6 * scale))
    engine, x = LocalEngine(), np.full(101, 0.1)

    def snapshot(problem: dc.Problem) -> None:
        with single_threaded_blas():
            Run(problem, engine, 0, 0.0, 1.0).snapshot(x[: problem.dimension])

    for name, problem in (
        ("logistic", dc.models.risk_averse(table, signs)),
        ("portfolio", dc.models.portfolio(table)),
    ):
        workload = f"One {name} pass, {len(table):,} x 100"
        yield Race(
            workload, "`A @ x`", 1 / 1.4, partial(snapshot, problem), lambda _: table @ x[:-1]
        )


def command(path: str) -> Iterator[Race]:
    def python(*arguments: str) -> None:
        subprocess.run([sys.executable, *arguments, path], check=True, capture_output=True)

    ours = partial(python, "-m", "distcomp", "portfolio")
    names = "`distcomp portfolio`, whole process", "a pandas and CVXPY script"
    yield Race(*names, 1.0, ours, lambda _: python("-c", peers.PANDAS_SCRIPT))


GENERATED = {
    each.__name__: each
    for each in (logistic, portfolios, skfolio, sparse, wide, neyman_pearson, policy, one_pass)
}
