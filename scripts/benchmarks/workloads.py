"""Each workload of the speed benchmark: its data, both sides, and one scorer for both."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import datasets
import numpy as np
import objectives
import peers
from datasets import Array

import distcomp as dc
from distcomp.io import read_labelled
from distcomp.runtime.engines.local import LocalEngine
from distcomp.runtime.engines.threads import single_threaded_blas
from distcomp.solver.run import Run

L2 = 1e-6
PLAIN, WHITENED = "L-BFGS-B", "L-BFGS-B after whitening"


@dataclass(frozen=True)
class Race:
    workload: str
    peer_name: str
    ours: Callable[[], Any]
    # Given the objective to reach.
    peer: Callable[[float], Any]
    # The objective at a point, and the peer's start. None where there is nothing to score.
    score: Callable[[Array], float] | None = None
    start: Array | None = None
    # Our solve to the last digit, which sets the objective to reach.
    optimum: Callable[[], Any] | None = None
    # Whether the peer's first call only searches for its best settings.
    tunes_peer: bool = False


def race(
    names: tuple[str, str],
    build: Callable[[], dc.Problem],
    peer: Callable[[float], Array],
    objective: objectives.Objective,
    start: Array,
) -> Race:
    def solve(**options: Any) -> dc.Result:
        return dc.solve(build(), **options)

    exact = partial(solve, tol=1e-13)
    return Race(*names, solve, peer, lambda x: objective(x)[0], start, exact)


def _classifier(
    label: str,
    rows: tuple[Any, Array],
    peers_named: tuple[str, ...],
    risk: str = "variance",
    aversion: float = 0.5,
    l2: float = L2,
) -> Iterator[Race]:
    table, dimension = rows[0], rows[0].shape[1] + 1
    objective = objectives.logistic(*rows, risk, aversion, l2)
    build = partial(dc.models.risk_averse, *rows, "logistic", risk, aversion, l2=l2)
    solvers = {
        PLAIN: partial(peers.lbfgs, objective, dimension),
        WHITENED: partial(peers.whitened_lbfgs, objective, table, l2),
    }
    workload = f"{label}, {table.shape[0]:,} x {table.shape[1]:,}"
    for name in peers_named:
        yield race((workload, name), build, solvers[name], objective, np.zeros(dimension))


def logistic(scale: float) -> Iterator[Race]:
    rows = datasets.classes(int(2e6 * scale))
    for risk in ("variance", "entropic"):
        yield from _classifier(f"Logistic, {risk}", rows, (WHITENED,), risk)


def wide(scale: float) -> Iterator[Race]:
    yield from _classifier(
        "Logistic, variance", datasets.classes(int(4e5 * scale), 500), (WHITENED,)
    )


def wider(scale: float) -> Iterator[Race]:
    for rows, columns in ((100_000, 2100), (60_000, 6000)):
        shape = int(rows * scale**0.5), int(columns * scale**0.5)
        yield from _classifier("Logistic, variance", datasets.decaying_classes(*shape), (WHITENED,))


def on_workers(scale: float) -> Iterator[Race]:
    """The workers keep the rows from the first solve, which is off the clock."""
    rows = datasets.decaying_classes(int(100_000 * scale**0.5), int(2100 * scale**0.5))
    here = next(_classifier("On 2 workers", rows, (WHITENED,)))
    problem = dc.models.risk_averse(*rows, risk_aversion=0.5, l2=L2)
    with dc.Cluster(2) as cluster:
        there = partial(dc.solve, problem, cluster=cluster)
        yield replace(
            here, ours=there, peer_name="distcomp in process", peer=lambda _: here.ours().x
        )


def real_rows(folder: Path) -> Iterator[Race]:
    a9a = read_labelled(folder / "a9a.t")
    rows = datasets.pairwise_products(a9a.X), a9a.y
    yield from _classifier("a9a, pairwise products", rows, (PLAIN, WHITENED), "entropic", 0.3, 1e-5)
    spam = np.loadtxt(folder / "spambase.data", delimiter=",")
    for columns in (2000, 6000):
        rows = datasets.random_features(np.log1p(spam[:, :-1]), columns), 2 * spam[:, -1] - 1
        yield from _classifier(
            "Spambase, Fourier features", rows, (PLAIN, WHITENED), "entropic", 0.3
        )


def sparse(scale: float) -> Iterator[Race]:
    for label, together in (("Sparse", 1), ("Sparse, correlated", 5)):
        table, signs = datasets.sparse_classes(int(1e6 * scale), 50_000, together=together)
        for name, (l1, l2) in {"l2": (0.0, L2), "l1": (1e-5, 0.0)}.items():
            objective = objectives.plain_logistic(table, signs, l1, l2)
            options = {"risk_aversion": 0, "l1": l1, "l2": l2, "intercept": False}
            build = partial(dc.models.risk_averse, table, signs, **options)
            names = f"{label}, {name}, {len(signs):,} x 50,000", "LIBLINEAR"
            peer = peers.Liblinear(table, signs, l1, l2, objective)
            yield replace(race(names, build, peer, objective, np.zeros(50_000)), tunes_peer=True)


def _portfolio(returns: Array, risk: str, name: str, peer: Callable[[float], Array]) -> Race:
    workload = f"Long-only {risk}, {len(returns):,} x 100"
    build, objective = (
        partial(dc.models.portfolio, returns, risk),
        objectives.portfolio(returns, risk, 1.0),
    )
    return race((workload, name), build, peer, objective, np.full(100, 0.01))


def portfolios(scale: float) -> Iterator[Race]:
    returns = datasets.returns(int(2e6 * scale))
    slsqp = partial(peers.simplex_slsqp, objectives.portfolio(returns, "semideviation", 1.0), 100)
    yield _portfolio(returns, "semideviation", "SLSQP", slsqp)
    name = "covariance by BLAS, then Clarabel"
    yield _portfolio(returns, "variance", name, lambda _: peers.covariance_clarabel(returns, 1.0))


def skfolio(scale: float) -> Iterator[Race]:
    returns, name = datasets.returns(int(1e4 * scale)), "skfolio's MeanRisk"
    yield _portfolio(
        returns, "semideviation", name, lambda _: peers.skfolio_semideviation(returns, 1.0)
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
    yield race(names, build, peer, positives, np.zeros(101))


def policy(scale: float) -> Iterator[Race]:
    now, following, rewards = datasets.transitions(int(2e6 * scale))

    def objective(x: Array) -> tuple[float, Array]:
        update = (rewards + 0.9 * (following @ x) - now @ x) @ now / len(now)
        return update @ update / 2, update

    names = f"Policy evaluation, {len(now):,} x 100", "forming and solving LSTD"
    build = partial(dc.models.policy_evaluation, now, following, rewards, 0.9)
    yield race(
        names,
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
        yield Race(workload, "`A @ x`", partial(snapshot, problem), lambda _: table @ x[:-1])


def command(path: str) -> Iterator[Race]:
    def python(*arguments: str) -> None:
        subprocess.run([sys.executable, *arguments, path], check=True, capture_output=True)

    ours = partial(python, "-m", "distcomp", "portfolio")
    names = "`distcomp portfolio`, whole process", "a pandas and CVXPY script"
    yield Race(*names, ours, lambda _: python("-c", peers.PANDAS_SCRIPT))


GENERATED = {
    each.__name__: each
    for each in (
        logistic,
        portfolios,
        skfolio,
        sparse,
        wide,
        wider,
        on_workers,
        neyman_pearson,
        policy,
        one_pass,
    )
}
