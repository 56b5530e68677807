"""Risk-averse portfolios."""

from copy import copy
from typing import Any

import numpy as np

from distcomp import regularizers
from distcomp.core import checks
from distcomp.core.arrays import is_sparse
from distcomp.core.errors import InputError, warn_of_data
from distcomp.core.source import Source
from distcomp.data import doubts
from distcomp.data.given import from_table, has_named_columns, is_table
from distcomp.data.implausible import impossible_returns
from distcomp.data.shards import TableSource
from distcomp.data.source import ArraySource
from distcomp.data.weights import decayed
from distcomp.models import benchmark, inputs
from distcomp.models.aims import OBJECTIVES, checked_aim
from distcomp.models.assets import Assets
from distcomp.models.bounds import DEFAULT_BOUNDS, sides
from distcomp.models.mandate import check_benchmark, checked_mandate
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
    rows that follow it: the newest row must be the last.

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
    """
    aim = checked_aim(risk, risk_aversion, confidence, objective, OBJECTIVES)
    if max_risk is not None and not aim.aversion:
        aim = Aim(aim.risk, objective="max-return")
    if aim.objective == "max-ratio" and (np.any(l1) or np.any(l2)):
        raise InputError(
            'the objective "max-ratio" with l1 or l2 is not convex; limit the weights with '
            "bounds or max_leverage instead"
        )
    if isinstance(sample_weight, str) and has_named_columns(returns):
        source, sample_weight = from_table(returns, weights=sample_weight), None
    else:
        source = as_source(returns)
    source = inputs.weighted(source, sample_weight, ["returns", "benchmark_returns"])
    if isinstance(source, TableSource) and source.holds_returns is None:
        source = copy(source)
        source.holds_returns = True
    if half_life is not None:
        source = decayed(inputs.fixed(source, "half_life"), checks.positive("half_life", half_life))
    source, benchmark_returns = benchmark.separate(source, returns, benchmark_returns)
    assets = Assets.of(source)
    if isinstance(source, ArraySource) and has_named_columns(returns):
        _warn_unless_returns(source, assets, getattr(returns, "attrs", {}))
    penalty = regularizers.elastic_net(l1, l2) + regularizers.box(*sides(bounds, assets))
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
    return RiskProblem(model.parts(None, presolve=False))


def as_source(returns: Any) -> Source:
    returns = from_table(returns) if is_table(returns) else returns
    if not isinstance(returns, Source):
        array = inputs.matrix(returns, "returns")
        return inputs.array_source({"returns": array}, inputs.column_names(returns))
    if [len(shape) for shape in returns.shapes] not in ([1], [1, 0]):
        raise InputError(
            "returns must be one table with a column for each asset, and no target but a benchmark"
        )
    return returns


def _warn_unless_returns(source: ArraySource, assets: Assets, attributes: Any) -> None:
    """For frames. An array may be scenarios of anything, and a large one would take a pass."""
    values, names = source.arrays[0], assets.names
    # The reader has looked at these.
    if "summary" in attributes or is_sparse(values):
        return
    found = doubts.of_prices(values, names)
    if doubts.is_covariance(values):
        found.append("the returns look like a covariance matrix, but rows of returns are needed")
    is_small = source.n_rows * source.row_bytes <= inputs.EAGER_CHECK_BYTES
    if not found and is_small and source.weights is None and (odd := impossible_returns(values)):
        found.append(odd.described(values, names))
    for each in found:
        warn_of_data(each)
