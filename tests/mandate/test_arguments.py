"""The forms that a mandate's arguments take, and those that are refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import LinearConstraint

import distcomp as dc
from tests.core.peers import returns

NAMES = ["AAA", "BBB", "CCC", "DDD"]
R = pd.DataFrame(returns(200, 4), pd.bdate_range("2020-01-01", periods=200), NAMES)
INDEX = R.mean(axis=1)
HELD = {"previous_weights": {"AAA": 1}}
TRACKED = {"max_tracking_error": 0.1}


def solved(data=R, **arguments):
    result = dc.solve(dc.models.portfolio(data, **arguments))
    assert result.converged, result.message
    return result


def test_without_a_mandate_the_problem_is_the_plain_one():
    assert dc.models.portfolio(R, groups={}, constraints=[]).settings() is None
    assert dc.models.portfolio(R, "cvar", objective="min-risk").settings() is None


def test_vectors_by_position_and_by_name_agree():
    def run(previous, costs):
        return solved(previous_weights=previous, transaction_costs=costs, max_turnover=0.5).x

    expected = run(np.array([0, 0.7, 0, 0.3]), [0.02, 0, 0, 0.01])
    previous, costs = {"DDD": 0.3, "BBB": 0.7}, {"DDD": 0.01, "AAA": 0.02}
    assert_allclose(run(previous, costs), expected, atol=1e-12)
    assert_allclose(run(pd.Series(previous), pd.Series(costs)), expected, atol=1e-12)
    assert np.abs(expected - [0, 0.7, 0, 0.3]).sum() == pytest.approx(0.5, abs=1e-8)


def test_text_and_scipy_state_the_same_limits():
    text = solved(groups={"G": {"AAA", "BBB"}}, constraints=("G >= 90%", "CCC == 0.05"))
    rows = sparse.csr_array([[1, 1, 0, 0], [0, 0, 1, 0]])
    scipy = solved(constraints=LinearConstraint(rows, [0.9, 0.05], [np.inf, 0.05]))
    unnamed = solved(R.to_numpy(), groups={"G": [0, 1]}, constraints=["G >= 0.9", "2 = 0.05"])
    assert_allclose([scipy.x, unnamed.x], [text.x, text.x], atol=1e-9)
    assert text.report["groups"]["G"] == pytest.approx(0.9, abs=1e-8)
    assert "G >= 90%" in [each["limit"] for each in text.report["binding"]]
    assert "constraints[0], row 0" in [each["limit"] for each in scipy.report["binding"]]


def test_the_forms_of_a_benchmark_agree(tmp_path):
    expected = solved(benchmark_weights=np.full(4, 0.25), **TRACKED)
    assert (R @ expected.x - INDEX).std(ddof=0) == pytest.approx(0.1, abs=1e-8)
    table = pd.concat([INDEX.rename("index"), R], axis=1)
    table.to_parquet(tmp_path / "r.parquet")
    for result in (
        solved(benchmark_returns=INDEX, **TRACKED),
        solved(table, benchmark_returns="index", **TRACKED),
        solved(dc.data.from_files(tmp_path / "r.parquet", target="index"), **TRACKED),
    ):
        assert result.weights == pytest.approx(expected.weights, abs=1e-6)


def test_a_benchmark_may_have_a_gap_in_a_row_of_weight_zero():
    counted = np.arange(200) > 0
    gapped = solved(benchmark_returns=INDEX.where(counted), sample_weight=counted, **TRACKED)
    assert_allclose(gapped.x, solved(R[1:], benchmark_returns=INDEX[1:], **TRACKED).x, atol=1e-6)


def test_a_cap_on_risk_with_no_aversion_is_the_highest_return():
    cap = {"risk": "deviation", "max_risk": INDEX.std()}
    result = solved(risk_aversion=0, **cap)
    assert_allclose(result.x, solved(objective="max-return", **cap).x, atol=1e-12)
    assert (R @ result.x).std(ddof=0) <= INDEX.std() + 1e-8


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"objective": "max-ration"}, "max-ratio"),
        ({"objective": "max-return", "risk_aversion": 2}, "would ignore risk_aversion"),
        ({"objective": "max-ratio", "risk_aversion": 0}, "would ignore risk_aversion"),
        ({"risk_free_rate": 0.01}, "uses risk_free_rate"),
        ({"objective": "max-ratio", "l2": 0.1}, "not convex"),
        ({"objective": "max-ratio", "risk": "entropic"}, "evar"),
        ({"max_risk": 1, "risk": "entropic", "risk_aversion": 0}, "evar"),
        ({"max_turnover": 0.1}, "max_turnover needs previous_weights"),
        ({"transaction_costs": 0.1}, "transaction_costs needs previous_weights"),
        (HELD | {"transaction_costs": {"BBB": -1}}, "'BBB'.*not convex"),
        (HELD | {"max_turnover": -1}, "max_turnover must be zero or more"),
        ({"max_leverage": "2"}, "max_leverage must be a finite number"),
        ({"min_return": np.nan}, "min_return must be a finite number"),
        ({"previous_weights": {"aab": 1}}, "previous_weights: unknown asset 'aab'.*'AAA'"),
        ({"previous_weights": [0.5, 0.5]}, "2 entries for 4 assets"),
        ({"previous_weights": [0, np.nan, 0, 1]}, "previous_weights of 'BBB'"),
        ({"previous_weights": pd.Series(0.5, ["AAA", "AAA"])}, "'AAA' 2 times"),
        ({"previous_weights": "held.csv"}, "an array or a mapping"),
        ({"groups": {"AAA": ["Tech"]}}, "has the name of an asset"),
        ({"groups": {"Tech": ["BBC"]}}, "group 'Tech': unknown asset 'BBC'"),
        ({"groups": [["AAA"]]}, "maps the name of each group"),
        ({"constraints": [lambda x: x]}, r"constraints\[0\] must be text"),
        ({"constraints": LinearConstraint([1, 1], 0, 1)}, "2 columns for 4 assets"),
        ({"benchmark_returns": INDEX}, "without max_tracking_error"),
        (TRACKED, "needs benchmark_returns or benchmark_weights"),
        ({"benchmark_returns": INDEX, "max_tracking_error": 0}, "more than zero"),
        (TRACKED | {"benchmark_returns": INDEX, "benchmark_weights": {}}, "one benchmark"),
        (TRACKED | {"benchmark_returns": INDEX[1:]}, "199 entries for 200 rows"),
        (TRACKED | {"benchmark_returns": INDEX[::-1]}, "index of benchmark_returns differs"),
        (TRACKED | {"benchmark_returns": INDEX.shift()}, "NaN at row 0"),
        (TRACKED | {"benchmark_returns": "DDE"}, "did you mean 'DDD'"),
    ],
)
def test_refusals_name_the_cause(arguments, cause):
    with pytest.raises(dc.InputError, match=cause):
        dc.models.portfolio(R, **arguments)


def test_a_simulator_takes_no_mandate():
    rows = dc.data.simulator(lambda rng, n: rng.normal(size=(n, 3)))
    with pytest.raises(dc.InputError, match="fixed data set"):
        dc.models.portfolio(rows, max_leverage=1.5)


def test_a_name_that_two_columns_share_is_refused():
    with pytest.raises(dc.InputError, match="several columns are named 'A'"):
        dc.models.portfolio(R.set_axis(list("AABC"), axis=1), constraints="A <= 0.1")
