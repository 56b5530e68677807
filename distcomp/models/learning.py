"""Classification and regression that guard against the worst rows, or the worst group."""

from typing import Any

from distcomp.core import checks
from distcomp.core.source import Source
from distcomp.core.tasks import Reader
from distcomp.losses import loss_named
from distcomp.losses.linear import LinearLoss
from distcomp.losses.targets import CountValues, over_targets
from distcomp.models import labels
from distcomp.models.aims import checked_aim
from distcomp.models.linear import UNCOUNTED, LinearModel
from distcomp.problems.problem import Problem
from distcomp.problems.risk.problem import RiskProblem
from distcomp.problems.risk.rates import GroupLosses, Rates
from distcomp.risks.envelope import DEFAULT_CONFIDENCE
from distcomp.risks.terms import Risk


@checks.keywords
def risk_averse(
    X: Any,
    y: Any = None,
    loss: str = "logistic",
    risk: str | Risk = "variance",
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
    bounds: Any = None,
    constraints: Any = None,
) -> Problem:
    """A linear model with the least risk of its rows' losses; `risk_aversion=0` is the usual fit.

    For two labels, `loss` is "logistic" or "squared-hinge"; `positive` is by default the larger.
    For numbers it is "squared", "huber" (quadratic up to a residual of `huber_delta`, by default 1)
    or "poisson". The risks, `confidence` and `objective` are the portfolio's. The intercept is the
    last entry of `x` and is not penalised. `sample_weight` weighs the rows.

    `bounds` limits the features' weights as a portfolio's does, and leaves the intercept free.
    `constraints` has text by column name such as "age >= 2 * rooms", SciPy `LinearConstraint`s on
    `x`, and caps on the losses' risk such as `risk("cvar") <= 2`.

    With more than two labels the logistic loss is that of softmax. `x` is then one such model for
    each class, one after another, and the result's `report["classes"]` has their order.
    """
    chosen = loss_named(loss, huber_delta=huber_delta)
    aim = checked_aim(risk, risk_aversion, confidence, objective)
    source = labels.labelled_source(X, chosen.is_classification, sample_weight, y=y)
    linear = LinearLoss(chosen, bool(intercept), positive=positive)
    model = LinearModel(source, linear, l1, l2, bounds, constraints, aim, confidence)
    return RiskProblem(model.parts(None, presolve=False))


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
    bounds: Any = None,
    constraints: Any = None,
) -> Problem:
    """A linear model that minimises the largest of the groups' mean losses.

    The losses, the classes, `x`, `bounds` and `constraints` are those of `risk_averse`, but for
    caps on risk. `groups` has one or more columns of 2 to 50 values, and the result's
    `report["group_losses"]` has the mean loss of each.
    """
    chosen = loss_named(loss, huber_delta=huber_delta)
    source = labels.labelled_source(X, chosen.is_classification, sample_weight, y=y, groups=groups)
    linear = LinearLoss(chosen, bool(intercept), positive=positive)
    model = LinearModel(source, linear, l1, l2, bounds, constraints, None, rates=_group_losses)
    return RiskProblem(model.parts(None, presolve=False))


def _group_losses(linear: LinearLoss, source: Source, reader: Reader | None) -> Rates:
    return GroupLosses(linear, over_targets(reader, source, CountValues(first=2)) or UNCOUNTED[:1])
