"""Time portfolios with and without a mandate, and a walk-forward test against skfolio's MeanRisk.

It needs the `skfolio` extra.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import datasets
import pandas as pd
from datasets import Array
from solves import mandates_of
from tail import cvar

import distcomp as dc

ASSETS = 100
WINDOWS, TRAIN, TEST, WINDOW_ASSETS = 40, 1000, 21, 50


def timed(calls: dict[str, Callable[[], Any]], repeats: int) -> dict[str, tuple[float, Any]]:
    """In turns, after one run of each that compiles the kernels."""
    found = {name: call() for name, call in calls.items()}
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(repeats):
        for name, call in calls.items():
            started = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - started)
    return {name: (median(times[name]), found[name]) for name in calls}


def mandates(returns: Array, risk: str, repeats: int) -> None:
    def solved(**given: Any) -> dc.Result:
        result = dc.solve(dc.models.portfolio(returns, risk, **given))
        assert result.converged, result.message
        return result

    cases = mandates_of(returns, risk)
    found = timed({name: partial(solved, **given) for name, given in cases.items()}, repeats)
    for name, (seconds, result) in found.items():
        bound = result.gap_bound / abs(result.objective)
        cells = f"{seconds:.3g} | {seconds / found['none'][0]:.2f} | {result.passes:.1f}"
        binding = len(result.report.get("binding", []))
        print(f"| {risk} | {name} | {cells} | {binding} | {bound:.0e} |", flush=True)


def walk_forward(repeats: int) -> None:
    from skfolio import RiskMeasure
    from skfolio.model_selection import WalkForward, cross_val_predict
    from skfolio.optimization import MeanRisk

    from distcomp.skfolio import RiskAversePortfolio

    count, names = TRAIN + WINDOWS * TEST, [f"A{number}" for number in range(WINDOW_ASSETS)]
    days = pd.bdate_range("2015-01-01", periods=count)
    returns = pd.DataFrame(datasets.returns(count, WINDOW_ASSETS), days, names)
    returns *= 0.01 / returns.to_numpy().std()
    limits = [f"{' + '.join(names[first::5])} <= 0.25" for first in range(5)]
    ours = partial(RiskAversePortfolio, "cvar", objective="min-risk")
    theirs = partial(MeanRisk, risk_measure=RiskMeasure.CVAR)
    cases = {
        "long only": (ours(), theirs()),
        "five group limits": (ours(constraints=limits), theirs(linear_constraints=limits)),
    }
    test = partial(cross_val_predict, X=returns, cv=WalkForward(TEST, TRAIN))
    print("\n| Mandate | Seconds | MeanRisk | Ratio | Its excess CVaR |\n|---|---|---|---|---|")
    for name, pair in cases.items():
        calls = {"ours": partial(test, pair[0]), "theirs": partial(test, pair[1])}
        (seconds, first), (other, second) = timed(calls, repeats).values()
        windows = [returns.to_numpy()[TEST * number :][:TRAIN] for number in range(WINDOWS)]
        apart = max(
            (
                cvar(rows, b.weights) / cvar(rows, a.weights) - 1
                for rows, a, b in zip(windows, first, second, strict=True)
            ),
            key=abs,
        )
        print(f"| {name} | {seconds:.3g} | {other:.3g} | {other / seconds:.2g} | {apart:.0e} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=2_000_000, help="0 for the walk-forward alone")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    print("| Risk | Mandate | Seconds | Over none | Passes | Binding | Relative gap bound |")
    print("|---|---|---|---|---|---|---|")
    if args.rows:
        returns = datasets.returns(args.rows, ASSETS)
        for risk in ("semideviation", "cvar"):
            mandates(returns, risk, args.repeats)
    walk_forward(args.repeats)


if __name__ == "__main__":
    main()
