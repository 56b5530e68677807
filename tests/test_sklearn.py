import importlib
import sys
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.utils.estimator_checks import check_estimator
from sklearn.utils.validation import validate_data

import distcomp as dc
from distcomp.sklearn import (
    FairClassifier,
    NeymanPearsonClassifier,
    RiskAverseClassifier,
    RiskAverseRegressor,
    WorstGroupClassifier,
    WorstGroupRegressor,
)

ROWS = 300
random = np.random.default_rng(0)
GROUPS = random.choice(["north", "south"], ROWS)
X = random.normal(size=(ROWS, 4)) + (GROUPS == "north")[:, None] * [1, 0, 0, 0]
AMOUNTS = X @ [1.5, -1.0, 0.5, 0.0] + random.logistic(size=ROWS)
LABELS = np.where(AMOUNTS > 0.5, "yes", "no")

either_form = pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, sparse.coo_matrix])


def disparity(model):
    return np.ptp(pd.Series(model.predict_proba(X)[:, 1]).groupby(GROUPS).mean())


class BoundedFairClassifier(FairClassifier):
    """The checks pass no groups, so these come from the first feature. The bound then binds."""

    def fit(self, X, y, sample_weight=None):
        features, _ = validate_data(clone(self), X, y, accept_sparse="csr")
        first = features[:, [0]].toarray() if sparse.issparse(features) else features[:, 0]
        counted = np.ravel(first)
        with suppress(IndexError):
            counted = (
                counted[np.asarray(sample_weight) > 0] if sample_weight is not None else counted
            )
        middle = (counted.min() + counted.max()) / 2 if counted.size else 0
        return super().fit(X, y, np.ravel(first) > middle, sample_weight)

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True
        return tags


ESTIMATORS = [
    RiskAverseClassifier(),
    RiskAverseClassifier(loss="squared-hinge", risk="semivariance"),
    RiskAverseRegressor(),
    RiskAverseRegressor(loss="poisson", risk="entropic", risk_aversion=0.01, l2=0.01),
    NeymanPearsonClassifier(),
    FairClassifier(),
    BoundedFairClassifier(0.2, l2=0.01),
]


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
@pytest.mark.slow
def test_scikit_learns_own_checks_pass(estimator):
    outcomes = check_estimator(estimator, on_skip=None)
    others = {each["check_name"] for each in outcomes if each["status"] != "passed"}
    # scikit-learn skips this one unless SciPy was imported in its array API mode.
    assert others <= {"check_array_api_input"}


@either_form
@pytest.mark.parametrize("intercept", [True, False])
def test_no_aversion_is_logistic_regression(form, intercept):
    ours = RiskAverseClassifier(risk_aversion=0, l2=0.01, fit_intercept=intercept, tol=1e-14)
    ours.fit(form(X), LABELS)
    theirs = LogisticRegression(
        C=1 / (0.01 * ROWS), fit_intercept=intercept, solver="newton-cholesky", tol=1e-12
    ).fit(X, LABELS)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-6)
    np.testing.assert_allclose(ours.predict_proba(form(X)), theirs.predict_proba(X), atol=1e-6)
    assert ours.predict(form(X)).tolist() == theirs.predict(X).tolist()


@either_form
def test_no_aversion_is_ridge(form):
    ours = RiskAverseRegressor(risk_aversion=0, l2=0.1, tol=1e-14).fit(form(X), AMOUNTS)
    theirs = Ridge(alpha=0.1 * ROWS).fit(X, AMOUNTS)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(ours.predict(form(X)), theirs.predict(X), atol=1e-6)


def test_no_aversion_is_poisson_regression_with_weights():
    counts, weights = random.poisson(np.exp(AMOUNTS / 4)), random.random(ROWS)
    ours = RiskAverseRegressor(loss="poisson", risk_aversion=0, l2=0.1).fit(X, counts, weights)
    theirs = PoissonRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-12).fit(
        X, counts, weights
    )
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-6)


def test_no_aversion_is_a_linear_support_vector_machine():
    ours = RiskAverseClassifier(loss="squared-hinge", risk_aversion=0, l2=0.01, fit_intercept=False)
    theirs = LinearSVC(C=1 / (0.01 * ROWS), fit_intercept=False, tol=1e-12).fit(X, LABELS)
    np.testing.assert_allclose(ours.fit(X, LABELS).coef_, theirs.coef_, atol=1e-6)
    assert not hasattr(ours, "predict_proba")


def test_a_class_with_no_weight_is_no_class():
    labels, weights = np.append("maybe", LABELS[1:]), np.arange(ROWS) > 0
    model = RiskAverseClassifier().fit(X, labels, weights)
    assert model.classes_.tolist() == ["no", "yes"]
    np.testing.assert_allclose(model.coef_, RiskAverseClassifier().fit(X[1:], LABELS[1:]).coef_)


def test_the_risk_and_penalties_are_those_asked_for():
    model = RiskAverseRegressor(loss="huber", risk="deviation", risk_aversion=0.5, l1=0.1, l2=0.2)
    errors = np.abs(model.fit(X, AMOUNTS).predict(X) - AMOUNTS)
    losses = np.where(errors < 1, errors**2 / 2, errors - 0.5)
    penalty = 0.1 * np.abs(model.coef_).sum() + 0.1 * model.coef_ @ model.coef_
    assert model.result_.objective == pytest.approx(losses.mean() + 0.5 * losses.std() + penalty)


@either_form
def test_the_negatives_loss_meets_its_bound(form):
    model = NeymanPearsonClassifier(0.2).fit(form(X), LABELS)
    no = LABELS == "no"
    loss = log_loss(LABELS[no], model.predict_proba(X[no]), labels=model.classes_)
    assert loss == pytest.approx(0.2, abs=1e-7)


def test_only_the_logistic_loss_gives_probabilities():
    model = NeymanPearsonClassifier(0.2, loss="squared").fit(X, LABELS)
    residuals = model.decision_function(X[LABELS == "no"]) + 1
    assert np.mean(residuals**2) / 2 == pytest.approx(0.2, abs=1e-7)
    assert not hasattr(model, "predict_proba")


def test_a_search_over_a_pipeline_finds_the_useful_penalty():
    pipeline = make_pipeline(StandardScaler(), RiskAverseRegressor())
    search = GridSearchCV(pipeline, {"riskaverseregressor__l2": [1e3, 1e-3]}, cv=2).fit(X, AMOUNTS)
    assert search.best_params_ == {"riskaverseregressor__l2": 1e-3}


@pytest.mark.parametrize(
    ("routing", "keyword"),
    [(False, "fairclassifier__sensitive_features"), (True, "sensitive_features")],
)
def test_groups_reach_the_fair_classifier_through_a_search(routing, keyword):
    pipeline = make_pipeline(StandardScaler(), FairClassifier(0.02))
    search = GridSearchCV(pipeline, {"fairclassifier__l2": [1e-3]}, cv=2, error_score="raise")
    with sklearn.config_context(enable_metadata_routing=routing):
        search.fit(X, LABELS, **{keyword: pd.Series(GROUPS)})
    assert disparity(search) == pytest.approx(0.02, abs=1e-7)


def test_without_bound_or_groups_the_fair_classifier_is_the_ordinary_fit():
    model = FairClassifier(l2=0.01, tol=1e-14).fit(X, LABELS)
    plain = LogisticRegression(C=1 / (0.01 * ROWS), solver="newton-cholesky", tol=1e-12)
    np.testing.assert_allclose(model.coef_, plain.fit(X, LABELS).coef_, atol=1e-6)
    assert disparity(model) > 0.1


@pytest.mark.parametrize(
    ("model", "y", "groups", "message"),
    [
        (FairClassifier(0.02), LABELS, {}, "need each other"),
        (FairClassifier(), LABELS, {"sensitive_features": GROUPS}, "need each other"),
        (FairClassifier(0.02), LABELS, {"sensitive_features": GROUPS[1:]}, "rows differ"),
        (RiskAverseClassifier(), np.full(ROWS, "no"), {}, "one class only, 'no'"),
        (RiskAverseClassifier(risk="varience"), LABELS, {}, "did you mean 'variance'"),
        (RiskAverseRegressor(loss="logistic"), AMOUNTS, {}, "choose from: squared, huber"),
        (RiskAverseClassifier(loss="huber"), LABELS, {}, "choose from: logistic, squared-hinge"),
        (
            RiskAverseRegressor(huber_delta=2),
            AMOUNTS,
            {},
            "huber_delta applies to the loss 'huber'",
        ),
        (RiskAverseClassifier(), LABELS, {"sample_weight": [1, 2]}, "2 weights for 300 rows"),
    ],
)
def test_bad_input_is_named(model, y, groups, message):
    with pytest.raises(dc.InputError, match=message):
        model.fit(X, y, **groups)


@pytest.mark.parametrize("category", [ConvergenceWarning, dc.ConvergenceWarning])
def test_either_librarys_filter_catches_the_one_warning(category):
    with pytest.warns(category, match="max_passes") as caught:
        RiskAverseClassifier(max_passes=1).fit(X, LABELS)
    assert [each.filename for each in caught] == [__file__]
    with warnings.catch_warnings(action="ignore", category=category):
        assert RiskAverseClassifier(max_passes=1).fit(X, LABELS).result_.status == "max_passes"


def test_without_scikit_learn_the_error_says_what_to_install(monkeypatch):
    monkeypatch.delitem(sys.modules, "distcomp.sklearn")
    monkeypatch.setitem(sys.modules, "sklearn", None)
    with pytest.raises(ImportError, match=r"pip install 'distcomp\[sklearn\]'"):
        importlib.import_module("distcomp.sklearn")


@either_form
@pytest.mark.parametrize("intercept", [True, False])
def test_no_aversion_is_the_multinomial_model(form, intercept):
    sizes = np.array(["small", "medium", "large"])[np.digitize(AMOUNTS, [-0.5, 1.5])]
    ours = RiskAverseClassifier(risk_aversion=0, l2=0.01, fit_intercept=intercept)
    ours.fit(form(X), sizes)
    theirs = LogisticRegression(
        C=1 / (0.01 * ROWS), fit_intercept=intercept, solver="newton-cholesky", tol=1e-12
    ).fit(X, sizes)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-6)
    np.testing.assert_allclose(ours.predict_proba(form(X)), theirs.predict_proba(X), atol=1e-6)
    assert ours.predict(form(X)).tolist() == theirs.predict(X).tolist()


@pytest.mark.parametrize("labels", [LABELS, np.digitize(AMOUNTS, [-0.5, 1.5])])
def test_the_worst_group_classifier_reports_its_groups_log_losses(labels):
    def by_group(model):
        found = model.predict_proba(X)
        return {
            each: log_loss(labels[each == GROUPS], found[each == GROUPS]) for each in GROUPS[:9]
        }

    search = GridSearchCV(WorstGroupClassifier(), {"l2": [0.0]}, cv=2)
    model = search.fit(X, labels, sensitive_features=GROUPS).best_estimator_
    assert model.result_.report["group_losses"] == pytest.approx(by_group(model))
    assert model.result_.objective < max(
        by_group(LogisticRegression(C=1e9).fit(X, labels)).values()
    )


def test_the_worst_group_regressor_is_its_model_and_needs_groups():
    options, weights = {"loss": "huber", "huber_delta": 0.3, "l1": 0.01}, 1 + np.arange(ROWS) % 3
    model = clone(WorstGroupRegressor(**options)).fit(X, AMOUNTS, GROUPS, weights)
    x = dc.solve(dc.models.worst_group(X, AMOUNTS, GROUPS, **options, sample_weight=weights)).x
    np.testing.assert_allclose(model.predict(X), X @ x[:-1] + x[-1])
    with pytest.raises(dc.InputError, match="sensitive_features"):
        model.fit(X, AMOUNTS)
