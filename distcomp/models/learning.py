"""Classification and regression that guard against the worst rows, or the worst group."""

from typing import Any

from distcomp.core import checks
from distcomp.losses import loss_named
from distcomp.losses.linear import LinearLoss
from distcomp.models import labels
from distcomp.problems.problem import Problem
from distcomp.problems.risk.learning import Learning, LinearModel
from distcomp.problems.risk.worst_group import WorstGroup
from distcomp.risks import risk_named
from distcomp.risks.envelope import DEFAULT_CONFIDENCE


@checks.keywords
def risk_averse(
    X: Any,
    y: Any = None,
    loss: str = "logistic",
    risk: str = "variance",
    risk_aversion: float = 1.0,
    l1: float = 0.0,
    l2: float = 0.0,
    intercept: bool = True,
    *,
    sample_weight: Any = None,
    huber_delta: float | None = None,
    confidence: float = DEFAULT_CONFIDENCE,
    objective: str = "utility",
    positive: Any = None,
) -> Problem:
    """A linear model with the least risk of its rows' losses; `risk_aversion=0` is the usual fit.

    For two labels, `loss` is "logistic" or "squared-hinge"; `positive` is by default the larger.
    For numbers it is "squared", "huber" (quadratic up to a residual of `huber_delta`, by default 1)
    or "poisson". The risks, `confidence` and `objective` are the portfolio's. The intercept is the
    last entry of `x` and is not penalised. `sample_weight` weighs the rows.

    With more than two labels the logistic loss is that of softmax. `x` is then one such model for
    each class, one after another, and the result's `report["classes"]` has their order.
    """
    chosen = loss_named(loss, huber_delta=huber_delta)
    measure = risk_named(risk, risk_aversion, confidence, objective)
    source = labels.labelled_source(X, chosen.is_classification, sample_weight, y=y)
    penalty = labels.feature_penalty(source, l1, l2, intercept)
    names = labels.variable_names(source, intercept)
    linear = LinearLoss(chosen, bool(intercept), positive=positive)
    return Learning(source, linear, penalty, names, measure).problem(reader=None)


@checks.keywords
def worst_group(
    X: Any,
    y: Any,
    groups: Any,
    loss: str = "logistic",
    l1: float = 0.0,
    l2: float = 0.0,
    intercept: bool = True,
    *,
    sample_weight: Any = None,
    huber_delta: float | None = None,
    positive: Any = None,
) -> Problem:
    """A linear model that minimises the largest of the groups' mean losses.

    The losses, the classes and `x` are those of `risk_averse`. `groups` has one or more columns
    of 2 to 50 values, and the result's `report["group_losses"]` has the mean loss of each.
    """
    chosen = loss_named(loss, huber_delta=huber_delta)
    source = labels.labelled_source(X, chosen.is_classification, sample_weight, y=y, groups=groups)
    penalty = labels.feature_penalty(source, l1, l2, intercept)
    names = labels.variable_names(source, intercept)
    return WorstGroup(
        LinearModel(source, LinearLoss(chosen, bool(intercept), positive=positive), penalty, names)
    )
