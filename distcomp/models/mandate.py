"""Check that a mandate's arguments are valid, and that they fit each other and the objective."""

from collections.abc import Callable
from dataclasses import fields
from numbers import Real
from typing import Any

import numpy as np

from distcomp.core import checks
from distcomp.core.arrays import Vector
from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.models.aims import PLAIN_OBJECTIVES
from distcomp.models.assets import Assets
from distcomp.models.constraints import group_rows, limits_and_caps
from distcomp.problems.regions.mandate import Mandate

# Besides the objective, these arguments of `portfolio` make up a mandate.
ARGUMENTS = tuple(each.name for each in fields(Mandate) if each.name not in ("objective", "caps"))


def checked_mandate(
    assets: Assets, objective: str, confidence: float, given: dict[str, Any]
) -> Mandate | None:
    """None where nothing is stated. `given` has some of `ARGUMENTS`, with any benchmark checked."""
    given = dict.fromkeys(ARGUMENTS) | {"risk_free_rate": 0.0} | given

    def checked(name: str, check: Callable[[str, Any], Any]) -> Any:
        return None if given[name] is None else check(name, given[name])

    def by_asset(name: str, value: Any) -> Vector:
        return assets.vector(value, name)

    groups = group_rows(given["groups"], assets)
    limits, caps = limits_and_caps(given["constraints"], assets, groups, confidence)
    mandate = Mandate(
        objective=objective,
        constraints=limits,
        caps=caps,
        groups=groups,
        previous_weights=checked("previous_weights", lambda _, value: _holdings(value, assets)),
        transaction_costs=checked("transaction_costs", lambda _, value: _costs(value, assets)),
        max_turnover=checked("max_turnover", checks.non_negative),
        max_leverage=checked("max_leverage", checks.positive),
        max_tracking_error=checked("max_tracking_error", checks.positive),
        benchmark_weights=checked("benchmark_weights", by_asset),
        benchmark_returns=given["benchmark_returns"],
        min_return=checked("min_return", checks.finite),
        max_risk=checked("max_risk", checks.finite),
        risk_free_rate=checks.finite("risk_free_rate", given["risk_free_rate"]),
    )
    _check_trading(mandate)
    if assets.gone and mandate.previous_weights is None:
        raise InputError("sell needs previous_weights, which say how much is held")
    if (
        assets.gone
        and mandate.benchmark_weights is not None
        and mandate.benchmark_weights[-len(assets.gone) :].any()
    ):
        raise InputError(
            "benchmark_weights holds assets that have no returns, so its own are not known; pass "
            "them as benchmark_returns"
        )
    if mandate.risk_free_rate and objective != "max-ratio":
        raise InputError(
            f'only the objective "max-ratio" uses risk_free_rate, and "{objective}" would ignore it'
        )
    terms = (getattr(mandate, name) for name in (*ARGUMENTS, "caps") if name != "risk_free_rate")
    return mandate if objective not in PLAIN_OBJECTIVES or any(map(_is_stated, terms)) else None


def _is_stated(term: object) -> bool:
    return bool(term) if isinstance(term, tuple | dict) else term is not None


def _holdings(given: Any, assets: Assets) -> Vector:
    """Cash is left out: spending it is counted in the purchases."""
    if hasattr(given, "keys") and not hasattr(given, "columns"):
        cash = set(filter(assets.is_cash, given.keys()))
        given = (
            given.drop(list(cash))
            if hasattr(given, "drop")
            else {k: v for k, v in given.items() if k not in cash}
        )
        for name in given.keys():  # noqa: SIM118
            assets.holding(name, "previous_weights")
    return assets.vector(given, "previous_weights")


def _costs(given: Any, assets: Assets) -> Vector:
    if isinstance(given, Real):
        costs = np.full(len(assets), checks.finite("transaction_costs", given))
    else:
        costs = assets.vector(given, "transaction_costs")
    if costs.min() < 0:
        raise InputError(
            f"transaction_costs must be zero or more, not {costs.min():g} for "
            f"{assets.names[costs.argmin()]!r}: a reward for trading is not convex"
        )
    return costs


def _check_trading(mandate: Mandate) -> None:
    for name in ("max_turnover", "transaction_costs"):
        if getattr(mandate, name) is not None and mandate.previous_weights is None:
            raise InputError(f"{name} needs previous_weights, from which trades are measured")


def check_benchmark(mandate: Mandate, source: Source) -> None:
    places = {
        "benchmark_returns": mandate.benchmark_returns is not None,
        "benchmark_weights": mandate.benchmark_weights is not None,
        "the target of the returns": len(source.shapes) > 1,
    }
    stated = [place for place, used in places.items() if used]
    if len(stated) > 1:
        raise InputError(f"give one benchmark, not both {stated[0]} and {stated[1]}")
    if stated and mandate.max_tracking_error is None:
        raise InputError(
            f"a benchmark ({stated[0]}) would be ignored without max_tracking_error; "
            "add that, or leave it out"
        )
    if not stated and mandate.max_tracking_error is not None:
        raise InputError("max_tracking_error needs benchmark_returns or benchmark_weights")
