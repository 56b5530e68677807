"""Risk-averse portfolios."""

from typing import Any

import numpy as np

from distcomp import regularizers
from distcomp.core import checks
from distcomp.core.errors import InputError, unknown_name
from distcomp.core.source import Source
from distcomp.data.weights import decayed
from distcomp.losses.linear import LinearLoss
from distcomp.losses.negated import Negated
from distcomp.models import inputs
from distcomp.objectives.portfolio import EnvelopePortfolio, Portfolio
from distcomp.objectives.problem import Problem
from distcomp.risks import ENVELOPE_RISKS, risk_named
from distcomp.risks.envelope import DEFAULT_CONFIDENCE
from distcomp.risks.measure import RiskMeasure

DEFAULT_BOUNDS = (0.0, None)


@checks.keywords
def portfolio(
    returns: Any,
    risk: str = "variance",
    risk_aversion: float = 1.0,
    l1: float = 0.0,
    l2: float = 0.0,
    budget: float | None = 1.0,
    bounds: Any = DEFAULT_BOUNDS,
    *,
    sample_weight: Any = None,
    half_life: float | None = None,
    confidence: float = DEFAULT_CONFIDENCE,
    objective: str = "utility",
) -> Problem:
    """The weights `x` with the least risk of the loss `-returns @ x`.

    `risk` is "variance", "deviation", "semivariance", "semideviation", "entropic", "cvar", "evar",
    "mad" or "worst". "cvar" and "evar" are taken at `confidence`. The `objective` "utility" is the
    mean loss plus `risk_aversion` times the risk term, and "min-risk" is that term alone.

    The weights sum to `budget`. `bounds` is `(lower, upper)`, each None, a number, an array or a
    mapping from asset names, or a mapping from asset names to such pairs. Assets that a mapping
    leaves out keep the default, `(0, None)`. None drops the budget or the bounds.

    `sample_weight` weighs the rows. With `half_life`, a row's weight also halves for every so many
    rows that follow it: the newest row must be the last.
    """
    measure = risk_named(risk, risk_aversion, confidence, objective)
    source = inputs.weighted(as_source(returns), sample_weight, ["returns"])
    if half_life is not None:
        source = decayed(inputs.fixed(source, "half_life"), checks.positive("half_life", half_life))
    names, assets = source.columns, source.shapes[0][0]
    penalty = regularizers.elastic_net(l1, l2) + regularizers.box(*_sides(bounds, names, assets))
    start = np.zeros(assets)
    if budget is not None:
        penalty += regularizers.budget(budget)
        start += checks.finite("budget", budget) / assets
    linear = LinearLoss(Negated())
    if not isinstance(measure, RiskMeasure):
        return EnvelopePortfolio(source, linear, measure, penalty, names, start)
    problem = Portfolio(source, linear, measure, penalty, names, start)
    if risk in ENVELOPE_RISKS or confidence != DEFAULT_CONFIDENCE:
        problem.confidence = float(confidence)
    return problem


def as_source(returns: Any) -> Source:
    if not isinstance(returns, Source):
        array = inputs.matrix(returns, "returns")
        return inputs.array_source({"returns": array}, inputs.column_names(returns))
    if [len(shape) for shape in returns.shapes] != [1]:
        raise InputError("returns must be one table with a column for each asset and no target")
    return returns


def _sides(bounds: Any, names: tuple[str, ...] | None, assets: int) -> list[Any]:
    if bounds is None:
        bounds = (None, None)
    if hasattr(bounds, "keys"):
        pairs = {name: _pair(pair) for name, pair in bounds.items()}
        bounds = [{name: pair[side] for name, pair in pairs.items()} for side in (0, 1)]
    lower, upper = _pair(bounds)
    return [_side(lower, -np.inf, 0.0, names, assets), _side(upper, np.inf, np.inf, names, assets)]


def _pair(given: Any) -> tuple[Any, Any]:
    try:
        lower, upper = given
    except (TypeError, ValueError):
        raise InputError(f"bounds must be a pair (lower, upper), not {given!r}") from None
    return lower, upper


def _side(
    given: Any, unbounded: float, default: float, names: tuple[str, ...] | None, assets: int
) -> Any:
    if hasattr(given, "keys"):
        known = names or tuple(map(str, range(assets)))
        by_name = {str(name): value for name, value in given.items()}
        for name in by_name.keys() - set(known):
            raise unknown_name("asset", name, known)
        given = [by_name.get(name, default) for name in known]
    if isinstance(given, list | tuple):
        return [unbounded if each is None else each for each in given]
    return unbounded if given is None else given
