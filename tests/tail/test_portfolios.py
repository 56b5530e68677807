"""CVaR, EVaR, MAD and the worst loss of portfolios, against CVXPY and the definitions."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, sparse

import distcomp as dc
from distcomp.risks import ENVELOPE_RISKS, RISKS
from tests.tail.peers import AWKWARD, conic_term, minimum, probabilities, returns, term

SMALL, TOL = returns(300, 6), 1e-9
WEIGHTS = np.random.default_rng(1).exponential(size=300) * (np.arange(300) % 5 > 0)
OPTIONS = {
    "long only": {},
    "least risk": {"objective": "min-risk", "confidence": 0.8},
    "long and short": {"bounds": None},
    "one bound": {"bounds": (-0.05, None), "budget": None, "risk_aversion": 2.0, "l2": 0.01},
    "l1 alone": {"bounds": None, "l1": 0.05},
    "a fixed weight": {"bounds": ([0.2, 0, 0, 0, 0, 0], [0.2, 1, 1, 1, 0.1, 1]), "l2": 0.5},
    "weighted": {"sample_weight": WEIGHTS, "risk_aversion": 0.3},
}


def objective_at(rows, risk, x, options):
    losses, weights = -rows @ x, options.get("sample_weight")
    value = options.get("risk_aversion", 1) * term(
        risk, losses, options.get("confidence", 0.95), weights
    )
    if options.get("objective") != "min-risk":
        value += np.average(losses, weights=weights)
    return value + options.get("l1", 0) * np.abs(x).sum() + options.get("l2", 0) * x @ x / 2


def assert_proven(rows, risk, **options):
    """The objective is the definition's, and the bound is within the tolerance."""
    result = dc.solve(dc.models.portfolio(rows, risk, **options))
    size = max(abs(result.objective), 0.1 * np.median(rows.std(axis=0)))
    assert (result.status, result.method) == ("converged", "band")
    assert result.objective == pytest.approx(
        objective_at(rows, risk, result.x, options), abs=1e-11 * size
    )
    assert result.gap_bound <= TOL * size
    return result


def by_cvxpy(rows, risk, options):
    x, p = cp.Variable(rows.shape[1]), probabilities(len(rows), options.get("sample_weight"))
    value, limits = conic_term(risk, -rows @ x, options.get("confidence", 0.95), p)
    value = options.get("risk_aversion", 1) * value - (options.get("objective") != "min-risk") * (
        p @ rows @ x
    )
    lower, upper = options.get("bounds", (0, None)) or (None, None)
    limits += [] if lower is None else [x >= np.array(lower)]
    limits += [] if upper is None else [x <= np.array(upper)]
    limits += [] if options.get("budget", 1) is None else [cp.sum(x) == 1]
    penalty = options.get("l1", 0) * cp.norm1(x) + options.get("l2", 0) * cp.sum_squares(x) / 2
    return minimum(value + penalty, limits)


def least_cvar_by_highs(rows, confidence=0.95):
    """The dual form, over the distinct rows."""
    rows, counts = np.unique(rows, axis=0, return_counts=True)
    (count, assets), caps = rows.shape, counts / counts.sum() / (1 - confidence)
    found = optimize.linprog(
        np.append(np.zeros(count), -1),
        np.hstack([rows.T, np.ones((assets, 1))]),
        np.zeros(assets),
        np.append(np.ones(count), 0)[None],
        [1],
        [*((0, cap) for cap in caps), (None, None)],
    )
    return -found.fun


@pytest.mark.parametrize("risk", ENVELOPE_RISKS)
@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_the_optimum_is_no_higher_than_cvxpys(risk, options):
    result, optimum = assert_proven(SMALL, risk, **options), by_cvxpy(SMALL, risk, options)
    # The point is feasible and its objective is the definition's, so it cannot be too low.
    problem = dc.models.portfolio(SMALL, risk, **options)
    np.testing.assert_allclose(problem.regularizer.project(result.x), result.x, atol=1e-15)
    assert result.objective <= optimum + 1e-9


@pytest.mark.parametrize("risk", ENVELOPE_RISKS)
@pytest.mark.parametrize("kind", [each for each in AWKWARD if each != "mixed units"])
def test_awkward_rows_are_solved_from_a_band(kind, risk):
    rows = AWKWARD[kind](returns(6000, 6))
    result = assert_proven(rows, risk, objective="min-risk")
    assert result.x.min() >= 0 and result.x.sum() == pytest.approx(1, abs=1e-14)
    if risk == "cvar":
        unit = np.abs(rows).max()
        assert result.objective / unit == pytest.approx(least_cvar_by_highs(rows / unit), abs=1e-10)


@pytest.mark.parametrize("risk", ENVELOPE_RISKS)
def test_a_riskless_optimum_is_exactly_cash(risk):
    result = assert_proven(AWKWARD["cash"](returns(6000, 6)), risk)
    assert result.x.tolist() == [1, 0, 0, 0, 0, 0]


@pytest.mark.parametrize("risk", ENVELOPE_RISKS)
def test_more_assets_than_rows(risk):
    rows = returns(25, 70)
    assert assert_proven(rows, risk).objective == pytest.approx(by_cvxpy(rows, risk, {}), abs=2e-8)


@pytest.mark.parametrize("confidence", [0.5, 0.9, 0.99, 0.999, 1 - 1e-9])
def test_every_confidence(confidence):
    rows = returns(5000, 8)
    assert_proven(rows, "evar", confidence=confidence)
    result = assert_proven(rows, "cvar", confidence=confidence, objective="min-risk")
    optimum = least_cvar_by_highs(rows, min(confidence, 0.9999))
    assert result.objective == pytest.approx(optimum, rel=1e-9)


@pytest.mark.parametrize("risk", ["cvar", "evar"])
def test_a_tail_of_less_than_one_row_is_the_worst_loss(risk):
    worst = assert_proven(SMALL, "worst")
    np.testing.assert_allclose(assert_proven(SMALL, risk, confidence=0.999).x, worst.x, atol=1e-8)


@pytest.mark.parametrize("risk", ENVELOPE_RISKS)
def test_whole_weights_repeat_rows(risk):
    rows, counts = returns(4000, 5), np.arange(4000) % 4
    weighted = assert_proven(rows, risk, sample_weight=counts * 1.0)
    repeated = assert_proven(np.repeat(rows, counts, axis=0), risk)
    assert weighted.objective == pytest.approx(repeated.objective, rel=2 * TOL)


def test_sparse_single_precision_and_decaying_rows():
    rows = AWKWARD["mostly zero"](returns(4000, 5)).astype(np.float32)
    decay = 0.5 ** (np.arange(4000)[::-1] / 5)
    optimum = assert_proven(rows.astype(float), "cvar", sample_weight=decay).objective
    for given in (rows, sparse.csr_array(rows)):
        found = dc.solve(dc.models.portfolio(given, "cvar", half_life=5))
        assert found.objective == pytest.approx(optimum, rel=2 * TOL)


@pytest.mark.parametrize("risk", ENVELOPE_RISKS)
@pytest.mark.parametrize("count", [300, 6000])
def test_a_portfolio_with_no_minimum_is_unbounded(risk, count):
    rows = returns(count, 4)
    rows = np.column_stack([rows, rows[:, 0] + 0.01])
    with pytest.warns(dc.ConvergenceWarning, match="falls without limit"):
        result = dc.solve(dc.models.portfolio(rows, risk, bounds=None))
    assert (result.status, result.gap_bound) == ("unbounded", None)


@pytest.mark.parametrize("risk", ENVELOPE_RISKS)
@pytest.mark.parametrize("passes", [1, 2.6, 4])
def test_a_solve_cut_short_has_the_true_objective_and_a_bound_that_holds(risk, passes, recwarn):
    rows = returns(20_000, 8)
    problem = dc.models.portfolio(rows, risk)
    result, optimum = dc.solve(problem, max_passes=passes), dc.solve(problem).objective
    assert result.objective == pytest.approx(objective_at(rows, risk, result.x, {}), rel=1e-11)
    assert result.objective - optimum <= result.gap_bound
    assert not result.converged or result.gap_bound <= TOL * abs(optimum)


@pytest.mark.parametrize("risk", ENVELOPE_RISKS)
@pytest.mark.parametrize("count", [300, 6000])
def test_the_report(risk, count):
    rows = returns(count, 6)
    result = dc.solve(dc.models.portfolio(rows, risk, 0.5, confidence=0.9))
    losses = -rows @ result.x
    assert result.report == pytest.approx(
        {
            "expected_return": -losses.mean(),
            "risk": term(risk, losses, 0.9),
            "var": np.sort(losses)[count * 9 // 10 - 1],
            "cvar": term("cvar", losses, 0.9),
            "confidence": 0.9,
        },
        rel=1e-11,
    )


@pytest.mark.parametrize("risk", [name for name, kind in RISKS.items() if kind.has_term])
@pytest.mark.parametrize("method", ["auto", "scvrg", "gock"])
def test_the_least_smooth_risk(risk, method):
    x, centred = cp.Variable(6), SMALL - SMALL.mean(axis=0)
    excess = cp.pos(-centred @ x) if "semi" in risk else centred @ x
    least = minimum(cp.sum_squares(excess) / len(SMALL), [x >= 0, cp.sum(x) == 1])
    least = least**0.5 if "deviation" in risk else least
    problem = dc.models.portfolio(SMALL, risk, objective="min-risk")
    result = dc.solve(problem, method, tol=1e-8, max_passes=2000)
    assert result.objective == pytest.approx(least, rel=1e-7)
    assert result.report["risk"] == pytest.approx(result.objective)
    assert 0 <= result.objective - least + 1e-10 <= result.gap_bound + 2e-10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"confidence": 95}, "for 95% write 0.95"),
        ({"confidence": 0}, "strictly between 0 and 1, not 0$"),
        ({"confidence": 1}, 'the largest loss is the risk "worst"'),
        ({"confidence": np.nan}, "finite number"),
        ({"objective": "min-rsk"}, "min-risk"),
        ({"objective": "min-risk", "risk": "entropic"}, "no risk term"),
        ({"objective": "min-risk", "risk_aversion": 2}, "would ignore risk_aversion=2"),
        ({"risk": "CVaaR"}, "cvar"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(dc.InputError, match=message):
        dc.models.portfolio(SMALL, **{"risk": "cvar"} | options)


@pytest.mark.parametrize("risk", ENVELOPE_RISKS)
@pytest.mark.slow
def test_a_missing_value_is_named(risk):
    rows = returns(900_000, 5)
    rows[777_777, 3] = np.nan
    with pytest.raises(dc.InputError, match="777"):
        dc.solve(dc.models.portfolio(rows, risk))


@pytest.mark.parametrize("method", ["newton", "scvrg", "gock", "prox-linear", "agd", "c-saga"])
@pytest.mark.slow
def test_smooth_methods_take_evar_and_say_why_not_the_others(method):
    problem = dc.models.portfolio(SMALL, "evar", confidence=0.8)
    optimum = by_cvxpy(SMALL, "evar", {"confidence": 0.8})
    result = dc.solve(problem, method, tol=1e-5, max_passes=1000)
    assert result.method == method
    assert -1e-8 <= result.objective - optimum <= min(result.gap_bound + 1e-8, 2e-5)
    for risk in ("cvar", "mad", "worst"):
        with pytest.raises(dc.InputError, match=f"a kink in each row.*{risk}.*apply: auto, band$"):
            dc.solve(dc.models.portfolio(SMALL, risk), method)


@pytest.mark.filterwarnings("ignore::distcomp.ConvergenceWarning")
def test_one_huge_gain_does_not_loosen_the_test():
    rows = returns(1000, 5)
    rows[0, 0] = 1e3
    optimum = least_cvar_by_highs(rows)
    rows[0, 0] = 1e12
    result = dc.solve(dc.models.portfolio(rows, "cvar", objective="min-risk"))
    assert result.objective - optimum <= (TOL * optimum if result.converged else result.gap_bound)


@pytest.mark.slow
def test_a_wide_portfolio_steps_in_few_assets():
    rows = returns(40, 9000)
    result = assert_proven(rows, "cvar", objective="min-risk")
    assert result.objective == pytest.approx(least_cvar_by_highs(rows), rel=1e-9)


def test_equal_weights_that_round_leave_the_var_as_it_is():
    rows = returns(200_000, 2)
    result = dc.solve(dc.models.portfolio(rows, "mad", sample_weight=np.full(200_000, 0.1)))
    assert result.report["var"] == pytest.approx(np.sort(-rows @ result.x)[189_999], rel=1e-12)
