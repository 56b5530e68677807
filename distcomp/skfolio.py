"""The portfolio model as a skfolio optimiser."""

import warnings
from typing import Any, Self

import numpy as np
import pandas as pd

from distcomp import models
from distcomp.core import checks
from distcomp.core.errors import ConvergenceWarning, InputError
from distcomp.driver.solve import solve
from distcomp.models import benchmark, bounds, inputs, mandate
from distcomp.models.assets import Assets, UnknownNameError
from distcomp.problems.problem import Problem
from distcomp.risks.envelope import DEFAULT_CONFIDENCE

try:
    from skfolio.exceptions import OptimizationError
    from skfolio.optimization import BaseOptimization
    from sklearn.utils.validation import validate_data
except ImportError as error:
    raise ImportError(
        "distcomp.skfolio needs skfolio 1.12 or later: pip install 'distcomp[skfolio]'"
    ) from error

__all__ = ["RiskAversePortfolio"]

_PLAIN = ("risk", "risk_aversion", "l1", "l2", "budget", "bounds", "half_life", "confidence")
_DROPPED = "If an earlier step of a pipeline drops assets, list them all as universe"


class RiskAversePortfolio(BaseOptimization):  # type: ignore[misc]
    """`distcomp.models.portfolio` for skfolio's backtests, searches and pipelines.

    The arguments up to `risk_free_rate` are that function's, and `workers`, `tol` and `max_passes`
    are those of `distcomp.solve`. `result_` is the last solve's result. A solve that does not
    converge raises skfolio's `OptimizationError`, subject to `fallback` and `raise_on_failure`.

    Without `previous_weights` the portfolio is built from cash: costs apply, and `max_turnover`
    does not. A Series of `benchmark_returns` or `sample_weight` may span the whole backtest, and
    `y` is the benchmark where no other is given.

    `universe` names all assets, where a pipeline's earlier step or a split may drop some from `X`.
    Those are held at 0, and arrays by asset then follow `universe`.
    """

    def __init__(
        self,
        risk: str = "variance",
        risk_aversion: float = 1.0,
        l1: float = 0.0,
        l2: float = 0.0,
        budget: float | None = 1.0,
        bounds: Any = bounds.DEFAULT_BOUNDS,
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
        universe: Any = None,
        workers: int = 0,
        tol: float = 1e-9,
        max_passes: float | None = None,
        portfolio_params: dict[str, Any] | None = None,
        fallback: Any = None,
        raise_on_failure: bool = True,
    ) -> None:
        super().__init__(portfolio_params, fallback, previous_weights, raise_on_failure)
        self.risk, self.risk_aversion, self.l1, self.l2 = risk, risk_aversion, l1, l2
        self.budget, self.bounds = budget, bounds
        self.sample_weight, self.half_life = sample_weight, half_life
        self.confidence, self.objective = confidence, objective
        self.groups, self.constraints, self.max_leverage = groups, constraints, max_leverage
        self.max_turnover, self.transaction_costs = max_turnover, transaction_costs
        self.benchmark_returns, self.benchmark_weights = benchmark_returns, benchmark_weights
        self.max_tracking_error, self.min_return = max_tracking_error, min_return
        self.max_risk, self.risk_free_rate, self.universe = max_risk, risk_free_rate, universe
        self.workers, self.tol, self.max_passes = workers, tol, max_passes

    def __setattr__(self, name: str, value: Any) -> None:
        # skfolio reads these two for its portfolios, and would take a Series by position.
        by_name = hasattr(value, "keys") and not isinstance(value, dict)
        if by_name and name in ("previous_weights", "transaction_costs"):
            if len(set(value.keys())) < len(value):
                raise InputError(f"{name} names an asset more than once")
            value = dict(value.items())
        super().__setattr__(name, value)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        self.__dict__.pop("result_", None)
        validate_data(self, X, skip_check_array=True)
        returns = inputs.matrix(X, "X")
        columns = inputs.column_names(X) or tuple(map(str, range(returns.shape[1])))
        arguments = self._arguments(X, y, sample_weight)
        try:
            problem = self._problem(returns, columns, arguments)
        except UnknownNameError as error:
            if self.universe is not None:
                raise
            raise InputError(f"{error}. {_DROPPED}") from None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            result = solve(problem, tol=self.tol, max_passes=self.max_passes, workers=self.workers)
        self.result_ = result
        if not result.converged:
            raise OptimizationError(f"{result.status}: {result.message}")
        # A benchmark's column is no asset, and gets no weight.
        weights = result.weights
        self.weights_ = np.array([weights.get(name, 0.0) for name in columns])
        return self

    def _arguments(self, X: Any, y: Any, sample_weight: Any) -> dict[str, Any]:
        names = (*_PLAIN, "objective", *mandate.ARGUMENTS)
        arguments = {name: getattr(self, name) for name in names}
        if sample_weight is not None and self.sample_weight is not None:
            raise InputError("give sample_weight to the estimator or to fit, not to both")
        if sample_weight is None:
            sample_weight = _for_rows(X, self.sample_weight, "sample_weight")
        arguments["sample_weight"] = sample_weight
        tracked = self.benchmark_returns
        if tracked is None and self.benchmark_weights is None and self.max_tracking_error:
            tracked = y
        arguments["benchmark_returns"] = _for_rows(X, tracked, "benchmark_returns")
        if self.objective != "max-ratio":
            # It still counts in the ratios of the predicted portfolios.
            arguments["risk_free_rate"] = 0.0
        if self.previous_weights is None:
            if arguments.pop("max_turnover") is not None:
                checks.non_negative("max_turnover", self.max_turnover)
            if self.transaction_costs is not None:
                arguments["previous_weights"] = {}
        return arguments

    def _problem(
        self, returns: Any, columns: tuple[str, ...], arguments: dict[str, Any]
    ) -> Problem:
        """Assets that `X` lacks get returns and bounds of 0, so selling them counts as a trade."""
        tracked = arguments["benchmark_returns"]
        index = [str(tracked)] if benchmark.names_a_column(tracked) else []
        names = self._universe(columns, index)
        if names != columns:
            assets = Assets([name for name in names if name not in index])
            gone = ~np.isin(assets.names, columns)
            arguments = arguments | {"bounds": _closed(self.bounds, assets, gone)}
            if self.benchmark_weights is not None:
                _refuse_dropped(assets.vector(self.benchmark_weights, "benchmark_weights"), gone)
            wide = np.zeros((len(returns), len(names)))
            wide[:, [names.index(name) for name in columns]] = returns
            returns = wide
        return models.portfolio(inputs.array_source({"X": returns}, names), **arguments)

    def _universe(self, columns: tuple[str, ...], index: list[str]) -> tuple[str, ...]:
        if len(set(columns)) < len(columns):
            raise InputError("the columns of X must have distinct names")
        if self.universe is None:
            held = self.previous_weights if isinstance(self.previous_weights, dict) else {}
            return tuple(dict.fromkeys([*columns, *(str(name) for name in held if held[name])]))
        listed = Assets(list(dict.fromkeys(map(str, self.universe))))
        for name in set(columns) - set(index):
            listed.position(name, "X has a column that is not in universe")
        return tuple(dict.fromkeys([*listed.names, *columns]))


def _for_rows(X: Any, given: Any, argument: str) -> Any:
    """The entries of a longer Series for the rows of this window."""
    if not (isinstance(X, pd.DataFrame) and isinstance(given, pd.Series | pd.DataFrame)):
        return given
    if given.index.equals(X.index):
        return given
    if given.index.has_duplicates:
        raise InputError(f"the index of {argument} repeats a label")
    positions = given.index.get_indexer(X.index)
    if (positions < 0).any():
        raise InputError(f"{argument} has no entry for {X.index[int(positions.argmin())]}")
    return given.iloc[positions]


def _closed(given: Any, assets: Assets, gone: Any) -> tuple[Any, ...]:
    sides = bounds.sides(given, assets)
    if any(np.shape(side) not in ((), gone.shape) for side in sides):
        raise InputError(f"bounds must have an entry for each of {len(assets)} assets. {_DROPPED}")
    return tuple(np.where(gone, 0.0, side) for side in sides)


def _refuse_dropped(benchmark_weights: Any, gone: Any) -> None:
    if benchmark_weights[gone].any():
        raise InputError(
            "benchmark_weights holds assets that X lacks, so its returns are not known; "
            "pass them as y or benchmark_returns"
        )
