"""Models whose limits are means over some of the rows, with penalties, risks and bounds."""

from itertools import permutations

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, sparse, special

import distcomp as dc
from distcomp.sklearn import FairClassifier, NeymanPearsonClassifier
from tests.core import peers
from tests.parts.peer import TAILS
from tests.tail.peers import conic_term, term

X, Y, _ = peers.labelled(300, 4)
GROUPS = np.digitize(X[:, 0] + np.sin(np.arange(300)), [-0.5, 0.7])
SIGNS = 2.0 * Y - 1
FEW = X[:90], Y[:90], GROUPS[:90]


def conic_losses():
    x = cp.Variable(5)
    return x[:4], cp.logistic(-cp.multiply(SIGNS, X @ x[:4] + x[4]))


@pytest.mark.parametrize("risk", [None, "entropic", "cvar"])
def test_neyman_pearson_with_l1_a_risk_and_bounds(risk):
    weights, losses = conic_losses()
    own, count = losses[Y == 1], Y.sum()
    value = cp.sum(own) / count
    if risk == "entropic":
        value = cp.log_sum_exp(0.5 * own - np.log(count)) / 0.5
    elif risk == "cvar":
        value += 0.5 * conic_term("cvar", own, 0.95, np.full(count, 1 / count))[0]
    limits = [cp.mean(losses[Y == 0]) <= 0.4, cp.abs(weights) <= 0.6]
    given = {"l1": 0.02} | ({"risk": risk, "risk_aversion": 0.5} if risk else {})
    result = dc.solve(dc.models.neyman_pearson(X, Y, 0.4, bounds=(-0.6, 0.6), **given))
    least = peers.minimum(value + 0.02 * cp.norm1(weights), limits)
    assert result.objective == pytest.approx(least, rel=1e-7)
    assert result.objective - result.gap_bound <= least + 1e-9
    fitted = NeymanPearsonClassifier(0.4, l2=0.0, **given).fit(X, Y)
    least = peers.minimum(value + 0.02 * cp.norm1(weights), limits[:1])
    assert fitted.result_.objective == pytest.approx(least, rel=1e-7)


def test_the_worst_group_with_bounds_and_a_constraint():
    weights, losses = conic_losses()
    worst = cp.maximum(*(cp.mean(losses[each == GROUPS]) for each in range(3)))
    least = peers.minimum(worst, [cp.abs(weights) <= 0.5, weights[0] + weights[1] == 0.3])
    given = {"bounds": (-0.5, 0.5), "constraints": ["'0' + '1' == 0.3"]}
    result = dc.solve(dc.models.worst_group(X, Y, GROUPS, **given))
    assert result.objective == pytest.approx(least, rel=1e-8)
    assert result.objective - result.gap_bound <= least + 1e-9


@pytest.mark.parametrize("criterion", ["demographic-parity", "equalized-odds"])
@pytest.mark.parametrize("risk", [None, "entropic", "cvar"])
def test_a_fair_classifier_with_l1_and_a_risk(criterion, risk):
    """SLSQP has each weight's two signs, and for CVaR the threshold and each row's excess."""
    X, Y, groups = FEW
    within = [Y == 0, Y == 1] if criterion == "equalized-odds" else [Y >= 0]
    cells = [[rows & (groups == each) for each in range(3)] for rows in within]

    def scores(v):
        return X @ (v[:4] - v[4:8]) + v[8]

    def losses(v):
        return np.logaddexp(0, -SIGNS[:90] * scores(v))

    def objective(v):
        value = peers.risk_of(losses(v), "entropic", 0.3 * (risk == "entropic"))
        return value + 0.01 * v[:8].sum() + (risk == "cvar") * 0.3 * (v[9] + v[10:].sum() / 45)

    def room(v):
        p = special.expit(scores(v))
        pairs = [pair for each in cells for pair in permutations(each, 2)]
        apart = [0.03 - p[one].mean() + p[other].mean() for one, other in pairs]
        return np.append(apart, v[10:] - losses(v) + v[9] if risk == "cvar" else [])

    bounds = [(0, None)] * 8 + [(None, None)] * 2 + [(0, None)] * 90 * (risk == "cvar")
    limits, start = {"type": "ineq", "fun": room}, np.zeros(len(bounds))
    options = {"method": "SLSQP", "tol": 1e-12, "options": {"maxiter": 500}}
    peer = optimize.minimize(objective, start, bounds=bounds, constraints=limits, **options)
    given = {"l1": 0.01, "criterion": criterion, "confidence": 0.5}
    given |= {"risk": risk, "risk_aversion": 0.3} if risk else {}
    result = dc.solve(dc.models.fair_classifier(X, Y, groups, 0.03, **given))
    assert result.objective == pytest.approx(peer.fun, rel=1e-6)
    assert result.report["disparity"] == pytest.approx(0.03)
    fitted = FairClassifier(0.03, l2=0.0, **given).fit(X, Y, groups)
    assert fitted.result_.objective == pytest.approx(result.objective)


MANY, MANY_LABELS, MEASURED = peers.labelled(4000, 4, seed=1)


def assert_locally_least(result, objective, is_feasible):
    """By its definition, and against feasible points nearby."""
    assert result.converged and is_feasible(result.x, 1e-8)
    assert result.objective == pytest.approx(objective(result.x), rel=1e-10)
    moves = np.random.default_rng(0).normal(size=(300, result.x.size)) * 1e-3
    near = [objective(x) for x in result.x + moves if is_feasible(x, 0.0)]
    assert near and min(near) > result.objective


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("risk", ["variance", "semideviation", "cvar", "evar"])
@pytest.mark.parametrize("model", ["fair", "neyman-pearson"])
def test_on_more_weighted_rows_than_a_band_holds(model, risk, layout):
    weights, groups = 1.0 + np.arange(4000) % 3, MANY[:, 0] > 0
    own = (model != "fair") <= MANY_LABELS

    def losses(x):
        return peers.losses_of(x, MANY, MANY_LABELS, "logistic")

    def objective(x):
        value = peers.risk_of(losses(x)[own], risk, 0.2 * (risk not in TAILS), weights[own])
        return value + (
            0.2 * term(risk, losses(x)[own], 0.95, weights[own]) if risk in TAILS else 0
        )

    def is_feasible(x, allowed):
        if model != "fair":
            return np.average(losses(x)[~own], weights=weights[~own]) <= 0.4 + allowed
        p = special.expit(MANY @ x[:-1] + x[-1])
        one, other = (np.average(p, weights=weights * each) for each in (groups, ~groups))
        return abs(one - other) <= 0.02 + allowed

    given = {"risk": risk, "risk_aversion": 0.2, "sample_weight": weights}
    if model == "fair":
        problem = dc.models.fair_classifier(layout(MANY), MANY_LABELS, groups, 0.02, **given)
    else:
        problem = dc.models.neyman_pearson(layout(MANY), MANY_LABELS, 0.4, **given)
    assert_locally_least(dc.solve(problem), objective, is_feasible)


def test_three_classes_with_a_sum_a_cap_and_bounds():
    classes = np.digitize(MEASURED, [-0.5, 1.0])

    def losses(x):
        scores = np.column_stack([MANY, np.ones(4000)]) @ x.reshape(3, 5).T
        return special.logsumexp(scores, axis=1) - scores[np.arange(4000), classes]

    def objective(x):
        ridge = 0.005 * (x.reshape(3, 5)[:, :4] ** 2).sum()
        return (
            peers.risk_of(losses(x), "semideviation", 0.05) + 0.05 * term("mad", losses(x)) + ridge
        )

    def is_feasible(x, allowed):
        within = np.abs(x.reshape(3, 5)[:, :4]).max() <= 0.25
        return within and term("cvar", losses(x)) <= 1.33 + allowed

    given = {"l2": 0.01, "bounds": (-0.25, 0.25), "constraints": ["cvar <= 1.33"]}
    risk = "0.05 * semideviation + 0.05 * mad"
    result = dc.solve(dc.models.risk_averse(MANY, classes, risk=risk, **given))
    assert_locally_least(result, objective, is_feasible)
    assert result.report["terms"]["cvar(95%)"] == pytest.approx(1.33) and result.gap_bound < 1e-6
