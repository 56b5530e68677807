"""Classifiers under a constraint that is itself a mean over rows."""

from dataclasses import replace
from functools import partial
from typing import Any

from distcomp.core import checks
from distcomp.core.aliases import matched
from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.core.tasks import Reader
from distcomp.losses import loss_named
from distcomp.losses.linear import LinearLoss
from distcomp.losses.logistic import Logistic
from distcomp.losses.targets import Counts, CountValues, over_targets
from distcomp.models import labels
from distcomp.models.aims import checked_aim
from distcomp.models.linear import UNCOUNTED, LinearModel
from distcomp.problems.problem import Problem
from distcomp.problems.risk.goal import Aim
from distcomp.problems.risk.problem import RiskProblem
from distcomp.problems.risk.rates import ClassLosses, GroupProbabilities, Rates
from distcomp.risks import MEAN
from distcomp.risks.envelope import DEFAULT_CONFIDENCE
from distcomp.risks.terms import Risk

CRITERIA = ("demographic-parity", "equalized-odds")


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
    l1: float = 0.0,
    risk: str | Risk | None = None,
    risk_aversion: float = 1.0,
    confidence: float = DEFAULT_CONFIDENCE,
    objective: str = "utility",
    bounds: Any = None,
    constraints: Any = None,
) -> Problem:
    """The least mean loss on the positives, with that on the negatives at most the bound.

    `positive` is the positive class's label. By default it is the larger. With a `risk`, the
    objective is that risk of the positives' losses, to which caps in `constraints` apply too. The
    arguments from `l1` on are those of `risk_averse`.
    """
    bound = checks.positive("max_negative_loss", max_negative_loss)
    chosen = loss_named(loss, huber_delta=huber_delta)
    if chosen.least_target > -1:
        raise InputError(f"the {loss} loss cannot take the classes as targets of -1 and 1")
    source = labels.labelled_source(X, True, sample_weight, y=y)
    linear = LinearLoss(chosen, bool(intercept), positive=positive)
    aim, rates = _aim(risk, risk_aversion, confidence, objective), partial(_class_losses, bound)
    model = LinearModel(source, linear, l1, l2, bounds, constraints, aim, confidence, rates, True)
    return RiskProblem(model.parts(None, presolve=False))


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
    l1: float = 0.0,
    risk: str | Risk | None = None,
    risk_aversion: float = 1.0,
    confidence: float = DEFAULT_CONFIDENCE,
    objective: str = "utility",
    bounds: Any = None,
    constraints: Any = None,
    criterion: str = "demographic-parity",
) -> Problem:
    """The least logistic loss, with any two groups' mean probabilities within the bound.

    `groups` may have several columns, each of which is bounded. `positive` is the positive class's
    label, by default the larger. The result's `report` also gives each group's real rate of
    positive decisions. The `criterion` "equalized-odds" compares the groups within each true label.
    With a `risk`, the objective is that risk of the losses. The arguments from `l1` to
    `constraints` are those of `risk_averse`.
    """
    bound = checks.non_negative("max_disparity", max_disparity)
    criterion = matched("criterion", criterion, CRITERIA)
    source = labels.labelled_source(X, True, sample_weight, y=y, groups=groups)
    linear = LinearLoss(Logistic(), bool(intercept), positive=positive)
    aim = _aim(risk, risk_aversion, confidence, objective)
    rates = partial(_probabilities, bound, criterion == "equalized-odds")
    model = LinearModel(source, linear, l1, l2, bounds, constraints, aim, confidence, rates, True)
    return RiskProblem(model.parts(None, presolve=False))


def _aim(risk: str | Risk | None, aversion: float, confidence: float, objective: str) -> Aim:
    if risk is None and (aversion not in (0, 1) or objective != "utility"):
        raise InputError("risk_aversion and objective need a risk")
    return checked_aim(
        MEAN.name if risk is None else risk,
        0.0 if risk is None else aversion,
        confidence,
        objective,
    )


def _class_losses(bound: float, linear: LinearLoss, source: Source, reader: Reader | None) -> Rates:
    return ClassLosses(bound, *_counted(linear, source, reader))


def _probabilities(
    bound: float, by_label: bool, linear: LinearLoss, source: Source, reader: Reader | None
) -> Rates:
    over_rows = partial(over_targets, reader, source)
    return GroupProbabilities(bound, by_label, *_counted(linear, source, reader), over_rows)


def _counted(
    linear: LinearLoss, source: Source, reader: Reader | None
) -> tuple[LinearLoss, Counts]:
    counts = over_targets(reader, source, CountValues())
    return (linear, counts) if counts else (replace(linear, positive=None), UNCOUNTED)
