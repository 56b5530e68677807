"""Risks as terms: their algebra, their text, and what is refused."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import distcomp as dc
from distcomp.cli import main
from distcomp.risks import ENVELOPE_RISKS
from distcomp.risks.cvar import CVaR
from distcomp.sklearn import RiskAverseRegressor
from tests.core import peers
from tests.tail.peers import term

RETURNS = pd.DataFrame(peers.returns(300, 4), columns=["oak", "elm", "ash", "yew"])
X, LABELS, MEASURED = peers.labelled(200, 3)
FEATURES = pd.DataFrame(X, columns=["age", "rooms", "area"])
MIXTURE = 0.7 * dc.risk("cvar", confidence=0.9) + 0.3 * dc.risk("mad")


def least(risk, **given):
    return dc.solve(dc.models.portfolio(RETURNS, risk, objective="min-risk", **given))


@pytest.mark.parametrize(
    "same",
    [
        "0.7 * cvar(90%) + 0.3 * mad",
        "cvar(0.9) * 70% + 30% * mad",
        str(MIXTURE),
        sum([0.35 * dc.risk("cvar", 0.9), dc.risk("mad") * 0.3, 0.7 * dc.risk("cvar", 0.9) / 2]),
        np.float64(0.7) * dc.risk("cvar", 0.9) + 0.3 * dc.risk("mad") + 0 * dc.risk("evar"),
        pickle.loads(pickle.dumps(MIXTURE)),
    ],
    ids=str,
)
def test_every_way_to_write_a_sum_gives_the_same_solve(same):
    result = least(same)
    losses = -RETURNS.to_numpy() @ result.x
    parts = {"cvar(90%)": term("cvar", losses, 0.9), "mad": term("mad", losses)}
    assert result.objective == least(MIXTURE).objective
    assert result.report["terms"] == pytest.approx(parts)
    assert result.report["risk"] == pytest.approx(0.7 * parts["cvar(90%)"] + 0.3 * parts["mad"])


def test_a_term_without_a_confidence_takes_the_models():
    assert least(dc.risk("cvar"), confidence=0.8).objective == least("cvar(80%)").objective


def test_a_cap_is_priced_by_what_loosening_it_gains():
    def highest(most):
        caps = [dc.risk("cvar") <= most, "cvar(99%) <= 100"]
        return dc.solve(dc.models.portfolio(RETURNS, objective="max-return", constraints=caps))

    most = 1.02 * least("cvar").objective
    result = highest(most)
    (binding,) = (each for each in result.report["binding"] if "cvar" in each["limit"])
    assert binding["value"] == pytest.approx(most)
    gain = (result.objective - highest(most + 1e-6).objective) / 1e-6
    assert binding["shadow_price"] == pytest.approx(gain, rel=1e-3)


def test_caps_that_conflict_are_named():
    floor = least("cvar").objective
    caps = ["worst <= 1000", f"cvar <= {0.9 * floor}"]
    with pytest.warns(dc.ConvergenceWarning, match="infeasible"):
        result = dc.solve(dc.models.portfolio(RETURNS, constraints=caps))
    assert result.report["conflict"] == [caps[1], "budget=1"]
    assert f"{floor:.6f}"[:6] in result.message


def test_the_command_and_a_mandate_file_take_the_text(tmp_path, capsys):
    RETURNS.to_csv(rows := tmp_path / "returns.csv", index=False)
    caps = [f"cvar(99%) <= {1.02 * least('cvar(99%)').objective}", "oak <= 50%"]
    (mandate := tmp_path / "mandate.toml").write_text(f'risk = "{MIXTURE}"\nconstraints = {caps}')
    expected = dc.solve(dc.models.portfolio(RETURNS, MIXTURE, 0.01, constraints=caps))
    assert caps[0] in [each["limit"] for each in expected.report["binding"]]
    flags = ["--risk", str(MIXTURE), "--constraint", caps[0], "--constraint", caps[1]]
    for given in (flags, ["--mandate", str(mandate)]):
        assert main(["portfolio", str(rows), "--risk-aversion", "0.01", *given, "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["objective"] == pytest.approx(expected.objective)


def test_a_regression_takes_limits_by_column_name_and_leaves_its_intercept_free():
    given = {"bounds": {"age": (0.5, None)}, "constraints": ["rooms >= area + 2"]}
    problem = dc.models.risk_averse(FEATURES, MEASURED - 50, "squared", risk_aversion=0, **given)
    found = dc.solve(problem).weights
    assert found["age"] == 0.5 and found["rooms"] - found["area"] == pytest.approx(2)
    both = X[:, 1] + X[:, 2]
    slope, constant = np.polyfit(both, MEASURED - 50 - 0.5 * X[:, 0] - 2 * X[:, 1], 1)
    assert (found["area"], found["intercept"]) == pytest.approx((slope, constant))


def test_an_estimator_takes_a_sum():
    fitted = pickle.loads(pickle.dumps(RiskAverseRegressor(risk=MIXTURE).fit(X, MEASURED)))
    expected = dc.solve(dc.models.risk_averse(X, MEASURED, "squared", MIXTURE))
    assert fitted.result_.objective == expected.objective and fitted.risk == MIXTURE


def test_a_registered_mixture_is_refused_as_its_bound_would_be_false():
    class TwoTails(CVaR):
        name = "two-tails"

        def term(self, losses, near):
            value, threshold = super().term(losses, near)
            return (value + losses.tail(0.5)[1]) / 2, threshold

    with pytest.raises(TypeError, match="add up the terms"):
        ENVELOPE_RISKS.register(TwoTails)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: -1 * dc.risk("cvar"), "multiple of a risk"),
        (lambda: dc.risk("cvar") + 1, "only a risk can be added"),
        (lambda: dc.risk("cvar") >= 1, "only <= can limit"),
        (lambda: 0 <= dc.risk("cvar") <= 1, "only <= can limit"),
        (lambda: dc.risk("mad", 0.9), "takes no confidence"),
        (lambda: dc.risk("cvar", 95), "write 0.95"),
        (lambda: least(dc.risk("cvar") <= 1), "belongs in constraints"),
        (lambda: least("cvar", constraints=["cvar >= 1"]), "only <= can limit"),
        (lambda: least("cvar", constraints=["cvar + oak <= 1"]), "risks on one side"),
        (lambda: least("cvar", constraints=["entropic <= 1"]), "no risk term"),
        (
            lambda: dc.models.worst_group(X, LABELS, LABELS, constraints=["cvar <= 1"]),
            "worst_group takes no cap",
        ),
        (
            lambda: dc.solve(dc.models.portfolio(RETURNS, MIXTURE), "scvrg"),
            "scvrg does not take a risk with a kink.*these apply: auto, band",
        ),
    ],
)
def test_what_cannot_combine_is_refused_by_name(make, message):
    with pytest.raises(dc.InputError, match=message):
        make()
