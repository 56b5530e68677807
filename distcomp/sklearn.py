"""The learning models as scikit-learn estimators."""

import warnings
from typing import Any, ClassVar, Self

import numpy as np

from distcomp import models
from distcomp.core import errors
from distcomp.core.aliases import matched
from distcomp.core.arrays import Matrix, Vector
from distcomp.core.errors import InputError
from distcomp.core.names import label_among
from distcomp.data.given import from_table, in_memory, is_table, on_host
from distcomp.data.weights import given_weights
from distcomp.driver.solve import solve
from distcomp.losses import LOSSES
from distcomp.losses.softmax import probabilities
from distcomp.models import inputs
from distcomp.problems.problem import Problem
from distcomp.risks.envelope import DEFAULT_CONFIDENCE
from distcomp.risks.terms import Risk

try:
    from sklearn import exceptions
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "distcomp.sklearn needs scikit-learn 1.6 or later: pip install 'distcomp[sklearn]'"
    ) from error

__all__ = [
    "FairClassifier",
    "NeymanPearsonClassifier",
    "RiskAverseClassifier",
    "RiskAverseRegressor",
    "WorstGroupClassifier",
    "WorstGroupRegressor",
]

_FEATURES: dict[str, Any] = {"accept_sparse": "csr", "dtype": (np.float64, np.float32)}


class ConvergenceWarning(errors.ConvergenceWarning, exceptions.ConvergenceWarning):  # type: ignore[misc]
    """A filter for either library's warning catches this one."""


class _LinearModel(BaseEstimator):  # type: ignore[misc]
    # An estimator that was pickled before it had these parameters reads them here.
    loss = "logistic"
    huber_delta: float | None = None
    confidence, objective = DEFAULT_CONFIDENCE, "utility"

    def __init__(
        self, l2: float, fit_intercept: bool, tol: float, max_passes: float | None, workers: int
    ) -> None:
        self.l2, self.fit_intercept = l2, fit_intercept
        self.tol, self.max_passes, self.workers = tol, max_passes, workers

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _positive_number(self) -> int | None:
        return None

    def _solve(self, problem: Problem) -> tuple[Matrix, Vector]:
        """The weights and the intercepts, for each score."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", errors.ConvergenceWarning)
            result = solve(problem, tol=self.tol, max_passes=self.max_passes, workers=self.workers)
        if not result.converged:
            warnings.warn(f"{result.status}: {result.message}", ConvergenceWarning, stacklevel=3)
        self.result_ = result
        table = result.x.reshape(problem.scores_per_row, -1)
        return (table[:, :-1], table[:, -1]) if self.fit_intercept else (table, 0 * table[:, 0])

    def _scores(self, X: Any) -> Vector:
        check_is_fitted(self, "coef_")
        features = validate_data(self, _readable(X), reset=False, **_FEATURES)
        weights = self.coef_.T if np.size(self.intercept_) > 1 else self.coef_.ravel()
        scores: Vector = features @ weights + self.intercept_
        return scores


class _Classifier(ClassifierMixin, _LinearModel):  # type: ignore[misc]
    # Whether its model takes more than two classes, where the loss does.
    _takes_softmax = False
    positive: Any = None

    @property
    def _is_multi_class(self) -> bool:
        return self._takes_softmax and LOSSES.has(self.loss, lambda kind: kind.has_softmax)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self._is_multi_class
        return tags

    def decision_function(self, X: Any) -> Vector:
        return self._scores(X)

    def predict(self, X: Any) -> Any:
        scores = self._scores(X)
        chosen = scores.argmax(axis=1) if scores.ndim > 1 else scores > 0
        return self.classes_[chosen.astype(np.intp)]

    @available_if(lambda self: LOSSES.has(self.loss, lambda kind: kind.gives_probabilities))  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any) -> Matrix:
        scores = self._scores(X)
        found: Matrix = (
            probabilities(scores.T).T
            if scores.ndim > 1
            else LOSSES.named(self.loss)().predict(np.outer(scores, (-1.0, 1.0)))
        )
        return found

    def _rows(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Any]:
        X, y = validate_data(self, _readable(X), on_host(y), **_FEATURES)
        check_classification_targets(y)
        counted: Any = slice(None)
        if sample_weight is not None:
            weights = given_weights(
                inputs.vector(sample_weight, "sample_weight"), len(y), "sample_weight"
            )
            counted = weights.values() > 0
        self.classes_ = np.unique(y[counted])
        if len(self.classes_) > 2 and not self._is_multi_class:
            raise InputError(
                f"Only binary classification is supported. y holds {len(self.classes_)} classes; "
                "wrap the estimator in OneVsRestClassifier"
            )
        # With one class, the model's refusal should name the user's label.
        return X, self.classes_[:-1].searchsorted(y) if len(self.classes_) > 1 else y

    def _keep(self, weights: Matrix, intercepts: Vector) -> Self:
        """scikit-learn's scores always rise with `classes_[1]`, whichever class is positive."""
        sign = -1.0 if self._positive_number() == 0 else 1.0
        self.coef_, self.intercept_ = sign * weights, sign * intercepts
        return self

    def _positive_number(self) -> int | None:
        labels = self.classes_.tolist()
        if self.positive is None or len(labels) == 1:
            return None
        return int(labels.index(label_among(self.positive, labels)))


class _Regressor(RegressorMixin, _LinearModel):  # type: ignore[misc]
    def predict(self, X: Any) -> Vector:
        predictions: Vector = LOSSES.named(self.loss)().predict(self._scores(X))
        return predictions

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = LOSSES.has(self.loss, lambda kind: kind.least_target >= 0)
        return tags

    def _rows(self, X: Any, y: Any) -> tuple[Any, Any]:
        _check_loss(self.loss, classifies=False)
        X, y = validate_data(self, _readable(X), on_host(y), y_numeric=True, **_FEATURES)
        return X, y

    def _keep(self, weights: Matrix, intercepts: Vector) -> Self:
        self.coef_, self.intercept_ = weights[0], float(intercepts[0])
        return self


class RiskAverseClassifier(_Classifier):
    """`distcomp.models.risk_averse` with the "logistic" or "squared-hinge" loss.

    The first takes more than two classes, by softmax.
    """

    _takes_softmax = True

    def __init__(
        self,
        *,
        risk: str | Risk = "variance",
        risk_aversion: float = 1.0,
        l1: float = 0.0,
        l2: float = 1e-4,
        fit_intercept: bool = True,
        tol: float = 1e-9,
        max_passes: float | None = None,
        workers: int = 0,
        loss: str = "logistic",
        confidence: float = DEFAULT_CONFIDENCE,
        objective: str = "utility",
        positive: Any = None,
    ) -> None:
        super().__init__(l2, fit_intercept, tol, max_passes, workers)
        self.positive = positive
        self.confidence, self.objective = confidence, objective
        self.loss, self.risk, self.risk_aversion, self.l1 = loss, risk, risk_aversion, l1

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        _check_loss(self.loss, classifies=True)
        X, y = self._rows(X, y, sample_weight)
        return self._keep(*self._solve(_risk_averse(self, X, y, sample_weight)))


class RiskAverseRegressor(_Regressor):
    """`distcomp.models.risk_averse` with the "squared", "huber" or "poisson" loss."""

    def __init__(
        self,
        *,
        loss: str = "squared",
        risk: str | Risk = "variance",
        risk_aversion: float = 1.0,
        l1: float = 0.0,
        l2: float = 0.0,
        fit_intercept: bool = True,
        tol: float = 1e-9,
        max_passes: float | None = None,
        workers: int = 0,
        huber_delta: float | None = None,
        confidence: float = DEFAULT_CONFIDENCE,
        objective: str = "utility",
    ) -> None:
        super().__init__(l2, fit_intercept, tol, max_passes, workers)
        self.huber_delta, self.confidence, self.objective = huber_delta, confidence, objective
        self.loss, self.risk, self.risk_aversion, self.l1 = loss, risk, risk_aversion, l1

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = self._rows(X, y)
        return self._keep(*self._solve(_risk_averse(self, X, y, sample_weight)))


class _ConstrainedClassifier(_Classifier):
    # For pickles that were made without these.
    l1, risk_aversion, confidence = 0.0, 1.0, DEFAULT_CONFIDENCE
    risk: str | Risk | None = None

    def _risk_options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("l1", "risk", "risk_aversion", "confidence")}


class NeymanPearsonClassifier(_ConstrainedClassifier):
    """`distcomp.models.neyman_pearson`: the bound is on the mean loss of the class that is not
    `positive`, by default `classes_[0]`.
    """

    def __init__(
        self,
        max_negative_loss: float = 0.1,
        *,
        loss: str = "logistic",
        l2: float = 1e-4,
        fit_intercept: bool = True,
        tol: float = 1e-9,
        max_passes: float | None = None,
        workers: int = 0,
        huber_delta: float | None = None,
        positive: Any = None,
        l1: float = 0.0,
        risk: str | Risk | None = None,
        risk_aversion: float = 1.0,
        confidence: float = DEFAULT_CONFIDENCE,
    ) -> None:
        super().__init__(l2, fit_intercept, tol, max_passes, workers)
        self.positive, self.l1 = positive, l1
        self.risk, self.risk_aversion, self.confidence = risk, risk_aversion, confidence
        self.max_negative_loss, self.loss, self.huber_delta = max_negative_loss, loss, huber_delta

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = self._rows(X, y, sample_weight)
        options = self.max_negative_loss, self.loss, self.l2, self.fit_intercept
        problem = models.neyman_pearson(
            X,
            y,
            *options,
            sample_weight=sample_weight,
            huber_delta=self.huber_delta,
            positive=self._positive_number(),
            **self._risk_options(),
        )
        return self._keep(*self._solve(problem))


class FairClassifier(_ConstrainedClassifier):
    """`distcomp.models.fair_classifier`, whose groups are `fit`'s `sensitive_features`.

    The bound and the groups need each other. With neither, this is logistic regression.
    """

    # Not named `groups`: a search would hand that to its splitter and not to `fit`.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"sensitive_features": True}
    criterion = "demographic-parity"

    def __init__(
        self,
        max_disparity: float | None = None,
        *,
        l2: float = 1e-4,
        fit_intercept: bool = True,
        tol: float = 1e-9,
        max_passes: float | None = None,
        workers: int = 0,
        positive: Any = None,
        l1: float = 0.0,
        risk: str | Risk | None = None,
        risk_aversion: float = 1.0,
        confidence: float = DEFAULT_CONFIDENCE,
        criterion: str = "demographic-parity",
    ) -> None:
        super().__init__(l2, fit_intercept, tol, max_passes, workers)
        self.positive, self.l1 = positive, l1
        self.risk, self.risk_aversion, self.confidence = risk, risk_aversion, confidence
        self.max_disparity, self.criterion = max_disparity, criterion

    def fit(
        self, X: Any, y: Any, sensitive_features: Any = None, sample_weight: Any = None
    ) -> Self:
        if (sensitive_features is None) != (self.max_disparity is None):
            raise InputError("max_disparity and fit(..., sensitive_features=...) need each other")
        X, y = self._rows(X, y, sample_weight)
        options: dict[str, Any] = {
            "l2": self.l2,
            "intercept": self.fit_intercept,
            "sample_weight": sample_weight,
            "positive": self._positive_number(),
            **self._risk_options(),
        }
        if self.max_disparity is None:
            plain: dict[str, Any] = (
                {"risk": "variance", "risk_aversion": 0.0} if self.risk is None else {}
            )
            problem = models.risk_averse(X, y, **options | plain)
        else:
            problem = models.fair_classifier(
                X, y, sensitive_features, self.max_disparity, criterion=self.criterion, **options
            )
        return self._keep(*self._solve(problem))


class WorstGroupClassifier(_Classifier):
    """`distcomp.models.worst_group` for classes. The groups are `fit`'s `sensitive_features`."""

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"sensitive_features": True}
    _takes_softmax = True

    def __init__(
        self,
        *,
        loss: str = "logistic",
        l1: float = 0.0,
        l2: float = 1e-4,
        fit_intercept: bool = True,
        tol: float = 1e-9,
        max_passes: float | None = None,
        workers: int = 0,
        positive: Any = None,
    ) -> None:
        super().__init__(l2, fit_intercept, tol, max_passes, workers)
        self.positive = positive
        self.loss, self.l1 = loss, l1

    def fit(
        self, X: Any, y: Any, sensitive_features: Any = None, sample_weight: Any = None
    ) -> Self:
        _check_loss(self.loss, classifies=True)
        X, y = self._rows(X, y, sample_weight)
        return self._keep(*self._solve(_worst_group(self, X, y, sensitive_features, sample_weight)))


class WorstGroupRegressor(_Regressor):
    """`distcomp.models.worst_group` for numbers. The groups are `fit`'s `sensitive_features`."""

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"sensitive_features": True}

    def __init__(
        self,
        *,
        loss: str = "squared",
        l1: float = 0.0,
        l2: float = 0.0,
        fit_intercept: bool = True,
        tol: float = 1e-9,
        max_passes: float | None = None,
        workers: int = 0,
        huber_delta: float | None = None,
    ) -> None:
        super().__init__(l2, fit_intercept, tol, max_passes, workers)
        self.loss, self.l1, self.huber_delta = loss, l1, huber_delta

    def fit(
        self, X: Any, y: Any, sensitive_features: Any = None, sample_weight: Any = None
    ) -> Self:
        X, y = self._rows(X, y)
        return self._keep(*self._solve(_worst_group(self, X, y, sensitive_features, sample_weight)))


def _readable(X: Any) -> Any:
    """scikit-learn would take a table's dates for numbers, and cannot read its lists."""
    if not is_table(X):
        return on_host(X)
    import pandas as pd

    held = in_memory(from_table(X), "X")
    return pd.DataFrame(held.arrays[0], columns=held.columns, copy=False)


def _check_loss(loss: str, classifies: bool) -> None:
    valid = [name for name, kind in LOSSES.items() if kind.is_classification == classifies]
    matched(f"{'classification' if classifies else 'regression'} loss", loss, valid)


def _risk_averse(
    model: RiskAverseClassifier | RiskAverseRegressor, X: Any, y: Any, sample_weight: Any
) -> Problem:
    options = model.loss, model.risk, model.risk_aversion, model.l1, model.l2, model.fit_intercept
    return models.risk_averse(
        X,
        y,
        *options,
        sample_weight=sample_weight,
        huber_delta=model.huber_delta,
        confidence=model.confidence,
        objective=model.objective,
        positive=model._positive_number(),
    )


def _worst_group(
    model: WorstGroupClassifier | WorstGroupRegressor, X: Any, y: Any, groups: Any, weights: Any
) -> Problem:
    if groups is None:
        raise InputError("the groups are needed: fit(X, y, sensitive_features=...)")
    options = model.loss, model.l1, model.l2, model.fit_intercept
    return models.worst_group(
        X,
        y,
        groups,
        *options,
        sample_weight=weights,
        huber_delta=model.huber_delta,
        positive=model._positive_number(),
    )
