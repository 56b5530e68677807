"""The default method against optima that other solvers found on published data."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from sklearn.datasets import load_svmlight_file

import distcomp as dc
from tests.core.peers import losses_of, risk_of

NOT_ARGUMENTS = ("file", "rows", "model", "objective", "nonzeros", "multiplier")


def references(real_data, model, count):
    entries = json.loads((real_data / "reference.json").read_text())
    chosen = [entry for entry in entries if entry["model"] == model]
    assert len(chosen) == count
    return [(e, {name: e[name] for name in e if name not in NOT_ARGUMENTS}) for e in chosen]


@cache
def read(path):
    if "returns" in path.parts:
        return dc.read_returns(path, missing="drop-rows")
    if path.suffix != ".data":
        return load_svmlight_file(path)
    table = np.loadtxt(path, delimiter=",")
    return table[:, :-1], table[:, -1]


def assert_proven(result, entry, digits=1e-10):
    """The reference is known to so many digits."""
    size = abs(entry["objective"])
    assert (
        result.objective - entry["objective"] - digits * size <= result.gap_bound <= 1e-3 * size
    ), entry


def test_portfolios(real_data):
    for entry, arguments in references(real_data, "portfolio", 66):
        returns = read(real_data / entry["file"])
        result = dc.solve(dc.models.portfolio(returns, **arguments))
        risk = risk_of(-returns.to_numpy() @ result.x, entry["risk"], entry["risk_aversion"])
        assert (result.status, result.rows) == ("converged", entry["rows"]), entry
        assert result.objective == pytest.approx(entry["objective"], rel=1e-8), entry
        assert result.objective == pytest.approx(
            risk + entry["l1"] * abs(result.x).sum(), rel=1e-11
        )
        assert np.count_nonzero(result.x) == entry["nonzeros"], entry
        assert result.passes <= 40, entry
        assert_proven(result, entry)


def test_classifiers(real_data):
    for entry, arguments in references(real_data, "risk_averse", 9):
        result = dc.solve(dc.models.risk_averse(*read(real_data / entry["file"]), **arguments))
        assert result.converged, entry
        assert result.objective == pytest.approx(entry["objective"], rel=1e-8), entry
        assert result.passes <= 150, entry
        if entry["risk"] != "variance":
            assert_proven(result, entry)


@pytest.mark.parametrize("method", ["auto", "augmented-lagrangian"])
def test_neyman_pearson(real_data, method):
    for entry, arguments in references(real_data, "neyman_pearson", 2):
        problem = dc.models.neyman_pearson(*read(real_data / entry["file"]), **arguments)
        result = dc.solve(problem, method)
        assert result.converged, entry
        assert result.objective == pytest.approx(entry["objective"], rel=1e-6), entry
        assert result.violation < 1e-8
        assert_proven(result, entry, digits=1e-6)
        assert result.multipliers[0] == pytest.approx(entry["multiplier"], rel=0.01)


def test_fair_classifier_on_raw_census_data_matches_slsqp(real_data):
    table = pd.read_csv(real_data / "labelled/adult.data", header=None, skipinitialspace=True)
    features = pd.get_dummies(table.iloc[:, :-1]).to_numpy(dtype=float)
    rich, male = (table[14] == ">50K").to_numpy(), (table[9] == "Male").to_numpy()
    result = dc.solve(dc.models.fair_classifier(features, table[14], table[9], 0.02, l2=1e-4))

    # SLSQP needs whitened variables to get there at all.
    design = np.column_stack([features, np.ones(len(table))])
    ridge = np.append(np.full(features.shape[1], 1e-4), 0.0)
    whiten = np.linalg.inv(
        np.linalg.cholesky(design.T @ design / len(table) / 8 + np.diag(ridge))
    ).T
    white, contrast = design @ whiten, male / male.sum() - ~male / (~male).sum()

    def objective(z):
        x, scores = whiten @ z, white @ z
        value = np.mean(np.logaddexp(0, scores) - rich * scores) + ridge @ x**2 / 2
        return value, (special.expit(scores) - rich) @ white / len(table) + (ridge * x) @ whiten

    def slack_slope(z):
        probabilities = special.expit(white @ z)
        return -(contrast * probabilities * (1 - probabilities)) @ white

    slack = {"type": "ineq", "fun": lambda z: 0.02 - contrast @ special.expit(white @ z)}
    peer = optimize.minimize(
        objective,
        np.zeros(design.shape[1]),
        jac=True,
        method="SLSQP",
        constraints=slack | {"jac": slack_slope},
        options={"ftol": 1e-13, "maxiter": 500},
    )
    assert peer.success
    assert result.converged
    assert result.objective == pytest.approx(peer.fun, rel=1e-6)
    loss = losses_of(result.x, features, rich, "logistic").mean()
    assert loss == pytest.approx(
        losses_of(whiten @ peer.x, features, rich, "logistic").mean(), 1e-6
    )
    scores = design @ result.x
    assert abs(contrast @ special.expit(scores)) <= 0.02 + 1e-8
    assert result.report["positive_rates"]["Male"] == pytest.approx(np.mean(scores[male] > 0))
