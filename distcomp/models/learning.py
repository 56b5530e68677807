"""Risk-averse classification and regression."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from distcomp import checks, regularizers
from distcomp.data.source import Source
from distcomp.kernels.linear import LinearLoss
from distcomp.kernels.losses import LOGISTIC
from distcomp.models import labels
from distcomp.models.centring import LinearModel, centred_loss
from distcomp.models.measures import measure_named
from distcomp.models.risk import RiskProblem
from distcomp.problem import Problem, Snapshot
from distcomp.regularizers import Regularizer
from distcomp.tasks import Reader

SEPARABLE = (
    "The classes are separable and nothing penalises the weights, so the loss keeps falling as "
    "they grow and has no minimum. Add an l2 or l1 penalty."
)


class RiskAverse(RiskProblem, LinearModel):
    array_names = ("X", "y")

    def prepare(self, reader: Reader) -> Problem:
        if self.loss.kind != LOGISTIC:
            return self
        negative, _ = labels.two_classes(labels.current_counts(reader, self.source)[0])
        return self._with_loss(replace(self.loss, threshold=negative))

    def conditioned(self, reader: Reader) -> Problem:
        return self._with_loss(centred_loss(reader, self.source, self.loss))

    def _with_loss(self, loss: LinearLoss) -> Problem:
        return RiskAverse(self.source, loss, self.measure, self.regularizer, self.names)

    def no_minimum(self, at: Snapshot) -> str | None:
        # One misclassified row alone would cost log 2.
        all_right = at.levels[0].value[0] * self.source.n_rows < math.log(2)
        free = not self.regularizer.value(np.ones(self.dimension))
        return SEPARABLE if self.loss.kind == LOGISTIC and all_right and free else None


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
) -> Problem:
    """A linear model with the least risk of its rows' losses; `risk_aversion=0` is the usual fit.

    `loss` is "logistic" (any two labels, the larger being positive), "squared" or "huber" (bending
    at a residual of 1). The risks are the portfolio's. The intercept is the last entry of `x` and
    is not penalised.
    """
    kind, measure = labels.loss_named(loss), measure_named(risk, risk_aversion)
    source = labels.labelled_source(X, kind == LOGISTIC, y=y)
    counts = labels.counts_in_memory(source) if kind == LOGISTIC else None
    threshold = None if counts is None else labels.two_classes(counts[0])[0]
    return RiskAverse(
        source,
        LinearLoss(kind, bool(intercept), threshold),
        measure,
        feature_penalty(source, l1, l2, intercept),
        labels.variable_names(source, intercept),
    )


def feature_penalty(source: Source, l1: float, l2: float, intercept: bool) -> Regularizer:
    penalised = np.append(np.ones(source.shapes[0][0]), np.zeros(int(bool(intercept))))
    weights = checks.non_negative("l1", l1), checks.non_negative("l2", l2)
    return regularizers.elastic_net(*(weight * penalised for weight in weights))
