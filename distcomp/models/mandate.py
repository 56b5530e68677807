"""Check that a mandate's arguments are valid, and that they fit each other and the objective."""

from collections.abc import Callable
from dataclasses import fields
from numbers import Real
from typing import Any

import numpy as np

from distcomp.core import checks
from distcomp.core.arrays import Vector
from distcomp.core.errors import InputError, unknown_name
from distcomp.core.source import Source
from distcomp.models import inputs
from distcomp.models.assets import Assets
from distcomp.models.constraints import group_rows, linear_limits
from distcomp.problems.risk.mandate.terms import Mandate
from distcomp.risks import OBJECTIVES as PLAIN_OBJECTIVES
from distcomp.risks import RISKS, risk_named
from distcomp.risks.envelope import EnvelopeRisk
from distcomp.risks.measure import RiskMeasure

OBJECTIVES = (*PLAIN_OBJECTIVES, "max-return", "max-ratio")
# Besides the objective, these arguments of `portfolio` make up a mandate.
ARGUMENTS = tuple(each.name for each in fields(Mandate) if each.name != "objective")


def objective_and_measure(
    objective: object, risk: str, risk_aversion: float, confidence: float, capped: bool
) -> tuple[str, RiskMeasure | EnvelopeRisk]:
    """`capped` says whether there is a `max_risk`."""
    if not isinstance(objective, str) or objective not in OBJECTIVES:
        raise unknown_name("objective", objective, OBJECTIVES)
    plain = objective if objective in PLAIN_OBJECTIVES else "utility"
    measure = risk_named(risk, risk_aversion, confidence, plain)
    if objective != plain and risk_aversion != 1:
        raise InputError(
            f'objective "{objective}" would ignore risk_aversion={risk_aversion:g}; '
            "leave one of them out"
        )
    if (capped or objective == "max-ratio") and risk in RISKS and not RISKS[risk].has_term:
        raise InputError(
            f"{'max_risk' if capped else 'the objective max-ratio'} does not apply to {risk} "
            'risk, which has no risk term apart from the mean. Use the risk "evar"'
        )
    if capped and not risk_aversion:
        # The cap needs the real risk, which no aversion would turn into the mean.
        return "max-return", risk_named(risk, 1.0, confidence)
    return objective, measure


def checked_mandate(
    source: Source, objective: str, penalised: bool, given: dict[str, Any]
) -> Mandate | None:
    """None for a plain portfolio. `given` has each of `ARGUMENTS`, with the benchmark checked."""
    assets = Assets.of(source)

    def checked(name: str, check: Callable[[str, Any], Any]) -> Any:
        return None if given[name] is None else check(name, given[name])

    def by_asset(name: str, value: Any) -> Vector:
        return assets.vector(value, name)

    groups = group_rows(given["groups"], assets)
    mandate = Mandate(
        objective=objective,
        constraints=linear_limits(given["constraints"], assets, groups),
        groups=groups,
        previous_weights=checked("previous_weights", by_asset),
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
    _check_objective(mandate, penalised)
    _check_trading(mandate)
    _check_benchmark(mandate, source)
    terms = (getattr(mandate, name) for name in ARGUMENTS if name != "risk_free_rate")
    if objective in PLAIN_OBJECTIVES and not any(map(_is_stated, terms)):
        return None
    inputs.fixed(source, "a mandate")
    return mandate


def _is_stated(term: object) -> bool:
    return bool(term) if isinstance(term, tuple | dict) else term is not None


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


def _check_objective(mandate: Mandate, penalised: bool) -> None:
    if mandate.risk_free_rate and mandate.objective != "max-ratio":
        raise InputError(
            f'only the objective "max-ratio" uses risk_free_rate, and "{mandate.objective}" '
            "would ignore it"
        )
    if penalised and mandate.objective == "max-ratio":
        raise InputError(
            'the objective "max-ratio" with l1 or l2 is not convex; limit the weights with '
            "bounds or max_leverage instead"
        )


def _check_trading(mandate: Mandate) -> None:
    for name in ("max_turnover", "transaction_costs"):
        if getattr(mandate, name) is not None and mandate.previous_weights is None:
            raise InputError(f"{name} needs previous_weights, from which trades are measured")


def _check_benchmark(mandate: Mandate, source: Source) -> None:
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
