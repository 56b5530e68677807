"""More than two classes, against scikit-learn, CVXPY and SciPy."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.special import logsumexp
from sklearn.linear_model import LogisticRegression

import distcomp as dc
from distcomp.core.batch import Batch
from distcomp.core.snapshot import HessianRequest
from distcomp.losses import linear
from distcomp.risks import RISKS
from distcomp.runtime.engines.local import LocalEngine
from distcomp.solver.curvature import measuring as curvature
from distcomp.solver.curvature.costs import Choice
from distcomp.solver.run import Run
from tests.core import peers
from tests.storage.kept import interrupt

NAMES = np.array(["ant", "bee", "caterpillar", "dragonfly"])


def labelled(rows, columns, classes=4):
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(rows, columns)) + 0.5) * (rng.random((rows, columns)) < 0.7)
    scores = 3 * X @ rng.normal(size=(columns, classes)) / np.sqrt(columns)
    return X, (scores - scores.mean(axis=0) + rng.gumbel(size=scores.shape)).argmax(axis=1)


X, Y = labelled(301, 5)
WEIGHTS = np.random.default_rng(1).integers(4, size=len(Y))


def losses_of(x, X=X, y=Y):
    table = x.reshape(-1, X.shape[1] + 1)
    scores = X @ table[:, :-1].T + table[:, -1]
    return logsumexp(scores, axis=1) - scores[np.arange(len(y)), y]


def cvxpy_losses(X, y):
    """And the weights."""
    members = np.eye(y.max() + 1)[y]
    weights, intercepts = cp.Variable((X.shape[1], y.max() + 1)), cp.Variable((1, y.max() + 1))
    scores = X @ weights + np.ones((len(y), 1)) @ intercepts
    return cp.log_sum_exp(scores, axis=1) - cp.sum(cp.multiply(members, scores), axis=1), weights


def multinomial(X, y, l2, intercept=True, weights=None, solver="newton-cholesky"):
    total = len(y) if weights is None else weights.sum()
    options = {"C": 1 / (total * l2) if l2 else np.inf, "fit_intercept": intercept}
    model = LogisticRegression(solver=solver, tol=1e-12, **options).fit(X, y, weights)
    return np.column_stack([model.coef_, model.intercept_] if intercept else [model.coef_]).ravel()


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("l2", "intercept"), [(0.01, True), (0.01, False), (0.0, True)])
def test_without_aversion_it_is_scikit_learns_model(form, l2, intercept):
    # The first column is far enough from zero to be centred.
    rows = X + 10 * np.eye(5)[0]
    options = {"risk_aversion": 0, "l2": l2, "intercept": intercept, "sample_weight": WEIGHTS}
    result = dc.solve(dc.models.risk_averse(form(rows), NAMES[Y], **options))
    assert result.report["classes"] == list(NAMES)
    assert_allclose(result.x, multinomial(rows, Y, l2, intercept, WEIGHTS), atol=1e-7)


@pytest.mark.parametrize("risk", RISKS)
def test_every_smooth_risk_matches_scipy(risk):
    def objective(x):
        ridge = 0.005 * (x.reshape(4, -1)[:, :-1] ** 2).sum()
        return peers.risk_of(losses_of(x), risk, 0.3, WEIGHTS) + ridge

    problem = dc.models.risk_averse(X, Y, "logistic", risk, 0.3, l2=0.01, sample_weight=WEIGHTS)
    result = dc.solve(problem)
    assert result.objective == pytest.approx(objective(result.x), rel=1e-12)
    expected = optimize.minimize(objective, multinomial(X, Y, 0.01), method="BFGS").fun
    assert result.objective == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("risk", ["entropic", "cvar", "evar", "mad", "worst"])
@pytest.mark.parametrize(("form", "l1", "l2"), [(np.asarray, 0, 0.01), (sparse.csr_array, 0.01, 0)])
def test_convex_risks_match_cvxpy_within_their_bound(risk, form, l1, l2):
    rows, y, aversion = X[:120], Y[:120], 0.2
    losses, weights = cvxpy_losses(rows, y)
    mean, t, z, u = cp.mean(losses), cp.Variable(), cp.Variable(), cp.Variable(len(y))
    # Each of these rises with every loss, so `above` may stand for the losses.
    above = cp.Variable(len(y))
    value = {
        "entropic": (cp.log_sum_exp(aversion * losses) - np.log(len(y))) / aversion,
        "cvar": mean + aversion * (t + cp.mean(cp.pos(losses - t)) / 0.2),
        "evar": mean + aversion * (t - z * np.log(0.2)),
        "mad": cp.mean(above) + aversion * cp.mean(cp.abs(above - cp.mean(above))),
        "worst": mean + aversion * cp.max(losses),
    }[risk]
    cone = [cp.ExpCone(above - t, z * np.ones(len(y)), u), cp.mean(u) <= z]
    limits = {"evar": [above >= losses, *cone], "mad": [above >= losses]}.get(risk, [])
    penalty = l1 * cp.sum(cp.abs(weights)) + l2 / 2 * cp.sum_squares(weights)
    expected = peers.minimum(value + penalty, limits)
    options = {} if risk == "entropic" else {"confidence": 0.8}
    problem = dc.models.risk_averse(form(rows), y, "logistic", risk, aversion, l1, l2, **options)
    result = dc.solve(problem)
    assert result.converged and result.report["classes"] == [0, 1, 2, 3]
    assert result.objective == pytest.approx(expected, rel=1e-7)
    assert result.gap_bound < 1e-4
    with pytest.warns(dc.ConvergenceWarning):
        early = dc.solve(problem, max_passes=4)
    assert 0 < early.objective - expected <= early.gap_bound


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize("risk", ["variance", "entropic"])
@pytest.mark.parametrize("weights", [None, WEIGHTS + 0.5])
def test_the_compiled_pass_is_the_array_codes(form, risk, weights):
    rows = form(np.column_stack([X, X**2, X[:, 0] + 20]))
    problem = dc.models.risk_averse(rows, Y, risk=risk, intercept=weights is None)
    x, batch = np.sin(np.arange(problem.dimension) ** 2), Batch((rows, Y), weights)
    found = []
    for fused in (False, True):
        sums = problem.linear.sums(
            batch, x, problem.goal.terms[0].transform(0.0), fused, sizes=True
        )
        value, gradient = problem.goal.terms[0].value_and_gradient(
            problem.goal.terms[0].summarise(sums, batch)
        )
        found.append(np.hstack([value, gradient, sums.losses, sums.extremes, sums.column_sizes]))
    assert_allclose(*found, rtol=1e-11, atol=1e-11)
    coded = Batch((rows, 1.0 * Y, None))
    assert (
        problem.linear.compiled_sums(coded, x, problem.goal.terms[0].transform(0.0), False)
        is not None
    )


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_every_form_of_the_hessian_is_the_gradients_derivative(form):
    problem = dc.models.risk_averse(form(X), Y, "logistic", "entropic", 0.5, 0, 0.1, False)
    run, size = Run(problem, LocalEngine(), 0, 1e-9, 1e6), problem.dimension
    at = run.snapshot(np.sin(np.arange(size) ** 2))

    def gradient(x):
        return run.snapshot(x).gradient

    expected = [(gradient(at.x + s) - gradient(at.x - s)) / 2e-5 for s in 1e-5 * np.eye(size)]
    assert_allclose(problem.hessian(run, at, HessianRequest()).matrix, expected, atol=1e-7)
    gram, batch = problem.gram(at, HessianRequest()), Batch((form(X), Y))
    matrix, root, blended = gram.means(batch)[0], gram.root(batch, float), np.zeros((size, size))
    gram.blend_into(blended, batch, 1.0, np.arange(size))
    assert_allclose(np.triu(blended), np.triu(matrix), atol=1e-12)
    assert_allclose(root.T @ root, matrix, atol=1e-12)
    assert_allclose(gram.products(batch, np.eye(size)), matrix, atol=1e-12)
    diagonal, bounds = problem.gram(at, HessianRequest(full=False)).means(batch)
    assert_allclose(diagonal, matrix.diagonal())
    assert (bounds >= diagonal).all()


@pytest.mark.parametrize("kind", ["diagonal", "sketch", "rows", "full"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_each_preconditioner_of_wide_data_reaches_the_optimum(kind, form, monkeypatch):
    rows, y = labelled(60, 90, classes=3)
    rows[:, 7] = 0
    monkeypatch.setattr(curvature, "is_wide", lambda costs: True)
    monkeypatch.setattr(curvature, "best_buy", lambda *_: Choice(kind, 32, len(y), 1.0))
    monkeypatch.setattr(linear, "FUSED_BYTES", 0)
    result = dc.solve(dc.models.risk_averse(form(rows), y, risk_aversion=0, l2=0.01), tol=1e-13)
    assert_allclose(result.x, multinomial(rows, y, 0.01), atol=1e-5)


def test_a_mini_batch_method_takes_it():
    problem = dc.models.risk_averse(X, Y, risk_aversion=0.1, l2=0.1)
    result = dc.solve(problem, "scvrg", tol=1e-8)
    assert result.objective == pytest.approx(dc.solve(problem).objective, rel=1e-7)


@pytest.mark.parametrize("risk", ["variance", "cvar"])
@pytest.mark.usefixtures("large")
def test_workers_count_the_classes_of_files_and_a_checkpoint_resumes(risk, tmp_path, two_workers):
    # The first file lacks most classes.
    order = np.argsort(Y, kind="stable")
    frame = pd.DataFrame(X[order], columns=list("abcde")).assign(kind=NAMES[Y[order]])
    frame[:100].to_parquet(tmp_path / "0.parquet")
    frame[100:].to_parquet(tmp_path / "1.parquet")
    options = {"risk": risk, "risk_aversion": 0.1, "l2": 0.01}
    expected = dc.solve(dc.models.risk_averse(X, Y, **options))
    rows = dc.data.from_files(str(tmp_path / "*.parquet"), target="kind")
    problem, saved = dc.models.risk_averse(rows, **options), tmp_path / "saved"
    interrupt(problem, saved, 1)
    result = dc.solve(problem, cluster=two_workers, checkpoint=saved)
    assert_allclose(result.x, expected.x, atol=1e-6)
    assert result.names[5:7] == ["ant:intercept", "bee:a"]
    again = dc.solve(problem, x0=result.weights)
    assert again.history[0].objective == pytest.approx(expected.objective, rel=1e-9)
    with pytest.raises(dc.InputError, match=r"expected \(24,\)"):
        dc.solve(problem, x0=np.zeros(6))


def test_separable_classes_have_no_minimum():
    with pytest.warns(dc.ConvergenceWarning, match="separable"):
        dc.solve(dc.models.risk_averse(X, np.digitize(X[:, 0], [0.3, 1])))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: dc.models.risk_averse(X, Y + 0.5), "words or whole numbers"),
        (lambda: dc.models.risk_averse(X, np.arange(len(Y))), "more than 200"),
        (lambda: dc.models.risk_averse(X, Y, "squared-hinge"), "needs two classes"),
        (lambda: dc.models.neyman_pearson(X, Y, 0.1), "needs two classes"),
        (lambda: dc.models.risk_averse(np.tile(X, 200), Y, risk="cvar"), "at most 3,000 weights"),
    ],
)
def test_what_softmax_cannot_take_is_refused(build, cause):
    with pytest.raises(dc.InputError, match=cause):
        build()
