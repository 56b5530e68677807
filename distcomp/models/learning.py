"""Risk-averse classification and regression."""

from typing import Any

from distcomp.core import checks
from distcomp.losses import loss_named
from distcomp.losses.linear import LinearLoss
from distcomp.models import labels
from distcomp.objectives.learning import EnvelopeLearning, RiskAverse, for_targets
from distcomp.objectives.problem import Problem
from distcomp.risks import risk_named
from distcomp.risks.envelope import DEFAULT_CONFIDENCE
from distcomp.risks.measure import RiskMeasure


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
) -> Problem:
    """A linear model with the least risk of its rows' losses; `risk_aversion=0` is the usual fit.

    For two labels, of which the larger is positive, `loss` is "logistic" or "squared-hinge". For
    numbers it is "squared", "huber" (quadratic up to a residual of `huber_delta`, by default 1) or
    "poisson". The risks, `confidence` and `objective` are the portfolio's. The intercept is the
    last entry of `x` and is not penalised. `sample_weight` weighs the rows.
    """
    chosen = loss_named(loss, huber_delta=huber_delta)
    measure = risk_named(risk, risk_aversion, confidence, objective)
    source = labels.labelled_source(X, chosen.is_classification, sample_weight, y=y)
    linear = for_targets(None, source, LinearLoss(chosen, bool(intercept)))
    penalty, names = (
        labels.feature_penalty(source, l1, l2, intercept),
        labels.variable_names(source, intercept),
    )
    if isinstance(measure, RiskMeasure):
        return RiskAverse(source, linear, measure, penalty, names)
    return EnvelopeLearning(source, linear, measure, penalty, names)
