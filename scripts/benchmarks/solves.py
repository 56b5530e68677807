"""distcomp's side of the benchmarks of tails, mandates, classes and own losses, for `versions.py`.

It uses public names only, so that any release can run it.
"""

from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import datasets
import numpy as np

import distcomp as dc


class Solve(NamedTuple):
    workload: str
    ours: Callable[[], Any]


def solving(name: str, model: Callable[..., dc.Problem], *data: Any, **given: Any) -> Solve:
    shape = next(each for each in data if not callable(each))
    rows, columns = (shape[0] if isinstance(shape, tuple) else shape).shape
    return Solve(f"{name}, {rows:,} x {columns}", lambda: dc.solve(model(*data, **given)))


def tails(scale: float) -> Iterator[Solve]:
    least = partial(dc.models.portfolio, objective="min-risk")
    for rows, assets in ((100_000, 100), (10_000, 400), (int(200_000 * scale), 500)):
        yield solving("Least CVaR", least, datasets.returns(rows, assets), risk="cvar")
    returns = datasets.returns(int(2_000_000 * scale), 100)
    for risk in ("cvar", "evar", "mad", "worst"):
        yield solving(f"Least {risk}", least, returns, risk=risk)
    rows = datasets.classes(int(2_000_000 * scale))
    for aversion in (1.0, 0.1):
        given = {"risk": "cvar", "risk_aversion": aversion, "l2": 1e-6}
        yield solving(f"Logistic, CVaR, aversion {aversion}", dc.models.risk_averse, *rows, **given)


def limits_of(returns: Any) -> dict[str, Any]:
    """Twenty groups, a cap on turnover, and costs."""
    assets = returns.shape[1]
    members = np.arange(assets).reshape(20, -1).astype(str).tolist()
    groups = {f"G{number}": each for number, each in enumerate(members)}
    return {
        "groups": groups,
        "constraints": [f"2% <= {name} <= 8%" for name in groups],
        "previous_weights": np.full(assets, 1 / assets),
        "max_turnover": 0.8,
        "transaction_costs": 0.1 * np.abs(returns.mean(axis=0)).mean(),
    }


def mandates_of(returns: Any, risk: str) -> dict[str, dict[str, Any]]:
    limits = limits_of(returns)
    safest = dc.solve(dc.models.portfolio(returns, risk, **limits, objective="min-risk"))
    capped = {"objective": "max-return", "max_risk": 1.1 * safest.report["risk"]}
    return {
        "none": {},
        "limits": limits,
        "max-ratio": {"objective": "max-ratio"},
        "limits and max-ratio": limits | {"objective": "max-ratio"},
        "max_risk": capped,
        "limits and max_risk": limits | capped,
    }


def mandates(scale: float) -> Iterator[Solve]:
    returns = datasets.returns(int(2_000_000 * scale), 100)
    for risk in ("semideviation", "cvar"):
        for name, given in mandates_of(returns, risk).items():
            yield solving(f"{risk}, {name}", dc.models.portfolio, returns, risk=risk, **given)
    window = datasets.returns(1000, 50)
    least = partial(dc.models.portfolio, risk="cvar", objective="min-risk")
    yield solving("A window", least, window)
    yield solving("A window with a limit", least, window, constraints="'0' + '1' + '2' <= 0.05")


def classes(scale: float) -> Iterator[Solve]:
    features, labels = datasets.many_classes(int(500_000 * scale), 100, 10)
    yield solving("Ten classes", dc.models.risk_averse, features, labels, risk_aversion=0, l2=1e-6)


def own_losses(scale: float) -> Iterator[Solve]:
    if find_spec("jax") and find_spec("torch"):
        from own_losses import AVERSION, LOSSES, RIDGE

        rows, given = datasets.classes(int(1_000_000 * scale)), {"risk_aversion": AVERSION}
        for name, losses in LOSSES.items():
            model = partial(dc.models.from_losses, autodiff=name, l2=RIDGE, **given)
            yield solving(f"Own losses, {name}", model, losses, rows, np.zeros(100))


GROUPS = {each.__name__: each for each in (tails, mandates, classes, own_losses)}
