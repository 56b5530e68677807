import tracemalloc

import numpy as np
import pandas as pd
import pytest

import distcomp as dc
from distcomp.risks import RISKS
from tests.core.peers import portfolio_optimum, returns, risk_of

TABLE = returns(300, 6)
CASH = np.column_stack([TABLE, np.full(300, 0.01)])
FREE = {"budget": None, "bounds": None}
CASES = {
    "long only": (TABLE, {}),
    "capped": (TABLE, {"bounds": (0, 0.2)}),
    "bounds by asset": (TABLE, {"bounds": (np.linspace(-0.3, 0.2, 6), np.linspace(0, 0.9, 6))}),
    "short sales": (TABLE, {"bounds": None}),
    "short sales with l1": (TABLE, {"bounds": (-0.5, None), "l1": 0.05, "l2": 0.1}),
    "no budget": (TABLE, {"budget": None, "bounds": (0, 0.5), "risk_aversion": 0.02}),
    "market neutral": (TABLE, {"budget": 0.0, "bounds": (-1, 1), "risk_aversion": 0.05}),
    "unconstrained": (TABLE, FREE),
    "unconstrained with penalties": (TABLE, FREE | {"l1": 0.01, "l2": 0.1, "risk_aversion": 0.03}),
    "duplicate column": (np.column_stack([TABLE, TABLE[:, 0]]), {"bounds": None}),
    "cash": (CASH, {}),
    "cash and short sales": (CASH, {"bounds": None}),
    "fewer rows than columns": (returns(10, 25), {"risk_aversion": 10.0}),
    "all means negative": (TABLE - 5, {}),
    "one asset": (TABLE[:, :1], {}),
    "one row": (TABLE[:1], {}),
    "losses of a thousand": (1000 * np.sign(TABLE), {}),
    "one huge row": (TABLE * np.where(np.arange(300) == 5, 100, 1)[:, None], {}),
    "floors that use the budget": (TABLE[:, :4], {"bounds": (0.25, None)}),
}


@pytest.mark.parametrize("risk", RISKS)
@pytest.mark.parametrize("case", CASES)
def test_matches_a_conic_solver(case, risk):
    table, options = CASES[case]
    result = dc.solve(dc.models.portfolio(table, risk, **options))
    x, l1, l2 = result.x, options.get("l1", 0), options.get("l2", 0)
    own = risk_of(-table @ x, risk, options.get("risk_aversion", 1)) + l1 * abs(x).sum()
    assert result.converged
    assert result.objective == pytest.approx(own + l2 / 2 * x @ x, rel=1e-11, abs=1e-13)
    optimum = portfolio_optimum(table, risk, **options)
    assert result.objective == pytest.approx(optimum, rel=1e-8, abs=1e-9)
    budget, (lower, upper) = (
        options.get("budget", 1),
        options.get("bounds", (0, None)) or [None] * 2,
    )
    assert budget is None or x.sum() == pytest.approx(budget, abs=1e-12)
    assert lower is None or (x >= lower).all()
    assert upper is None or (x <= upper).all()


@pytest.mark.parametrize("risk", RISKS)
@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_units_do_not_matter(risk, scale):
    def solved(factor):
        aversion = 0.5 if "deviation" in risk else 0.5 / factor
        options = {"l1": 0.01 * factor, "l2": 0.1 * factor, "bounds": (-0.1, 0.4)}
        return dc.solve(dc.models.portfolio(factor * TABLE, risk, aversion, **options))

    plain, scaled = solved(1.0), solved(scale)
    assert scaled.status == plain.status == "converged"
    np.testing.assert_allclose(scaled.x, plain.x, atol=1e-9)


@pytest.mark.parametrize("risk", RISKS)
def test_a_start_at_the_optimum_stops_at_the_first_check(risk):
    problem = dc.models.portfolio(returns(3000, 10), risk)
    optimum = dc.solve(problem).x
    again = dc.solve(problem, x0=optimum)
    assert again.converged
    assert len(again.history) == 1
    np.testing.assert_array_equal(again.x, optimum)


@pytest.mark.parametrize(
    ("table", "risk", "options"),
    [
        *[(CASH, risk, FREE) for risk in RISKS],
        *[(np.column_stack([TABLE, TABLE[:, 0] + 0.01]), r, {"bounds": None}) for r in RISKS],
        (returns(10, 25), "variance", FREE),
        (TABLE, "variance", FREE | {"risk_aversion": 0}),
        (TABLE, "deviation", FREE | {"risk_aversion": 0.01}),
        (TABLE, "semideviation", {"budget": None, "risk_aversion": 0.01}),
    ],
)
def test_unbounded_problems_are_called_so_promptly(table, risk, options):
    with pytest.warns(dc.ConvergenceWarning, match="unbounded"):
        result = dc.solve(dc.models.portfolio(table, risk, **options))
    assert result.status == "unbounded"
    assert result.passes <= 40
    assert np.isfinite(result.x).all()


def test_a_distant_minimum_is_not_called_unbounded():
    result = dc.solve(dc.models.portfolio(TABLE, risk_aversion=1e-9, **FREE))
    expected = np.linalg.solve(2e-9 * np.cov(TABLE.T, bias=True), TABLE.mean(axis=0))
    np.testing.assert_allclose(result.x, expected, rtol=1e-8)


def test_large_means_do_not_cancel():
    shifted = dc.solve(dc.models.portfolio(TABLE + 1e4), tol=1e-14)
    np.testing.assert_allclose(shifted.x, dc.solve(dc.models.portfolio(TABLE)).x, atol=1e-6)


def test_names_are_kept_and_bounds_may_use_them():
    frame = pd.DataFrame(TABLE, columns=list("abcdef"))
    by_side = dc.solve(dc.models.portfolio(frame, bounds=({"b": 0.5}, {"a": 0.01})))
    by_asset = dc.solve(dc.models.portfolio(frame, bounds={"b": (0.5, None), "a": (0, 0.01)}))
    arrays = [0, 0.5, 0, 0, 0, 0], [0.01, *[np.inf] * 5]
    assert by_side.names == list("abcdef")
    assert by_side.weights == by_asset.weights
    assert by_side.objective == pytest.approx(portfolio_optimum(TABLE, "variance", bounds=(
        np.array(arrays[0]), np.minimum(arrays[1], 1)
    )))  # fmt: skip
    assert "'b': 0.5" in str(by_side)


@pytest.mark.parametrize("risk", RISKS)
def test_any_layout_gives_the_same_answer_and_is_left_alone(risk):
    single = TABLE.astype(np.float32)
    expected = dc.solve(dc.models.portfolio(single.astype(np.float64), risk)).x
    for table in (single, np.asfortranarray(single), np.repeat(single, 2, axis=1)[:, ::2]):
        table.flags.writeable = False
        np.testing.assert_allclose(
            dc.solve(dc.models.portfolio(table, risk)).x, expected, atol=1e-10
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (0.4, None)}, "sum to 1.2"),
        ({"bounds": (0, 0.2)}, "sum to 0.6"),
        ({"bounds": (0.5, 0.2)}, "infeasible bounds"),
        ({"bounds": ({"gld": 0.1}, None)}, "did you mean 'gold'.*oil"),
        ({"bounds": ([0, 0], None)}, "shape"),
        ({"bounds": 3}, "pair"),
        ({"l1": -1}, "l1 must be zero or more"),
        ({"risk_aversion": np.nan}, "risk_aversion must be a finite"),
        ({"risk": "varience"}, "variance, deviation, semideviation, entropic"),
        ({"risk_aversoin": 1}, "did you mean 'risk_aversion'"),
    ],
)
def test_bad_options_are_refused_before_solving(options, message):
    frame = pd.DataFrame(TABLE[:, :3], columns=["gold", "oil", "tin"])
    with pytest.raises(dc.InputError, match=message):
        dc.models.portfolio(frame, **options)


@pytest.mark.parametrize("rows", [300, 800_000])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_bad_entry_is_named(rows, value):
    table = np.resize(TABLE, (rows, 6))
    table[rows - 7, 4] = value
    with pytest.raises(dc.InputError, match=f"row {rows - 7}, column 4"):
        dc.solve(dc.models.portfolio(table))


@pytest.fixture(scope="module")
def large():
    return dc.data.factor_returns(2_000_000, 100).load().arrays[0]


@pytest.mark.parametrize(("risk", "most"), [("variance", 8), ("semideviation", 14)])
@pytest.mark.slow
def test_two_million_rows_take_few_passes_and_little_memory(large, risk, most):
    dc.solve(dc.models.portfolio(large[:100_000], risk))
    tracemalloc.start()
    result = dc.solve(dc.models.portfolio(large, risk))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged
    assert result.passes <= most
    assert peak < 0.25 * large.nbytes
    excess = -large @ result.x + large.mean(axis=0) @ result.x
    pull = 2 * excess
    if risk == "semideviation":
        above = np.maximum(excess, 0)
        pull = (above - above.mean()) / np.sqrt(np.mean(above**2))
    gradient = -(1 + pull) @ large / len(large)
    # By convexity, this Frank-Wolfe gap bounds the true one. It is of first order in the error.
    assert gradient @ result.x - gradient.min() < 1e-4 * abs(result.objective)


def test_more_assets_than_a_dense_metric_holds():
    table = returns(40, 2100)
    result = dc.solve(dc.models.portfolio(table, l2=0.5))
    assert result.converged
    assert result.objective == pytest.approx(portfolio_optimum(table, "variance", l2=0.5), rel=1e-8)
