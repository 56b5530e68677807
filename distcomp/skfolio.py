"""The portfolio model as a skfolio optimiser."""

import warnings
from collections.abc import Sequence
from copy import copy
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from distcomp import models
from distcomp.core import checks
from distcomp.core.aliases import found_among
from distcomp.core.errors import ConvergenceWarning, InputError
from distcomp.core.source import Source
from distcomp.data.columns import several
from distcomp.data.weights import decayed
from distcomp.driver.solve import solve
from distcomp.models import benchmark, bounds, inputs, mandate
from distcomp.models.assets import Assets, UnknownNameError
from distcomp.models.tables.given import ranks_by_index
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
_BY_ASSET = ("previous_weights", "transaction_costs", "benchmark_weights")
_DROPPED = "If an earlier step of a pipeline drops assets, list them all as universe"


class RiskAversePortfolio(BaseOptimization):  # type: ignore[misc]
    """`distcomp.models.portfolio` for skfolio's backtests, searches and pipelines.

    The arguments up to `sell` are that function's, and `workers`, `tol` and `max_passes`
    are those of `distcomp.solve`. `result_` is the last solve's result. A solve that does not
    converge raises skfolio's `OptimizationError`, subject to `fallback` and `raise_on_failure`.

    Without `previous_weights` the portfolio is built from cash: costs apply, and `max_turnover`
    does not. A Series of `benchmark_returns` or `sample_weight` may span the whole backtest, and
    `y` is the benchmark where no other is given.

    `universe` names all assets, where a pipeline's earlier step or a split may drop some from `X`.
    Those are held at 0, and arrays by asset then follow `universe`. As in `MeanRisk`, previous
    weights and costs may also be one number, or an array for the columns of `X`.
    """

    # For an estimator that was pickled before it had this argument.
    sell = None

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
        sell: Any = None,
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
        self.sell = sell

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
        source: Source = inputs.array_source({"X": returns}, columns)
        if self.half_life is not None and isinstance(X, pd.DataFrame):
            source = inputs.weighted(source, arguments.pop("sample_weight"), ["X"])
            half_life = checks.positive("half_life", arguments.pop("half_life"))
            source = decayed(source, half_life, ranks_by_index(X, "half_life"))
        try:
            problem = self._problem(source, columns, arguments)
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
        if found_among(self.objective, ["max-ratio"]) is None:
            # It still counts in the ratios of the predicted portfolios.
            arguments["risk_free_rate"] = 0.0
        if self.previous_weights is None:
            if arguments.pop("max_turnover") is not None:
                checks.non_negative("max_turnover", self.max_turnover)
            if self.transaction_costs is not None:
                arguments["previous_weights"] = {}
        return arguments

    def _problem(
        self, source: Source, columns: tuple[str, ...], arguments: dict[str, Any]
    ) -> Problem:
        """Assets that `X` lacks are sold, which counts as a trade."""
        if len(set(columns)) < len(columns):
            raise InputError("the columns of X must have distinct names")
        tracked = arguments["benchmark_returns"]
        own = [k for k in columns if not (benchmark.names_a_column(tracked) and k == str(tracked))]
        given = {name: self._by_name(arguments[name], columns, own) for name in _BY_ASSET}
        held, costs = given["previous_weights"], given["transaction_costs"]
        if isinstance(held, Real):
            given["previous_weights"] = held = dict.fromkeys(own, held)
        if self.universe is None:
            names = [*own, *map(str, held if isinstance(held, dict) else ())]
            if isinstance(costs, dict):
                # As in MeanRisk, costs may be listed for assets that an earlier step has dropped.
                given["transaction_costs"] = {k: c for k, c in costs.items() if _is_meant(k, names)}
        else:
            names = self._universe(own)
            given |= _in_own_order(arguments, Assets(names), Assets(own).with_gone(names))
        sold = [*Assets(own).with_gone(names).gone, *several(self.sell, names)]
        if np.shape(self.transaction_costs) == (len(own),) and isinstance(held, dict):
            for name in (k for k in held if held[k] and str(k) not in own):
                raise InputError(
                    f"costs for dropped assets are unavailable, as for {name!r}, in an array "
                    "for the columns of X; give one number, or a dictionary"
                )
        if sold and held is None:
            given["previous_weights"] = {}
        return models.portfolio(source, **arguments | given, sell=sold)

    def _universe(self, own: Sequence[str]) -> list[str]:
        listed = Assets(list(dict.fromkeys(map(str, self.universe))))
        for name in own:
            listed.position(name, "X has a column that is not in universe")
        return list(listed.names)

    def _by_name(self, given: Any, *layouts: Sequence[Any]) -> Any:
        """An array follows `universe` if it is as long, and otherwise the columns of `X`."""
        if isinstance(given, dict) or np.ndim(given) != 1 or hasattr(given, "keys"):
            return given
        whole = () if self.universe is None else dict.fromkeys(map(str, self.universe))
        for names in (whole, *layouts):
            if len(names) == len(given):
                return {k: v for k, v in zip(names, given, strict=True) if v or k in layouts[-1]}
        return given

    def _clean_input(self, value: Any, *args: Any, **kwargs: Any) -> Any:
        """skfolio's fallback to the previous weights reads them through this."""
        if self.universe is not None and hasattr(self, "feature_names_in_"):
            value = self._by_name(value, self.feature_names_in_)
        return super()._clean_input(value, *args, **kwargs)

    def predict(self, X: Any) -> Any:
        """skfolio's `Portfolio` knows no `universe`, and takes no number for the holdings."""
        named = copy(self)
        if isinstance(self.previous_weights, Real) and hasattr(self, "n_features_in_"):
            named.previous_weights = np.full(self.n_features_in_, self.previous_weights)
        if self.universe is not None and hasattr(self, "feature_names_in_"):
            for name in ("previous_weights", "transaction_costs"):
                setattr(named, name, self._by_name(getattr(named, name), self.feature_names_in_))
        return BaseOptimization.predict(named, X)


def _is_meant(name: object, names: list[str]) -> bool:
    """A name that differs from an asset's only in case or spacing is kept, to be refused."""
    return str(name).strip().casefold() in {each.casefold() for each in names}


def _in_own_order(arguments: dict[str, Any], listed: Assets, own: Assets) -> dict[str, Any]:
    """Bounds and SciPy's constraints follow `universe`, but the model has dropped assets last."""
    order = [listed.positions[name] for name in own.names]
    sides = bounds.sides(arguments["bounds"], listed)
    if any(np.shape(side) not in ((), (len(listed),)) for side in sides):
        raise InputError(f"bounds must have an entry for each of {len(listed)} assets")
    given = arguments["constraints"]
    limits = [
        copy(k) for k in (given if isinstance(given, list | tuple) else [given]) if k is not None
    ]
    for each in limits:
        if np.shape(getattr(each, "A", ()))[-1] == len(listed):
            each.A = each.A[..., order]
    pairs = [np.broadcast_to(side, len(listed))[order] for side in sides]
    return {
        "bounds": dict(zip(own.names, zip(*pairs, strict=True), strict=True)),
        "constraints": limits or None,
    }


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
