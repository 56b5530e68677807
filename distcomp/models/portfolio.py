"""Risk-averse portfolios."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from distcomp import regularizers
from distcomp.core import checks
from distcomp.core.arrays import Array, Indices
from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.data.given import from_table, has_named_columns, request_in
from distcomp.data.padded import padded
from distcomp.data.weights import decayed
from distcomp.models import benchmark, inputs
from distcomp.models.aims import OBJECTIVES, checked_aim
from distcomp.models.assets import Assets
from distcomp.models.bounds import DEFAULT_BOUNDS, sides
from distcomp.models.mandate import check_benchmark, checked_mandate
from distcomp.models.percentages import warn_of_percentages
from distcomp.models.portfolio_parts import Portfolio
from distcomp.problems.regions.mandate import Mandate
from distcomp.problems.risk.goal import Aim
from distcomp.problems.risk.problem import RiskProblem
from distcomp.risks.envelope import DEFAULT_CONFIDENCE
from distcomp.risks.terms import Risk


@checks.keywords
def portfolio(
    returns: Any,
    risk: str | Risk = "variance",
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
    groups: Any = None,
    constraints: Any = None,
    previous_weights: Any = None,
    max_turnover: float | None = None,
    transaction_costs: Any = None,
    max_leverage: float | None = None,
    benchmark_returns: Any = None,
    benchmark_weights: Any = None,
    max_tracking_error: float | None = None,
    min_return: float | None = None,
    max_risk: float | None = None,
    risk_free_rate: float = 0.0,
    sell: Any = None,
) -> RiskProblem:
    """The weights `x` with the least risk of the loss `-returns @ x`.

    `risk` is "variance", "deviation", "semivariance", "semideviation", "entropic", "cvar", "evar",
    "mad" or "worst", or a sum of such terms from `distcomp.risk`. "cvar" and "evar" are taken at
    `confidence`. The `objective` "utility" is the mean loss plus `risk_aversion` times the risk
    term, and "min-risk" is that term alone.
    "max-return" is the highest mean return, and "max-ratio" the highest mean return less
    `risk_free_rate` over the risk term, or over its root for the variances.

    The weights sum to `budget`. `bounds` is `(lower, upper)`, each None, a number, an array or a
    mapping from asset names, or such a pair for each asset, in a mapping by name or a list. For
    two assets, a list is always `(lowers, uppers)`. Assets that a mapping
    leaves out keep the default, `(0, None)`. None drops the budget or the bounds.

    `sample_weight` weighs the rows. With `half_life`, a row's weight also halves for every so many
    newer rows. A table's dates give the order; without dates, the last row is the newest.

    The other arguments state a mandate. Returns, costs and risks are in the units of `returns`, for
    one row's period. What is given by asset is an array, or a mapping or Series by name, in which
    assets left out are 0.

    Args:
        groups: names for sums of weights, such as `{"Tech": ["AAA", "BBB"]}`.
        constraints: text such as "Tech <= 30%" or "A >= 2 * B", SciPy `LinearConstraint`s, and caps
            such as `risk("cvar") <= 0.03` or "cvar(99%) <= 0.05".
        previous_weights: the holdings, by asset, from which trades are measured.
        max_turnover: a cap on `sum(abs(x - previous_weights))`.
        transaction_costs: the cost of trading a unit of weight; a number, or by asset.
        max_leverage: a cap on `sum(abs(x))`.
        benchmark_returns: one for each row, or the name of a column that is then no asset.
        benchmark_weights: the benchmark as a portfolio of the assets.
        max_tracking_error: a cap on the standard deviation of the return less the benchmark's.
        min_return: a floor on the mean return, before costs.
        max_risk: a cap on the risk term.
        sell: names of holdings to sell in full. One that `returns` lacks becomes a further asset,
            after the others, so that its sale counts in turnover and costs.
    """
    aim = checked_aim(risk, risk_aversion, confidence, objective, OBJECTIVES)
    if max_risk is not None and not aim.aversion:
        aim = Aim(aim.risk, objective="max-return")
    if aim.objective == "max-ratio" and (np.any(l1) or np.any(l2)):
        raise InputError(
            'the objective "max-ratio" with l1 or l2 is not convex; limit the weights with '
            "bounds or max_leverage instead"
        )
    if half_life is not None:
        half_life = checks.positive("half_life", half_life)
    source, ranks, benchmark_returns = _rows(returns, sample_weight, half_life, benchmark_returns)
    if half_life is not None:
        source = decayed(inputs.fixed(source, "half_life"), half_life, ranks)
    source, benchmark_returns = benchmark.separate(source, returns, benchmark_returns)
    sold = [] if sell is None else [sell] if isinstance(sell, str | Integral) else list(sell)
    assets = Assets.of(source).with_gone(sold)
    source = padded(inputs.fixed(source, "sell"), assets.names) if assets.gone else source
    limits = _closed(sides(bounds, assets), np.isin(assets.names, list(map(str, sold))))
    penalty = regularizers.elastic_net(l1, l2) + regularizers.box(*limits)
    start = np.zeros(len(assets))
    if budget is not None:
        penalty += regularizers.budget(budget)
        start += checks.finite("budget", budget) / len(assets)
    terms = {
        "groups": groups,
        "constraints": constraints,
        "previous_weights": previous_weights,
        "max_turnover": max_turnover,
        "transaction_costs": transaction_costs,
        "max_leverage": max_leverage,
        "benchmark_returns": benchmark_returns,
        "benchmark_weights": benchmark_weights,
        "max_tracking_error": max_tracking_error,
        "min_return": min_return,
        "max_risk": max_risk,
        "risk_free_rate": risk_free_rate,
    }
    mandate = checked_mandate(assets, aim.objective, confidence, terms)
    check_benchmark(mandate or Mandate(), source)
    model = Portfolio(source, aim, float(confidence), penalty.sized(len(assets)), start, mandate)
    warn_of_percentages(budget, *limits, mandate or Mandate())
    return RiskProblem(model.parts(None, presolve=False))


def _closed(limits: tuple[Any, Any], are_sold: Array) -> tuple[Any, Any]:
    if not are_sold.any():
        return limits
    if any(np.shape(side) not in ((), are_sold.shape) for side in limits):
        raise InputError(
            f"bounds must have an entry for each of {len(are_sold)} assets, sold or not"
        )
    return np.where(are_sold, 0.0, limits[0]), np.where(are_sold, 0.0, limits[1])


def _rows(
    returns: Any, weights: Any, half_life: float | None, tracked: Any
) -> tuple[Source, Indices | None, Any]:
    """With their places in time if `half_life` needs those, and what is left of the benchmark."""
    if isinstance(weights, str) and has_named_columns(returns):
        returns, weights = from_table(returns, weights=weights), None
    use, ranks = None if half_life is None else "half_life", None
    # The reader has already judged the frames that it gave.
    is_read = "summary" in getattr(returns, "attrs", ()) and set(map(str, returns.dtypes)) == {
        "float64"
    }
    request = None if is_read else request_in(returns, "returns")
    if request is not None or (is_read and use):
        from distcomp.models.tables import given as tables
    if request is None:
        ranks = tables.ranks_by_index(returns, use) if is_read and use else None
    else:
        if benchmark.names_a_column(tracked) and not request.stored.is_here and not request.labels:
            request, tracked = (
                replace(request, labels=(request.stored.find("benchmark", tracked),)),
                None,
            )
        returns, ranks = tables.returns_from(request, use, inputs.has_zero_weights(weights))
    return (
        inputs.weighted(as_source(returns), weights, ["returns", "benchmark_returns"]),
        ranks,
        tracked,
    )


def as_source(returns: Any) -> Source:
    if not isinstance(returns, Source):
        array = inputs.matrix(returns, "returns")
        return inputs.array_source({"returns": array}, inputs.column_names(returns))
    if [len(shape) for shape in returns.shapes] not in ([1], [1, 0]):
        raise InputError(
            "returns must be one table with a column for each asset, and no target but a benchmark"
        )
    return returns
