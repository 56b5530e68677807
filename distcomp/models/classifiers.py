"""Classifiers under a constraint that is itself a mean over rows."""

from collections.abc import Callable
from functools import partial
from typing import Any

from distcomp.core import checks
from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.losses import loss_named
from distcomp.losses.linear import LinearLoss
from distcomp.losses.logistic import Logistic
from distcomp.models import labels
from distcomp.problems.problem import Problem
from distcomp.problems.risk.classifier import ConstrainedClassifier
from distcomp.problems.risk.rates import ClassLosses, GroupProbabilities, Rates


@checks.keywords
def neyman_pearson(
    X: Any,
    y: Any,
    max_negative_loss: float,
    loss: str = "logistic",
    l2: float = 0.0,
    intercept: bool = True,
    *,
    sample_weight: Any = None,
    huber_delta: float | None = None,
    positive: Any = None,
) -> Problem:
    """The least mean loss on the positives, with that on the negatives at most the bound.

    `positive` is the positive class's label. By default it is the larger.
    """
    bound = checks.positive("max_negative_loss", max_negative_loss)
    chosen = loss_named(loss, huber_delta=huber_delta)
    if chosen.least_target > -1:
        raise InputError(f"the {loss} loss cannot take the classes as targets of -1 and 1")
    source = labels.labelled_source(X, True, sample_weight, y=y)
    return _classifier(
        source, ClassLosses, bound, LinearLoss(chosen, bool(intercept), positive=positive), l2
    )


@checks.keywords
def fair_classifier(
    X: Any,
    y: Any,
    groups: Any,
    max_disparity: float,
    l2: float = 0.0,
    intercept: bool = True,
    *,
    sample_weight: Any = None,
    positive: Any = None,
) -> Problem:
    """The least logistic loss, with any two groups' mean probabilities within the bound.

    `groups` may have several columns, each of which is bounded. `positive` is the positive class's
    label, by default the larger. The result's `report` also gives each group's real rate of
    positive decisions.
    """
    bound = checks.non_negative("max_disparity", max_disparity)
    source = labels.labelled_source(X, True, sample_weight, y=y, groups=groups)
    return _classifier(
        source,
        GroupProbabilities,
        bound,
        LinearLoss(Logistic(), bool(intercept), positive=positive),
        l2,
    )


def _classifier(
    source: Source, rates: Callable[..., Rates], bound: float, linear: LinearLoss, l2: float
) -> Problem:
    penalty = labels.feature_penalty(source, 0.0, l2, linear.intercept)
    names = labels.variable_names(source, linear.intercept)
    return ConstrainedClassifier(source, partial(rates, bound), linear, penalty, names)
