import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, special
from sklearn.linear_model import LogisticRegression, Ridge

import distcomp as dc
from distcomp.risks import RISKS
from tests.core.peers import labelled, losses_of, minimum, risk_of

X, Y, MEASURED = labelled(400, 4)
GROUPS = np.array(["low", "middle", "high"])[np.digitize(X[:, 0], [-0.5, 0.5])]


def objective_of(x, features, targets, loss, risk, l2):
    return risk_of(losses_of(x, features, targets, loss), risk, 0.3) + l2 / 2 * x[:-1] @ x[:-1]


def test_no_aversion_is_the_ordinary_fit():
    logistic = LogisticRegression(C=1 / (0.01 * len(X)), solver="newton-cholesky", tol=1e-12)
    for loss, targets, peer in (("logistic", Y, logistic), ("squared", MEASURED, Ridge(4.0))):
        result = dc.solve(dc.models.risk_averse(X, targets, loss, risk_aversion=0, l2=0.01))
        peer.fit(X, targets)
        np.testing.assert_allclose(result.x, np.append(peer.coef_, peer.intercept_), atol=1e-8)


@pytest.mark.parametrize("risk", RISKS)
@pytest.mark.parametrize("loss", ["logistic", "squared", "huber"])
def test_matches_a_derivative_free_peer_dense_or_sparse(loss, risk):
    targets = Y if loss == "logistic" else MEASURED
    peer = optimize.minimize(
        objective_of, np.full(5, 0.1), (X, targets, loss, risk, 0.01), tol=1e-9
    )
    for features in (X, sparse.csc_matrix(X)):
        result = dc.solve(dc.models.risk_averse(features, targets, loss, risk, 0.3, l2=0.01))
        assert result.converged
        assert result.objective == pytest.approx(peer.fun, rel=1e-9)
        np.testing.assert_allclose(result.x, peer.x, atol=1e-5)


def test_l1_gives_exact_zeros_and_spares_the_intercept():
    result = dc.solve(dc.models.risk_averse(X, Y, risk="entropic", risk_aversion=0.5, l1=0.05))
    x = cp.Variable(5)
    losses = cp.logistic(cp.multiply(1 - 2 * Y, X @ x[:-1] + x[-1]))
    optimum = minimum(2 * (cp.log_sum_exp(losses / 2) - np.log(400)) + 0.05 * cp.norm1(x[:-1]))
    assert result.objective == pytest.approx(optimum, rel=1e-8)
    assert 0 < np.count_nonzero(result.x[:-1]) == np.sum(abs(x.value[:-1]) > 1e-6) < 4


@pytest.mark.parametrize("risk", RISKS)
def test_awkward_columns_reach_the_same_optimum(risk):
    def solved(features, **options):
        result = dc.solve(
            dc.models.risk_averse(features, Y, risk=risk, risk_aversion=0.3), **options
        )
        assert result.converged
        return result.objective

    plain = solved(X)
    assert solved(np.column_stack([X, np.full(400, 7.0), X[:, 0]])) == pytest.approx(plain, 1e-9)
    assert solved(X * [1e-6, 1e6, 1, 1] + [0, 0, 2000, 0]) == pytest.approx(plain, 1e-9)
    assert solved(1000 * X, x0=np.ones(5)) == pytest.approx(plain, 1e-9)
    assert solved(X.astype(np.float32)) == pytest.approx(plain, 1e-7)
    assert solved(np.column_stack([X, np.arange(400) == 3])) <= plain


def test_entropic_regression_on_large_targets_nears_the_minimax_fit():
    targets = 1e4 * MEASURED + 1e6
    result = dc.solve(dc.models.risk_averse(X, targets, "huber", "entropic"))
    x = cp.Variable(5)
    worst = 1e4 * minimum(cp.norm_inf(X @ x[:-1] + x[-1] - MEASURED)) - 0.5
    assert result.converged
    assert worst - np.log(400) <= result.objective <= worst


def test_any_two_labels_and_names():
    frame = pd.DataFrame(X, columns=list("abcd"))
    expected = dc.solve(dc.models.risk_averse(X, Y)).x
    for labels in (5 * Y - 9, Y == 1, pd.Series(Y).map({0: "no", 1: "yes"}), Y[:, None]):
        result = dc.solve(dc.models.risk_averse(frame, labels))
        np.testing.assert_allclose(result.x, expected, atol=1e-12)
        assert result.names == [*"abcd", "intercept"]


def test_separable_classes_are_named():
    for problem in (
        dc.models.risk_averse(X, X[:, 0] > 0),
        dc.models.neyman_pearson(X, X[:, 0] > 0, 0.1),
    ):
        with pytest.warns(dc.ConvergenceWarning, match="separable"):
            assert dc.solve(problem).status == "unbounded"


@pytest.mark.parametrize(
    ("features", "labels", "message"),
    [
        (X, np.ones(400), "one class only"),
        (X, np.arange(400) % 3 / 2, "holds 3 values"),
        (X, MEASURED, "more than 200"),
        (X, np.where(np.arange(400) == 9, np.nan, Y), "y has NaN at row 9"),
        (np.where(X[9, 2] == X, np.nan, X), Y, "X has NaN at row 9, column 2"),
        (sparse.csr_array(np.where(X[9, 2] == X, np.inf, X)), Y, "infinity at row 9, column 2"),
        (X, Y[:-1], "X has 400, y has 399"),
        (pd.DataFrame({"age": X[:, 0], "job": " "}), Y, "missing values.*job"),
    ],
)
def test_bad_data_is_named(features, labels, message):
    with pytest.raises(dc.InputError, match=message):
        dc.models.risk_averse(features, labels)


def test_wide_sparse_data_matches_lbfgs():
    rng = np.random.default_rng(0)
    columns = np.minimum(rng.zipf(1.2, (20_000, 10)), 10**6) % 5000
    features = sparse.csr_array((np.ones(200_000), (np.repeat(range(20_000), 10), columns.ravel())))
    signs = np.where(features @ rng.normal(0, 0.5, 5000) > rng.logistic(size=20_000), 1, -1)

    def objective(x):
        margins = signs * (features @ x[:-1] + x[-1])
        losses = np.logaddexp(0, -margins)
        pull = -signs * special.expit(-margins) * (1 + 0.2 * (losses - losses.mean())) / len(signs)
        gradient = np.append(features.T @ pull + 1e-4 * x[:-1], pull.sum())
        return losses.mean() + 0.1 * losses.var() + 0.5e-4 * x[:-1] @ x[:-1], gradient

    options = {"ftol": 0, "gtol": 1e-9}
    peer = optimize.minimize(
        objective, np.zeros(5001), jac=True, method="L-BFGS-B", options=options
    )
    result = dc.solve(dc.models.risk_averse(features, signs, risk_aversion=0.1, l2=1e-4))
    assert result.converged
    assert result.objective == pytest.approx(peer.fun, rel=1e-8)
    assert result.passes < peer.nfev


METHODS = ["auto", "augmented-lagrangian"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("bound", "intercept"), [(0.2, True), (50.0, False)])
def test_neyman_pearson_matches_a_conic_solver(method, bound, intercept):
    result = dc.solve(dc.models.neyman_pearson(X, Y, bound, l2=0.01, intercept=intercept), method)
    x = cp.Variable(5)
    scores = X @ x[:-1] + intercept * x[-1]
    limit = cp.mean(cp.logistic(scores[Y == 0])) <= bound
    loss = cp.mean(cp.logistic(-scores[Y == 1])) + 0.005 * cp.sum_squares(x[:-1])
    assert result.converged
    assert result.objective == pytest.approx(minimum(loss, [limit]), rel=1e-7)
    assert result.multipliers[0] == pytest.approx(limit.dual_value, rel=1e-3, abs=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_a_bound_that_cannot_be_met_is_infeasible(method):
    with pytest.warns(dc.ConvergenceWarning, match="cannot all hold"):
        result = dc.solve(dc.models.neyman_pearson(X, Y, 0.01, intercept=False), method)
    least = minimum(cp.mean(cp.logistic(X[Y == 0] @ cp.Variable(4))))
    assert result.status == "infeasible"
    assert result.violation == pytest.approx(least - 0.01, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bound", [0.0, 0.03])
def test_fairness_between_three_groups_matches_slsqp(method, bound):
    def gaps(x):
        probabilities = special.expit(X @ x[:-1] + x[-1])
        means = np.array([probabilities[name == GROUPS].mean() for name in sorted(set(GROUPS))])
        return (means[:, None] - means)[np.triu_indices(3, 1)]

    limit = {"type": "ineq", "fun": lambda x: bound - np.append(gaps(x), -gaps(x))}
    peer = optimize.minimize(
        lambda x: losses_of(x, X, Y, "logistic").mean(),
        np.full(5, 0.1),
        constraints=limit if bound else {"type": "eq", "fun": lambda x: gaps(x)[:2]},
        tol=1e-13,
    )
    result = dc.solve(dc.models.fair_classifier(X, Y, GROUPS, bound), method)
    assert result.converged
    assert result.objective == pytest.approx(peer.fun, rel=1e-7)
    assert result.report["disparity"] == pytest.approx(abs(gaps(result.x)).max(), abs=1e-12)
    assert result.report["disparity"] <= bound + 1e-8


@pytest.mark.parametrize("l2", [1e-5, 1e-6, 1e-7])
@pytest.mark.slow
def test_wide_columns_that_sum_to_a_constant_do_not_end_a_solve_early(l2):
    rng, rows, width = np.random.default_rng(1), 30_000, 2100
    chances = 1 / np.arange(1, width + 1)
    columns = rng.choice(width, 30 * rows, p=chances / chances.sum())
    features = sparse.csr_array((np.ones(30 * rows), (np.repeat(range(rows), 30), columns)))
    targets = features @ rng.normal(0, 0.2, width) + rng.normal(size=rows)
    design = sparse.hstack([features, np.ones((rows, 1))]).tocsr()
    ridge = np.append(np.full(width, l2), 0)
    normal = (design.T @ design).toarray() / rows + np.diag(ridge)
    x = np.linalg.solve(normal, design.T @ targets / rows)
    optimum = np.mean((design @ x - targets) ** 2) / 2 + ridge @ x**2 / 2
    result = dc.solve(dc.models.risk_averse(features, targets, "squared", risk_aversion=0, l2=l2))
    assert result.converged
    assert result.objective == pytest.approx(optimum, rel=1e-9)
