"""Risk-averse portfolios."""

import math
from typing import Any

import numpy as np

from distcomp import checks, regularizers
from distcomp.arrays import Vector
from distcomp.data.source import Source
from distcomp.errors import InputError, unknown_name
from distcomp.kernels.linear import LinearLoss
from distcomp.kernels.losses import NEGATED
from distcomp.models import inputs
from distcomp.models.measures import Deviation, Entropic, Semideviation, Variance, measure_named
from distcomp.models.risk import RiskProblem
from distcomp.problem import Problem, Snapshot
from distcomp.regularizers import Separable
from distcomp.tasks import Reducer

DEFAULT_BOUNDS = (0.0, None)
RISKLESS = (
    "These weights gain in every row, so the objective falls without limit as they grow. Add "
    "bounds, a budget or an l2 penalty, or remove the riskless gain."
)


class Portfolio(RiskProblem):
    array_names = ("returns",)

    def no_minimum(self, at: Snapshot) -> str | None:
        if not isinstance(self.measure, Entropic):
            return None
        # No loss exceeds the entropic risk by more than this, so every row gains.
        riskless = at.objective < -math.log(self.source.n_rows) / self.measure.aversion
        sets = self.regularizer
        assert isinstance(sets, Separable)
        walls = np.where(at.x > 0, sets.upper, sets.lower)[at.x != 0]
        scalable = not sets.budget and not sets.has_l2 and np.isinf(walls).all()
        return RISKLESS if riskless and scalable else None

    def mean_and_deviation(self, reader: Reducer, x: Vector) -> tuple[float, float]:
        """The mean return, and its deviation, or its semideviation where that is the risk."""
        moments = self.moments(reader, Variance(0.0), x)
        if isinstance(self.measure, Semideviation):
            moments = self.moments(reader, self.measure, x, moments.mean)
        return -moments.mean, math.sqrt(moments.spread)

    def fitting_aversions(self, reader: Reducer, count: int) -> list[float]:
        """Risk aversions that reach from about the least risk to about the highest return."""
        equal = self.moments(reader, Variance(0.0), np.full(self.dimension, 1 / self.dimension))
        reward = np.ptp(equal.mean_gradient) or abs(equal.mean)
        risk = math.sqrt(equal.spread) if isinstance(self.measure, Deviation) else equal.spread
        unit = reward / risk if reward > 0 and risk > 0 else 1.0
        return [float(f"{each:.3g}") for each in unit * np.geomspace(10, 0.02, count)]


@checks.keywords
def portfolio(
    returns: Any,
    risk: str = "variance",
    risk_aversion: float = 1.0,
    l1: float = 0.0,
    l2: float = 0.0,
    budget: float | None = 1.0,
    bounds: Any = DEFAULT_BOUNDS,
) -> Problem:
    """The weights `x` with the least risk of the loss `-returns @ x`.

    `risk` is "variance", "deviation", "semideviation" or "entropic". The weights sum to `budget`.
    `bounds` is `(lower, upper)`, each None, a number, an array or a mapping from asset names, or
    a mapping from asset names to such pairs. Assets that a mapping leaves out keep the default,
    `(0, None)`. None drops the budget or the bounds.
    """
    measure = measure_named(risk, risk_aversion)
    source = as_source(returns)
    names, assets = source.columns, source.shapes[0][0]
    penalty = regularizers.elastic_net(l1, l2) + regularizers.box(*_sides(bounds, names, assets))
    start = np.zeros(assets)
    if budget is not None:
        penalty += regularizers.budget(budget)
        start += checks.finite("budget", budget) / assets
    return Portfolio(source, LinearLoss(NEGATED), measure, penalty, names, start)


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
