"""Wide problems: every kind of preconditioner, working sets, and users' own levels."""

from collections import Counter

import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression

import distcomp as dc
from distcomp.solver.curvature import costs
from distcomp.solver.curvature import measuring as curvature
from distcomp.solver.linalg.metric import LimitedMetric
from distcomp.solver.linalg.preconditioners import LowRank
from tests.core.peers import portfolio_optimum, returns


def correlated(rows, columns, seed=0):
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.normal(size=(columns, columns)))[0]
    X = rng.normal(size=(rows, columns)) * np.arange(1.0, columns + 1) ** -0.8 @ rotation
    scores = X @ rng.normal(size=columns)
    return X / X.std(), np.where(2 * scores / scores.std() > rng.logistic(size=rows), 1, -1)


def logistic_optimum(X, y, l2, weights=None):
    total = len(y) if weights is None else weights.sum()
    peer = LogisticRegression(C=1 / (l2 * total), solver="newton-cholesky", tol=1e-13).fit(
        X, y, weights
    )
    losses = np.logaddexp(0, -y * peer.decision_function(X))
    return np.average(losses, weights=weights) + l2 / 2 * np.sum(peer.coef_**2)


@pytest.fixture
def bought(monkeypatch):
    """Makes every problem wide, and lists the preconditioners that are built."""
    kinds, build = [], curvature.preconditioner

    def listed(run, parts, choice, single):
        found = build(run, parts, choice, single)
        kinds.append((choice.kind, single, found is not None))
        return found

    monkeypatch.setattr(curvature, "is_wide", lambda _: True)
    monkeypatch.setattr(curvature, "preconditioner", listed)
    return kinds


def only(kind, monkeypatch):
    def choose(self, *_, **__):
        rank = {"diagonal": 0, "sketch": 16, "rows": self.rows, "full": self.columns}[kind]
        return costs.Choice(kind, rank, min(self.rows, 1500) if rank else self.rows, 1e-3)

    monkeypatch.setattr(costs.Costs, "best_buy", choose)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("kind", ["diagonal", "sketch", "rows", "full"])
def test_each_preconditioner_in_any_units(kind, form, bought, monkeypatch, two_workers):
    only(kind, monkeypatch)
    X, y = correlated(*((80, 120) if kind == "rows" else (3000, 60)))
    X[:, 7], weights = 0, np.arange(len(y)) % 3
    optimum = logistic_optimum(X, y, 1e-3, weights)
    for cluster in (None, two_workers):
        problem = dc.models.risk_averse(form(X), y, risk_aversion=0, l2=1e-3, sample_weight=weights)
        result = dc.solve(problem, cluster=cluster)
        assert result.converged and result.objective == pytest.approx(optimum, rel=1e-9)
    assert {(each[0], each[2]) for each in bought} == {(kind, True)}

    if kind != "rows":
        units = 10.0 ** np.linspace(-6, 6, 60)
        plain, scaled = (dc.solve(dc.models.risk_averse(form(X * each), y)) for each in (1, units))
        assert scaled.objective == pytest.approx(plain.objective, rel=1e-9)
        assert scaled.passes < 1.5 * plain.passes


@pytest.mark.parametrize("limits", [{}, {"bounds": (-0.02, 0.05), "l1": 0.01}, {"budget": None}])
@pytest.mark.parametrize("risk", ["variance", "entropic"])
@pytest.mark.parametrize("kind", ["diagonal", "sketch", "rows", "full"])
def test_each_preconditioner_with_bounds_a_budget_and_l1(kind, risk, limits, bought, monkeypatch):
    only(kind, monkeypatch)
    table, limits = returns(*((50, 70) if kind == "rows" else (600, 70))), limits | {"l2": 1e-3}
    result = dc.solve(dc.models.portfolio(table, risk, **limits))
    assert result.converged and bought
    assert result.objective == pytest.approx(portfolio_optimum(table, risk, **limits), rel=1e-7)


def test_float32_gives_way_where_columns_are_nearly_collinear(bought):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 30))
    hidden = rng.normal(size=2000)
    X[:, 1] = X[:, 0] + 1e-4 * hidden
    y = X[:, 2] + 0.01 * hidden + rng.normal(size=2000)
    result = dc.solve(dc.models.risk_averse(X, y, "squared", risk_aversion=0, intercept=False))
    assert bought[:2] == [("full", True, False), ("full", False, True)]
    assert result.objective == pytest.approx(np.linalg.lstsq(X, y)[1][0] / 4000, rel=1e-10)


def test_one_stiff_direction_does_not_shrink_the_steps_in_all_others():
    first, second = np.eye(2)
    measured = LimitedMetric(LowRank(np.zeros((0, 2)), np.ones(2), np.zeros(2)))
    metric = measured.updated(first, 1e12 * first)
    assert metric.solve(1e12 * first) == pytest.approx(first)
    assert metric.solve(second)[1] >= 0.1


def test_a_constrained_classifier(bought):
    X, y = correlated(2000, 40)
    result = dc.solve(dc.models.neyman_pearson(X, y, 0.2, l2=1e-3))
    margins = y * (X @ result.x[:-1] + result.x[-1])
    shares = np.where(y > 0, 1 / np.sum(y > 0), result.multipliers / np.sum(y < 0))
    gradient = (-shares * y * expit(-margins)) @ X + 1e-3 * result.x[:-1]
    assert bought and result.converged and np.abs(gradient).max() < 1e-4
    assert np.logaddexp(0, -margins[y < 0]).mean() == pytest.approx(0.2, abs=1e-8)


@pytest.mark.parametrize("columns", [1900, 2100])
@pytest.mark.slow
def test_no_cliff_at_two_thousand_columns(columns):
    X, y = correlated(6000, 300)
    X = np.tile(X, 7)[:, :columns] + 0.03 * np.random.default_rng(0).normal(size=(6000, columns))
    result = dc.solve(dc.models.risk_averse(X, y, risk_aversion=0, l2=1e-3))
    gradient = (-y * expit(-y * (X @ result.x[:-1] + result.x[-1]))) @ X / 6000 + 1e-3 * result.x[
        :-1
    ]
    # The l2 penalty turns the gradient into a bound on the gap.
    assert result.converged and result.passes < 60 and gradient @ gradient / 2e-3 < 1e-6


def test_a_correlated_lasso_of_few_rows():
    rng = np.random.default_rng(0)
    X = np.cumsum(rng.normal(size=(200, 5000)), 1) / 30
    y = X[:, ::200].sum(1) + 0.1 * rng.normal(size=200)
    result = dc.solve(dc.models.risk_averse(X, y, "squared", risk_aversion=0, l1=1e-2))
    residuals = y - X @ result.x[:-1] - result.x[-1]
    residuals -= residuals.mean()
    dual = residuals * min(1, 1e-2 * 200 / np.abs(residuals @ X).max())
    assert result.converged and result.passes <= 100
    assert result.objective == pytest.approx((dual @ y - dual @ dual / 2) / 200, rel=1e-5)


@pytest.mark.parametrize("risk", ["variance", "semideviation"])
@pytest.mark.slow
def test_a_long_only_portfolio_of_more_assets_than_rows(risk):
    table = dc.data.factor_returns(750, 3000).load().arrays[0]
    result = dc.solve(dc.models.portfolio(table, risk))
    excess = (table.mean(axis=0) - table) @ result.x
    above = excess if risk == "variance" else np.maximum(excess, 0)
    slope = 2 if risk == "variance" else 1 / np.sqrt(np.mean(above**2))
    gradient = slope * above @ (table.mean(axis=0) - table) / 750 - table.mean(axis=0)
    assert result.converged and result.passes <= 100
    # Frank and Wolfe's gap.
    assert gradient @ result.x - gradient.min() < 1e-4


def test_pairwise_products_of_a9a(real_data):
    X, y = load_svmlight_file(str(real_data / "labelled/a9a.t"))
    X, (first, second) = X.tocsc(), np.triu_indices(X.shape[1])
    X = X[:, first].multiply(X[:, second]).tocsr()
    result = dc.solve(dc.models.risk_averse(X, y, risk="entropic", risk_aversion=0.3, l2=1e-5))
    margins = y * (X @ result.x[:-1] + result.x[-1])
    tilted = np.exp(0.3 * np.logaddexp(0, -margins))
    gradient = X.T @ (-y * expit(-margins) * tilted / tilted.sum()) + 1e-5 * result.x[:-1]
    assert result.converged and result.passes < 100 and gradient @ gradient / 2e-5 < 1e-6


def least_squares(columns, unit=1.0, rows=2000):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns))
    y = X @ rng.normal(size=columns) + rng.normal(size=rows)
    X[:, 0], seen = unit * (X[:, 0] + 5), Counter()

    def jacobian(x, batch):
        seen["rows"] += len(batch[1])
        return (batch[0] @ x - batch[1]) @ batch[0] / len(batch[1])

    level = dc.level(lambda x, b: ((b[0] @ x - b[1]) ** 2).mean() / 2, jacobian, (X, y))
    return dc.Problem([level], columns), np.linalg.lstsq(X / X.std(0), y)[1][0] / (2 * rows), seen


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("columns", [10, 300, 401, 500])
def test_own_levels_take_few_passes_and_count_them_all(columns, unit):
    problem, optimum, seen = least_squares(columns, unit)
    result = dc.solve(problem)
    assert result.converged and result.objective == pytest.approx(optimum, rel=1e-8)
    assert result.passes < 100 and result.passes == seen["rows"] / 2000


@pytest.mark.filterwarnings("ignore::distcomp.ConvergenceWarning")
@pytest.mark.parametrize("budget", [3, 8, 30])
def test_differences_stay_within_a_given_budget(budget):
    problem, _, seen = least_squares(20)
    assert dc.solve(problem, max_passes=budget).passes == seen["rows"] / 2000 <= budget


def test_own_levels_buy_the_hessian_where_the_diagonal_does_not_help():
    rng = np.random.default_rng(0)
    X = np.cumsum(np.cumsum(rng.normal(size=(400, 80)), 1), 1)
    y = rng.normal(size=400)
    level = dc.level(
        lambda x, b: ((b[0] @ x - b[1]) ** 2).mean() / 2,
        lambda x, b: (b[0] @ x - b[1]) @ b[0] / len(b[1]),
        (X, y),
    )
    result = dc.solve(dc.Problem([level], 80))
    assert result.converged and result.passes < 500
    assert result.objective == pytest.approx(np.linalg.lstsq(X, y)[1][0] / 800, rel=1e-8)


def test_auto_runs_mini_batches_where_no_factor_fits(monkeypatch, two_workers):
    X, y = correlated(4000, 200)
    problem, optimum = (
        dc.models.risk_averse(X, y, risk_aversion=0, l2=1e-4),
        logistic_optimum(X, y, 1e-4),
    )
    assert dc.solve(problem).method == "newton"
    monkeypatch.setattr(curvature, "is_wide", lambda _: True)
    monkeypatch.setattr(costs, "FACTOR_BYTES", 100_000)
    monkeypatch.setattr(costs, "SKETCH_COPIES", 1)
    for cluster in (None, two_workers):
        result = dc.solve(problem, cluster=cluster)
        assert (result.method, result.status) == ("scvrg", "converged")
        assert result.objective == pytest.approx(optimum, rel=1e-9)
