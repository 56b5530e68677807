"""Risks, losses, objectives and methods, however they are spelt."""

import pytest
from numpy.testing import assert_allclose

import distcomp as dc
from distcomp.losses import loss_named
from distcomp.methods.choice import method_named
from distcomp.sklearn import RiskAverseClassifier
from tests.cli.fitting import answer, loans, refusal

LOANS = loans(100)
X = LOANS[["income", "debt"]]


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ("CVaR", "cvar"),
        ("Expected Shortfall", "cvar"),
        ("ES", "cvar"),
        ("EVaR", "evar"),
        ("std", "deviation"),
        ("Semi_Variance", "semivariance"),
        ("mean-absolute-deviation", "mad"),
    ],
)
def test_risks(given, name):
    assert dc.risk(given) == dc.risk(name)


def test_losses_and_methods():
    found = [loss_named(each).name for each in ("log_loss", "MSE", "Squared Hinge")]
    assert found == ["logistic", "squared", "squared-hinge"]
    assert loss_named("Huber", huber_delta=2.0).delta == 2
    assert [method_named(k).name for k in ("SCVRG", "prox_linear")] == ["scvrg", "prox-linear"]
    fitted = [RiskAverseClassifier(loss=k).fit(X, LOANS.repaid) for k in ("log_loss", "logistic")]
    assert_allclose(*(each.predict_proba(X) for each in fitted))


@pytest.mark.parametrize(
    "given", [{"risk": "var"}, {"risk": "VaR(99%)"}, {"constraints": "VaR <= 1"}]
)
def test_var_is_asked_what_it_means(given):
    with pytest.raises(dc.InputError, match="do you mean variance or value at risk") as error:
        dc.models.portfolio(X, **given)
    assert "evar" not in str(error.value)


def test_a_ticker_is_not_taken_for_a_risk():
    with pytest.raises(dc.InputError, match="unknown asset or group 'ES'"):
        dc.models.portfolio(X, constraints="ES <= 0.5")
    capped = dc.models.portfolio(X.rename(columns={"debt": "Vol"}), constraints="Vol <= 0.1")
    assert dc.solve(capped).weights["Vol"] == pytest.approx(0.1)


def test_flags_and_mandates(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (X + 0.5).to_csv("r.csv", index=False)
    (tmp_path / "m.toml").write_text('risk = "CVaR"\nobjective = "Max Sharpe"')
    expected = answer("portfolio", "r.csv", "--risk=cvar", "--objective=max-ratio")["weights"]
    flags = "--risk=CVaR", "--objective=MAXIMIZE_RATIO", "--method=Auto", "--constraint=CVaR <= 9"
    for given in (flags, ["--mandate=m.toml"]):
        assert answer("portfolio", "r.csv", *given)["weights"] == pytest.approx(expected)
    assert "rmse" in answer("fit", "r.csv", "--target=debt", "--loss=MSE")
    assert "did you mean 'huber'" in refusal("fit", "r.csv", "--target=debt", "--loss=HUBR")
