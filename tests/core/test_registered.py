"""Every registered loss and risk measure against peers, and what registration refuses."""

import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import distcomp as dc
from distcomp.cli import main
from distcomp.losses import LOSSES
from distcomp.losses.loss import Loss
from distcomp.losses.poisson import Poisson
from distcomp.methods import METHODS
from distcomp.methods.newton.newton import Newton
from distcomp.risks import RISKS
from distcomp.risks.measure import RiskMeasure
from distcomp.risks.variance import Variance
from tests.core.peers import labelled, losses_of, portfolio_optimum, returns, risk_of, targets_for

X, LABELS, MEASURED = labelled(300, 4)
WEIGHTS = np.random.default_rng(1).gamma(2, size=300)


def assert_learning_matches_scipy(loss, risk, weights=WEIGHTS, parameters=(), **options):
    y = targets_for(loss, LABELS, MEASURED)

    def objective(x):
        losses = losses_of(x, X, y, loss, *parameters)
        return risk_of(losses, risk, 0.2, weights) + 0.01 * x[:-1] @ x[:-1] / 2

    problem = dc.models.risk_averse(
        X, y, loss, risk, 0.2, l2=0.01, sample_weight=weights, **options
    )
    result = dc.solve(problem)
    assert result.converged and result.objective == pytest.approx(objective(result.x), rel=1e-12)
    peer = optimize.minimize(objective, np.full(5, 0.05), method="BFGS", jac="3-point", tol=1e-9)
    assert result.objective == pytest.approx(peer.fun, rel=1e-8)


def assert_portfolio_matches_a_peer(risk, weights=WEIGHTS):
    table = returns(300, 6)
    result = dc.solve(dc.models.portfolio(table, risk, 0.5, sample_weight=weights))
    assert result.objective == pytest.approx(
        risk_of(-table @ result.x, risk, 0.5, weights), rel=1e-11
    )
    assert result.objective == pytest.approx(
        portfolio_optimum(table, risk, 0.5, sample_weight=weights)
    )


def assert_the_commands_take(loss, risk, folder, capsys):
    y = targets_for(loss, LABELS, MEASURED)
    pd.DataFrame(np.c_[X, y], columns=list("abcdy")).to_csv(
        rows := folder / "rows.csv", index=False
    )
    flags = ["--target", "y", "--loss", loss, "--risk", risk, "--risk-aversion", "0.2", "--json"]
    assert main(["fit", str(rows), *flags, "--output", str(folder / "model.json")]) == 0
    fitted = json.loads(capsys.readouterr().out)
    losses = losses_of(np.array(list(fitted["weights"].values())), X, y, loss)
    assert fitted["objective"] == pytest.approx(risk_of(losses, risk, 0.2), rel=1e-9)
    assert main(["predict", str(folder / "model.json"), str(rows), "--json"]) == 0
    scores = json.loads(capsys.readouterr().out)
    assert scores["loss"] == pytest.approx(losses.mean())
    assert scores["tail_loss"] == pytest.approx(np.sort(losses)[-15:].mean())
    assert main(["frontier", str(rows), "--exclude", "y", "--risk", risk, "--points", "2"]) == 0
    capsys.readouterr()


@pytest.mark.parametrize("risk", RISKS)
@pytest.mark.parametrize("loss", LOSSES)
def test_learning(loss, risk):
    assert_learning_matches_scipy(loss, risk)


@pytest.mark.parametrize("risk", RISKS)
def test_portfolios(risk):
    assert_portfolio_matches_a_peer(risk)


@pytest.mark.parametrize(
    ("loss", "risk"),
    [*((each, "variance") for each in LOSSES), *(("huber", each) for each in RISKS)],
)
def test_the_commands(loss, risk, tmp_path, capsys):
    assert_the_commands_take(loss, risk, tmp_path, capsys)


@pytest.mark.parametrize("delta", [0.01, 0.3, 30])
def test_huber_delta(delta):
    assert_learning_matches_scipy("huber", "semideviation", None, [delta], huber_delta=delta)


def test_huber_delta_is_saved_with_a_model(tmp_path, capsys):
    np.save(rows := tmp_path / "rows.npy", np.c_[X, MEASURED])
    flags = "--target -1 --loss huber --huber-delta 0.2 --output".split()  # noqa: SIM905
    assert main(["fit", str(rows), *flags, str(model := tmp_path / "model.json")]) == 0
    capsys.readouterr()
    assert main(["predict", str(model), str(rows), "--json"]) == 0
    x = dc.solve(dc.models.risk_averse(X, MEASURED, "huber", huber_delta=0.2)).x
    expected = losses_of(x, X, MEASURED, "huber", 0.2).mean()
    assert json.loads(capsys.readouterr().out)["loss"] == pytest.approx(expected)


@pytest.mark.parametrize("level", [1e-3, 1, 1e3, 1e7])
def test_poisson_regression_on_counts_of_any_size(level):
    rng = np.random.default_rng(0)
    category = rng.integers(3, size=30_000)
    counts = rng.poisson(level * (1 + category))
    result = dc.solve(
        dc.models.risk_averse(
            np.eye(3)[category], counts, "poisson", risk_aversion=0, intercept=False
        )
    )
    assert result.converged and result.passes < 60
    assert_allclose(np.exp(result.x), [counts[category == k].mean() for k in range(3)], rtol=1e-4)


def test_the_squared_hinge_has_a_minimum_on_separable_classes():
    result = dc.solve(dc.models.risk_averse(X, X[:, 0] > 0, "squared-hinge", risk_aversion=0))
    assert result.converged and result.objective < 1e-15


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dc.models.risk_averse(X, MEASURED, "poisson"), "at least 0, but y holds -"),
        (lambda: dc.models.risk_averse(X, 0 * MEASURED, "poisson"), "0 in every row"),
        (lambda: dc.models.risk_averse(X, MEASURED, "squared-hinge"), "two classes"),
        (lambda: dc.models.neyman_pearson(X, LABELS, 0.2, "poisson"), "cannot take the classes"),
        (lambda: dc.models.risk_averse(X, MEASURED, "squared", huber_delta=2), "not to 'squared'"),
        (lambda: dc.models.risk_averse(X, MEASURED, "huber", huber_delta=0), "more than zero"),
        (lambda: dc.models.risk_averse(X, MEASURED, "huber", huber_delta="1"), "finite number"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(dc.InputError, match=message):
        build()


@pytest.mark.usefixtures("large")
def test_negative_counts_in_files_are_found_by_the_solve(tmp_path):
    np.save(tmp_path / "rows.npy", np.c_[X, MEASURED])
    problem = dc.models.risk_averse(dc.data.from_files(tmp_path, -1), loss="poisson")
    with pytest.raises(dc.InputError, match="at least 0"):
        dc.solve(problem)


def test_an_incomplete_class_is_refused_at_once():
    class NoCurvature(Loss):
        name, value_and_slope = "no curvature", staticmethod(Poisson.value_and_slope)

    class WrongCurvature(Poisson):
        name = "wrong curvature"

        def curvature(self, score, target):
            return 2 * np.exp(score)

    class NoName(Poisson):
        pass

    class NoShape(RiskMeasure):
        name = "no shape"

    class WrongOuter(Variance):
        name = "wrong outer"

        @staticmethod
        def outer(spread, aversion):
            return spread**2, 2 * spread, 0.0

    @dataclass(frozen=True)
    class NoDefault(Newton):
        step: float
        name = "no default"

    for registry, kind, message in [
        (LOSSES, NoCurvature, "abstract method '?curvature"),
        (LOSSES, WrongCurvature, "curvature of the loss .* but differences give"),
        (LOSSES, NoName, "`name` of its own"),
        (RISKS, NoShape, "abstract method '?shape"),
        (RISKS, WrongOuter, "curvature of the outer function"),
        (METHODS, NoDefault, "missing .* 'step'"),
    ]:
        with pytest.raises(TypeError, match=f"{kind.__name__} is not a complete .*{message}"):
            registry.register(kind)
        assert kind not in registry.values()
