"""`RiskAversePortfolio` in skfolio's own tools."""

import inspect
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint
from skfolio import FailedPortfolio, RiskMeasure
from skfolio.exceptions import OptimizationError
from skfolio.model_selection import CombinatorialPurgedCV, WalkForward, cross_val_predict
from skfolio.optimization import EqualWeighted, MeanRisk, ObjectiveFunction
from skfolio.pre_selection import SelectKExtremes
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

import distcomp as dc
from distcomp.skfolio import RiskAversePortfolio
from tests.core.peers import returns

NAMES = list("ABCDEF")
X = pd.DataFrame(returns(400, 6) / 100, pd.bdate_range("2020-01-01", periods=400), NAMES) + 1e-3
WINDOWS = WalkForward(train_size=160, test_size=80)
LEAST_CVAR = {"risk": "cvar", "objective": "min-risk"}
IMPOSSIBLE = {"constraints": ["A >= 0.6", "B >= 0.6"]}


def test_it_takes_the_arguments_of_portfolio():
    ours = inspect.signature(RiskAversePortfolio).parameters
    _, *theirs = inspect.signature(dc.models.portfolio).parameters.values()
    assert [ours[each.name].default for each in theirs] == [each.default for each in theirs]
    stated = {name: object() for name in ours}
    assert RiskAversePortfolio(**stated).get_params() == stated


# MeanRisk also counts costs inside a CVaR, so there only the least risk is the same problem.
@pytest.mark.parametrize(
    ("risk", "objective", "theirs"),
    [
        ("cvar", "min-risk", (ObjectiveFunction.MINIMIZE_RISK, RiskMeasure.CVAR)),
        (
            "mad",
            "utility",
            (ObjectiveFunction.MAXIMIZE_UTILITY, RiskMeasure.MEAN_ABSOLUTE_DEVIATION),
        ),
        (
            "variance",
            "max-ratio",
            (ObjectiveFunction.MAXIMIZE_RATIO, RiskMeasure.STANDARD_DEVIATION),
        ),
    ],
)
def test_a_walk_forward_agrees_with_mean_risk(risk, objective, theirs):
    shared = {"transaction_costs": 1e-4, "risk_free_rate": 1e-4}
    ours = RiskAversePortfolio(
        risk, objective=objective, groups={"G": ["A", "B"]}, constraints="G >= 0.5", **shared
    )
    exact = dict.fromkeys(("tol_gap_abs", "tol_gap_rel"), 1e-11)
    peer = MeanRisk(*theirs, linear_constraints=["A + B >= 0.5"], solver_params=exact, **shared)
    found, expected = (cross_val_predict(each, X, cv=WINDOWS) for each in (ours, peer))
    assert_allclose([p.weights for p in found], [p.weights for p in expected], atol=1e-4)
    assert_allclose(found.returns, expected.returns, atol=1e-5)
    assert len(found.plot_cumulative_returns().data[0].y) == 240


RATES = np.linspace(1e-4, 6e-4, 6)
HOLDINGS = np.array([0.3, 0.0, 0.1, 0.2, 0.15, 0.25])
FORMS = {
    "number": lambda values, kept: float(values.mean()),
    "array": lambda values, kept: values[kept],
    "dict": lambda values, kept: dict(zip(NAMES, values, strict=True)),
}


def selecting(model):
    return Pipeline([("select", SelectKExtremes(k=4)), ("fund", model)]).set_output(
        transform="pandas"
    )


def side_by_side(ours, theirs):
    exact = dict.fromkeys(("tol_gap_abs", "tol_gap_rel"), 1e-11)
    peer = ObjectiveFunction.MAXIMIZE_RATIO, RiskMeasure.STANDARD_DEVIATION
    return (
        RiskAversePortfolio(objective="Max-Ratio", **ours),
        MeanRisk(*peer, solver_params=exact, **theirs),
    )


def assert_same_portfolio(found, expected):
    assert_allclose(found.weights, expected.weights, atol=1e-4)
    assert (found.total_cost, found.turnover) == pytest.approx(
        (expected.total_cost, expected.turnover), rel=1e-3
    )


@pytest.mark.parametrize("drops", [False, True])
@pytest.mark.parametrize("held", FORMS)
@pytest.mark.parametrize("costs", FORMS)
def test_costs_and_holdings_of_every_form_agree_with_mean_risk(costs, held, drops):
    kept = SelectKExtremes(k=4).fit(X).get_support() | (not drops)
    stated = {
        "transaction_costs": FORMS[costs](RATES, kept),
        "previous_weights": FORMS[held](HOLDINGS, kept),
    }
    ours, peer = (selecting(each) if drops else each for each in side_by_side(stated, stated))
    if (costs, held, drops) == ("array", "dict", True):
        # The array has no cost for the holdings that were dropped.
        for each in (ours, peer):
            with pytest.raises(ValueError, match=r"costs for .* assets are unavailable"):
                each.fit(X)
    else:
        peer.fit(X)
        if held == "number":
            # MeanRisk fits with a number, but predicts only with an array.
            (peer[-1] if drops else peer).previous_weights = np.full(kept.sum(), HOLDINGS.mean())
        assert_same_portfolio(ours.fit(X).predict(X), peer.predict(X))


@pytest.mark.parametrize("by_universe", [False, True])
def test_costs_after_pre_selection_agree_with_mean_risk_along_a_path(by_universe):
    named = {
        "transaction_costs": FORMS["dict"](RATES, None),
        "previous_weights": FORMS["dict"](HOLDINGS, None),
    }
    listed = {"transaction_costs": RATES, "previous_weights": HOLDINGS, "universe": NAMES}
    paths = (
        cross_val_predict(selecting(each), X, cv=WINDOWS)
        for each in side_by_side(listed if by_universe else named, named)
    )
    for found, expected in zip(*paths, strict=True):
        assert_same_portfolio(found, expected)


def test_arrays_of_bounds_and_constraints_follow_the_universe():
    kept = SelectKExtremes(k=4).fit(X).get_support()
    upper, last = np.linspace(0.25, 0.4, 6), np.flatnonzero(kept)[-1]
    floor = LinearConstraint(np.eye(6)[last], 0.3, 0.3)
    model = RiskAversePortfolio(bounds=(0, upper), constraints=floor, universe=NAMES)
    direct = dc.models.portfolio(X, bounds=(0, upper * kept), constraints=floor)
    assert_allclose(selecting(model).fit(X)[-1].weights_, dc.solve(direct).x[kept], atol=1e-7)


def test_a_half_life_follows_the_dates():
    model = RiskAversePortfolio(objective="min-risk", half_life=20)
    assert_allclose(clone(model).fit(X[::-1]).weights_, model.fit(X).weights_, atol=1e-8)


def test_turnover_is_limited_after_the_first_window():
    path = cross_val_predict(RiskAversePortfolio(**LEAST_CVAR, max_turnover=0.02), X, cv=WINDOWS)
    assert_allclose([each.turnover for each in path], [1, 0.02, 0.02], atol=1e-8)


def test_purged_cross_validation_and_a_grid_search():
    model = RiskAversePortfolio("semideviation", constraints="A >= 0.3")
    paths = cross_val_predict(model, X, cv=CombinatorialPurgedCV(3, 2, purged_size=2))
    assert len(paths) == 2
    assert min(each.weights[0] for path in paths for each in path) >= 0.3 - 1e-8
    search = GridSearchCV(model, {"risk_aversion": [0.01, 5]}, cv=WINDOWS, error_score="raise")
    search.fit(X)
    assert len(set(search.cv_results_["mean_test_score"])) == 2
    direct = dc.models.portfolio(X, "semideviation", constraints="A >= 0.3", **search.best_params_)
    assert_allclose(search.best_estimator_.weights_, dc.solve(direct).x, atol=1e-9)


def test_a_series_goes_by_name_in_the_fit_and_in_the_prediction():
    held, costs = pd.Series({"F": 0.9, "A": 0.1}), pd.Series(np.arange(6) * 1e-5, NAMES[::-1])
    model = clone(RiskAversePortfolio(previous_weights=held, transaction_costs=costs)).fit(X)
    trades = pd.Series(model.weights_, NAMES).sub(held, fill_value=0).abs()
    assert model.predict(X).total_cost == pytest.approx((trades * costs).sum())
    assert model.result_.report["transaction_costs"] == pytest.approx((trades * costs).sum())


def test_a_benchmark_is_y_a_longer_series_or_a_column():
    index, window = X.mean(axis=1), X[100:300]
    model = RiskAversePortfolio(objective="max-return", max_tracking_error=1e-3)
    expected = clone(model).fit(window, index[100:300]).weights_
    assert (window @ expected - index).std(ddof=0) == pytest.approx(1e-3, abs=1e-8)
    assert_allclose(model.set_params(benchmark_returns=index).fit(window).weights_, expected)
    model.set_params(benchmark_returns="I").fit(window.assign(I=index))
    assert_allclose(model.weights_, [*expected, 0], atol=1e-7)


def test_selling_a_dropped_asset_counts_as_turnover():
    model = RiskAversePortfolio(previous_weights={"A": 0.9, "gone": 0.1}, max_turnover=0.25)
    assert model.fit(X).predict(X).turnover == pytest.approx(0.25, abs=1e-8)


def test_pre_selection_needs_the_universe_to_tell_a_dropped_asset_from_a_typo():
    def pipeline(**more):
        limits = {"groups": {"All": NAMES}, "constraints": "All >= 1", "transaction_costs": 1e-5}
        model = RiskAversePortfolio(bounds=dict.fromkeys(NAMES, (0.2, 0.4)), **limits | more)
        steps = Pipeline([("select", SelectKExtremes(k=3)), ("fund", model)])
        return steps.set_output(transform="pandas")

    for each in cross_val_predict(pipeline(universe=NAMES), X, cv=WINDOWS):
        assert (len(each.weights), each.weights.sum()) == (3, pytest.approx(1))
        assert 0.2 <= each.weights.min() <= each.weights.max() <= 0.4
    with pytest.raises(dc.InputError, match="list them all as universe"):
        pipeline().fit(X)
    with pytest.raises(dc.InputError, match="did you mean 'All'"):
        pipeline(universe=NAMES, constraints="Al <= 1").fit(X)


def test_failure_follows_skfolios_rules():
    with pytest.raises(OptimizationError, match=r"infeasible.*A >= 0\.6"):
        RiskAversePortfolio(**IMPOSSIBLE).fit(X)
    with pytest.raises(OptimizationError, match="max_passes"):
        RiskAversePortfolio("semideviation", max_passes=1).fit(X)
    rescued = RiskAversePortfolio(**IMPOSSIBLE, fallback=EqualWeighted()).fit(X)
    assert_allclose(rescued.weights_, 1 / 6)
    with pytest.warns(UserWarning, match="infeasible"):
        failed = RiskAversePortfolio(**IMPOSSIBLE, raise_on_failure=False).fit(X)
    assert isinstance(failed.predict(X), FailedPortfolio)


def test_without_skfolio_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "skfolio.exceptions", None)
    with pytest.raises(ImportError, match=r"pip install 'distcomp\[skfolio\]'"):
        runpy.run_path(inspect.getfile(RiskAversePortfolio))


def test_the_example_keeps_its_mandate():
    made = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "walk_forward.py"))
    first, *later = made["backtest"]
    assert later and max(each.turnover for each in later) <= 0.2 + 1e-8
    for each in (first, *later):
        assert sum(each.weights_dict[name] for name in ("AAPL", "AMD", "MSFT")) >= 0.1 - 1e-8
    assert made["backtest"].cvar < made["equal"].cvar
