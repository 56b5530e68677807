"""Shadow prices, conflicts and objectives with no optimum."""

import numpy as np
import pandas as pd
import pytest

import distcomp as dc
from tests.mandate.peers import Peer
from tests.tail.peers import returns

ROWS = pd.DataFrame(returns(600, 6) + np.linspace(0, 0.2, 6), columns=list("ABCDEF"))
HELD = np.full(6, 1 / 6)
# One of each kind of step: quadratic, a norm, and a band with and without exponentials.
KINDS = ("variance", "semideviation", "cvar", "evar")


def solved(risk="variance", rows=ROWS, **given):
    return dc.solve(dc.models.portfolio(rows, risk, **given), tol=1e-11)


def failed(status, *arguments, **given):
    with pytest.warns(dc.ConvergenceWarning):
        result = solved(*arguments, **given)
    assert result.status == status
    return result


def limits(risk):
    """Each maps its bound to the arguments, and has a bound at which it binds."""
    cap = Peer(ROWS.to_numpy(), risk).term(HELD)
    return {
        "F >= ": (lambda b: {"constraints": [f"F >= {b:.9f}"]}, 0.7),
        "max_turnover": (lambda b: {"previous_weights": HELD, "max_turnover": b}, 0.05),
        "max_tracking": (lambda b: {"benchmark_weights": HELD, "max_tracking_error": b}, 0.01),
        "min_return": (lambda b: {"min_return": b}, 0.9 * ROWS.mean().max()),
        "max_risk": (lambda b: {"objective": "max-return", "max_risk": b}, cap),
        "E >= ": (lambda b: {"bounds": {"E": (b, 1)}, "previous_weights": HELD}, 0.8),
    }


@pytest.mark.parametrize("risk", KINDS)
@pytest.mark.parametrize("name", limits("variance"))
def test_a_shadow_price_lies_between_the_optimums_slopes(name, risk):
    given, bound = limits(risk)[name]
    result, step = solved(risk, **given(bound)), 1e-4 * bound
    (found,) = [each for each in result.report["binding"] if each["limit"].startswith(name)]
    slopes = [
        abs(solved(risk, **given(bound + move)).objective - result.objective) / step
        for move in (step, -step)
    ]
    assert found["value"] == pytest.approx(bound, abs=1e-8)
    assert 0 < 0.999 * min(slopes) <= found["shadow_price"] <= 1.001 * max(slopes)


@pytest.mark.parametrize("risk", KINDS)
def test_a_limit_with_room_is_not_listed_and_changes_nothing(risk):
    result = solved(risk, constraints=["A + B <= 0.99"])
    assert result.report["binding"] == []
    assert result.objective == pytest.approx(solved(risk).objective, rel=1e-9)


@pytest.mark.parametrize("risk", ["variance", "cvar"])
def test_the_smallest_of_two_conflicts_is_named(risk):
    three = ["A >= 0.1", "B >= 0.1", "A + B <= 0.15"]
    result = failed("infeasible", risk, constraints=[*three, "C >= 30%", "D <= 1", "C <= 20%"])
    assert sorted(result.report["conflict"]) == ["C <= 20%", "C >= 30%"]
    assert "C <= 20%" in result.message and "A >= 0.1" not in result.message


def test_a_conflict_names_arguments_and_the_budget():
    given = {"previous_weights": HELD, "max_turnover": 0.5, "constraints": ["A >= 0.5", "B <= 0.9"]}
    conflict = failed("infeasible", **given).report["conflict"]
    assert sorted(conflict) == ["A >= 0.5", "budget=1", "max_turnover=0.5"]


@pytest.mark.parametrize("risk", KINDS)
def test_a_cap_on_risk_out_of_reach_names_the_limit_that_keeps_it_so(risk):
    limited = solved(risk, objective="min-risk", constraints=["A >= 0.8"]).report["risk"]
    cap = (solved(risk, objective="min-risk").report["risk"] + limited) / 2
    result = failed("infeasible", risk, max_risk=cap, constraints=["A >= 0.8", "B <= 0.9"])
    assert "A >= 0.8" in result.report["conflict"] and "B <= 0.9" not in result.report["conflict"]
    assert float(result.message.split()[-1].rstrip(".")) == pytest.approx(limited, rel=1e-7)


@pytest.mark.parametrize("risk", KINDS)
def test_no_portfolio_beats_the_risk_free_rate(risk):
    result = failed("infeasible", risk, objective="max-ratio", risk_free_rate=5.0)
    assert "beats the risk-free rate" in result.message
    assert f"{ROWS.mean().max():.6g}" in result.message


def test_the_highest_sharpe_ratio_has_a_closed_form():
    tangency = np.linalg.solve(ROWS.cov(ddof=0), ROWS.mean() - 0.01)
    result = solved(objective="max-ratio", risk_free_rate=0.01, bounds=None)
    assert result.x == pytest.approx(tangency / tangency.sum(), abs=1e-6)
    assert result.report["ratio"] == pytest.approx(np.sqrt(tangency @ (ROWS.mean() - 0.01)))


@pytest.mark.parametrize("risk", ["deviation", "cvar"])
def test_limits_that_leave_a_ray_are_unbounded(risk):
    failed("unbounded", risk, risk_aversion=1e-3, bounds=None, constraints=["B <= 0.2"])


@pytest.mark.parametrize("risk", ["variance", "cvar"])
def test_a_riskless_gain_has_no_highest_ratio(risk):
    result = failed("unbounded", risk, ROWS.assign(A=0.05), objective="max-ratio")
    assert "no maximum" in result.message


def test_other_methods_refuse_a_mandate():
    with pytest.raises(dc.InputError, match="mandate"):
        dc.solve(dc.models.portfolio(ROWS, min_return=0.1), "scvrg")
