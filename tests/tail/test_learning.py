"""Learning under CVaR, EVaR, MAD and the worst loss, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, sparse

import distcomp as dc
from distcomp.sklearn import RiskAverseClassifier, RiskAverseRegressor
from tests.tail.peers import conic_term, minimum, probabilities, term

CONIC = {
    "logistic": lambda score, y: cp.logistic(-cp.multiply(y, score)),
    "squared-hinge": lambda score, y: cp.square(cp.pos(1 - cp.multiply(y, score))),
    "squared": lambda score, y: cp.square(score - y) / 2,
    "huber": lambda score, y: cp.huber(score - y) / 2,
    "poisson": lambda score, y: cp.exp(score) - cp.multiply(y, score),
}


def rows(loss, count=150, width=5, density=1.0, signal=8.0):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(count, width)) * (rng.random((count, width)) < density)
    score = X @ rng.normal(size=width) / np.sqrt(width * density)
    if loss == "poisson":
        return X, 1.0 * rng.poisson(np.exp(np.clip(score, -2, 2)))
    if loss in ("squared", "huber"):
        return X, 20 + 3 * score + rng.standard_t(3, count)
    return X, np.sign(signal * score + rng.logistic(size=count))


def by_cvxpy(X, y, loss, risk, aversion=1.0, l1=0.0, l2=0.0, mean=1.0, weights=None):
    w, b, p = cp.Variable(X.shape[1]), cp.Variable(), probabilities(len(y), weights)
    # The objective rises with each loss, so bounds on the losses will do.
    losses = cp.Variable(len(y))
    value, limits = conic_term(risk, losses, 0.8, p)
    penalty = l1 * cp.norm1(w) + l2 * cp.sum_squares(w) / 2
    limits.append(losses >= CONIC[loss](X @ w + b, y))
    minimum(mean * (p @ losses) + aversion * value + penalty, limits)
    # Its point is scored by the definitions, as its own value gains from breaking the limits a bit.
    reached = CONIC[loss](X @ w + b, y).value
    return mean * (p @ reached) + aversion * term(risk, reached, 0.8, weights) + penalty.value


def assert_optimal(result, optimum):
    assert result.converged
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    assert result.objective - optimum <= min(result.gap_bound, 1e-8 * abs(optimum))


@pytest.mark.parametrize("loss", CONIC)
@pytest.mark.parametrize("risk", ["cvar", "evar", "mad", "worst"])
def test_the_optimum_is_cvxpys(loss, risk):
    X, y = rows(loss)
    problem = dc.models.risk_averse(X, y, loss, risk, 0.4, l2=0.01, confidence=0.8)
    assert_optimal(dc.solve(problem), by_cvxpy(X, y, loss, risk, 0.4, l2=0.01))


@pytest.mark.parametrize("loss", CONIC)
def test_the_least_cvar_of_sparse_weighted_rows_with_l1(loss):
    (X, y), weights = rows(loss, 200, 60, density=0.025), np.arange(200.0) % 3
    options = {"confidence": 0.8, "objective": "min-risk", "sample_weight": weights}
    problem = dc.models.risk_averse(sparse.csr_array(X), y, loss, "cvar", l1=0.002, **options)
    assert_optimal(
        dc.solve(problem), by_cvxpy(X, y, loss, "cvar", l1=0.002, mean=0, weights=weights)
    )


@pytest.mark.parametrize("loss", ["logistic", "huber"])
def test_from_a_band_of_the_rows(loss):
    X, y = rows(loss, 3000)
    result = dc.solve(
        dc.models.risk_averse(X, y, loss, "cvar", l2=0.01, confidence=0.8), certify=True
    )
    assert_optimal(result, by_cvxpy(X, y, loss, "cvar", l2=0.01))
    assert result.gap_bound <= 1e-9 * result.objective


def test_on_noisy_labels_the_safest_classifier_is_none_and_every_row_ties():
    X, y = rows("logistic", 30_000, signal=1.0)
    result = dc.solve(dc.models.risk_averse(X, y, risk="cvar", l2=0.01))
    assert result.converged and result.history[0].passes < 1.2 and result.passes < 15
    assert result.objective == pytest.approx(2 * np.log(2), rel=1e-11) and result.gap_bound < 1e-8


def test_a_mad_that_is_not_convex_ends_at_a_local_minimum_with_no_bound():
    X, y = rows("squared", width=2)

    def objective(x):
        losses = (X @ x[:-1] + x[-1] - y) ** 2 / 2
        return losses.mean() + 2 * term("mad", losses)

    result = dc.solve(dc.models.risk_averse(X, y, "squared", "mad", 2.0))
    nearby = optimize.minimize(objective, result.x, method="Nelder-Mead", tol=1e-12)
    assert result.converged and result.gap_bound is None
    assert result.objective == pytest.approx(nearby.fun, rel=1e-8)


def test_separable_classes_have_no_minimum():
    X, y = rows("logistic", signal=1e9)
    with pytest.warns(dc.ConvergenceWarning, match="separable"):
        assert (
            dc.solve(dc.models.risk_averse(X, y, risk="cvar", confidence=0.5)).status == "unbounded"
        )


def test_too_many_free_variables_are_refused():
    X = sparse.random_array((20, 9000), density=0.01, format="csr", rng=0)
    with pytest.raises(dc.InputError, match=r"at most 8,000 variables.*needs 9,001"):
        dc.solve(dc.models.risk_averse(X, np.arange(20.0), "squared", "cvar", l2=1.0))


@pytest.mark.parametrize(
    ("kind", "loss"), [(RiskAverseClassifier, "logistic"), (RiskAverseRegressor, "huber")]
)
def test_the_estimators(kind, loss):
    X, y = rows(loss)
    model = kind(loss=loss, risk="cvar", confidence=0.8, objective="min-risk", l2=0.01).fit(X, y)
    assert_optimal(model.result_, by_cvxpy(X, y, loss, "cvar", l2=0.01, mean=0))


@pytest.mark.parametrize("method", ["newton", "scvrg"])
@pytest.mark.slow
def test_smooth_methods_leave_a_start_where_all_losses_tie(method):
    X, y = rows("logistic")
    problem = dc.models.risk_averse(X, y, "logistic", "evar", 0.1, l2=0.01, confidence=0.8)
    result = dc.solve(problem, method, tol=1e-5, max_passes=1000)
    optimum = by_cvxpy(X, y, "logistic", "evar", 0.1, l2=0.01)
    assert result.objective == pytest.approx(optimum, rel=2e-5)


def test_a_tolerance_out_of_reach_does_not_gather_all_rows():
    X, y = rows("squared", 50_000)
    with pytest.warns(dc.ConvergenceWarning, match="stalled"):
        result = dc.solve(dc.models.risk_averse(X, y, "squared", "cvar"), tol=0)
    assert np.diff([each.passes for each in result.history]).max() < 1.1
