"""Time the least CVaR against HiGHS, skfolio and cvqp, and count the other tail risks' passes.

It needs the `bench` extra. Each peer runs in a process of its own, which is ended at the limit.
"""

import argparse
import multiprocessing
import time
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import datasets
import numpy as np
from datasets import Array
from scipy import optimize, sparse

import distcomp as dc

CONFIDENCE = 0.95
SIZES = ((100_000, 100), (10_000, 400), (200_000, 500))


def highs(returns: Array, method: str) -> Array:
    """The dual form, whose multipliers are the weights."""
    count, assets = returns.shape
    found = optimize.linprog(
        np.append(np.zeros(count), -1),
        np.hstack([returns.T, np.ones((assets, 1))]),
        np.zeros(assets),
        np.append(np.ones(count), 0)[None],
        [1],
        [(0, 1 / (1 - CONFIDENCE) / count)] * count + [(None, None)],
        method=method,
    )
    return -found.ineqlin.marginals


def skfolio(returns: Array) -> Array:
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk

    return MeanRisk(risk_measure=RiskMeasure.CVAR, cvar_beta=CONFIDENCE).fit(returns).weights_


def cvqp(returns: Array) -> Array:
    """It takes CVaR as a constraint, so a further variable bounds it."""
    from cvqp import solve

    count, assets = returns.shape
    losses = np.hstack([-returns, -np.ones((count, 1))])
    limits = sparse.csr_matrix(np.vstack([np.eye(assets, assets + 1), [1] * assets + [0]]))
    lower, upper = np.append(np.zeros(assets), 1), np.ones(assets + 1)
    return solve(None, np.eye(assets + 1)[-1], losses, limits, lower, upper, CONFIDENCE, 0).x[:-1]


PEERS: dict[str, Callable[[Array], Array]] = {
    "HiGHS, dual form, simplex": partial(highs, method="highs-ds"),
    "HiGHS, dual form, interior point": partial(highs, method="highs-ipm"),
    "skfolio's MeanRisk": skfolio,
    "cvqp": cvqp,
}


def rows(count: int, assets: int) -> Array:
    return dc.data.factor_returns(count, assets).read(0, count)[0]


def cvar(returns: Array, x: Array) -> float:
    """Of the weights once they are feasible."""
    x = np.maximum(x, 0)
    worst = np.sort(returns @ -(x / x.sum()))[round(CONFIDENCE * len(returns)) :]
    return float(worst.mean())


def _run_peer(name: str, shape: tuple[int, int], pipe: Any) -> None:
    PEERS[name](rows(200, 3))
    returns = rows(*shape)
    pipe.send(None)
    started = time.perf_counter()
    x = PEERS[name](returns)
    pipe.send((time.perf_counter() - started, x))


def peer(name: str, shape: tuple[int, int], limit: float) -> tuple[float, Array] | str:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_run_peer, args=(name, shape, theirs))
    process.start()
    theirs.close()
    try:
        ours.recv()
        return ours.recv() if ours.poll(limit) else f"over {limit:g}"
    except EOFError:
        return "failed"
    finally:
        process.kill()
        process.join()


def ours(build: Callable[[], dc.Problem], repeats: int) -> tuple[float, dc.Result]:
    """A first solve compiles the kernels."""
    result, times = dc.solve(build()), []
    for _ in range(repeats):
        started = time.perf_counter()
        dc.solve(build())
        times.append(time.perf_counter() - started)
    assert result.converged
    return median(times), result


def against_peers(shape: tuple[int, int], limit: float, repeats: int) -> None:
    returns, label = rows(*shape), "{:,} x {}".format(*shape)
    build = partial(dc.models.portfolio, returns, "cvar", objective="min-risk")
    seconds, result = ours(build, repeats)
    least = cvar(returns, result.x)
    bound = f"at most {result.gap_bound / least:.0e}"
    print(f"| {label} | distcomp, {result.passes:.1f} passes | {seconds:.3g} | | {bound} |")
    for name in PEERS:
        found = peer(name, shape, limit)
        if isinstance(found, str):
            print(f"| | {name} | {found} | | |", flush=True)
        else:
            error = cvar(returns, found[1]) / least - 1
            cells = f"{found[0]:.3g} | {found[0] / seconds:.3g} | {error:.0e}"
            print(f"| | {name} | {cells} |", flush=True)


def on_many_rows(count: int, repeats: int) -> None:
    def show(name: str, build: Callable[[], dc.Problem]) -> None:
        seconds, result = ours(build, repeats)
        bound = result.gap_bound / abs(result.objective)
        print(f"| {name} | {seconds:.3g} | {result.passes:.1f} | {bound:.0e} |", flush=True)

    print(f"\n| {count:,} x 100 | Seconds | Passes | Relative gap bound |\n|---|---|---|---|")
    returns = rows(count, 100)
    for risk in ("semideviation", "cvar", "evar", "mad", "worst"):
        show(f"Least {risk}", partial(dc.models.portfolio, returns, risk, objective="min-risk"))
    del returns
    learn = partial(dc.models.risk_averse, *datasets.classes(count), risk="cvar", l2=1e-6)
    for aversion in (1.0, 0.1):
        show(f"Logistic, cvar, aversion {aversion:g}", partial(learn, risk_aversion=aversion))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--limit", type=float, default=100.0, help="a peer's most seconds")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1.0, help="a multiple of the rows")
    args = parser.parse_args()
    print("| Rows x assets | Solver | Seconds | Over ours | Error |\n|---|---|---|---|---|")
    for count, assets in SIZES:
        against_peers((int(count * args.scale), assets), args.limit, args.repeats)
    on_many_rows(int(2e6 * args.scale), args.repeats)


if __name__ == "__main__":
    main()
