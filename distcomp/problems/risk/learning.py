"""A risk measure of the losses of a linear model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distcomp.core.batch import Batch
from distcomp.core.errors import InputError
from distcomp.core.snapshot import HessianRequest, Snapshot
from distcomp.core.source import Source
from distcomp.core.tasks import Reader, Reducer
from distcomp.core.updates import PoolLayout
from distcomp.losses.linear import LinearLoss
from distcomp.losses.softmax import SoftmaxLoss
from distcomp.losses.softmax_gram import SoftmaxGram
from distcomp.losses.targets import CountValues, TargetRange, classes_of, over_targets
from distcomp.problems.estimators import CompiledEstimator
from distcomp.problems.penalties.regularizer import Regularizer
from distcomp.problems.problem import Problem
from distcomp.problems.risk.envelope import BandSnapshot, EnvelopeProblem
from distcomp.problems.risk.risk import RiskGram, RiskProblem, moments_of, ranges_of
from distcomp.regularizers import elastic_net
from distcomp.risks.envelope import EnvelopeRisk
from distcomp.risks.measure import RiskMeasure

SEPARABLE = (
    "The classes are separable and nothing penalises the weights, so the loss keeps falling as "
    "they grow and has no minimum. Add an l2 or l1 penalty."
)


# Scores count as on the right side only once they lower the loss by far more than rounding.
MARGIN = 1e-6
# With several scores, each step of the band method finds the eigenvalues of the whole Hessian.
MOST_TAIL_VARIABLES = 3000


@dataclass(frozen=True)
class LinearModel:
    """What the user asked for. The penalty and the names are those of one score."""

    source: Source
    linear: LinearLoss
    penalty: Regularizer
    names: Sequence[str] | None

    def loss(self, reader: Reader | None, presolve: bool) -> LinearLoss:
        """Until there is a `reader` for rows in files, a classifier has two classes."""
        linear = for_targets(reader, self.source, self.linear, self.penalty)
        return linear.presolved(reader, self.source) if reader and presolve else linear

    def for_scores(self, linear: LinearLoss) -> tuple[Regularizer, Sequence[str] | None]:
        """The penalty and the names of all scores."""
        if not isinstance(linear, SoftmaxLoss):
            return self.penalty, self.names
        size = self.linear.dimension(self.source)
        l2, rest = self.penalty.sized(size).split_ridge(size)
        sets = rest.polyhedron()
        assert sets is not None
        return (
            elastic_net(*(np.tile(each, len(linear.classes)) for each in (sets.l1, l2))),
            self.names and [f"{label}:{name}" for label in linear.classes for name in self.names],
        )


@dataclass(frozen=True)
class Learning(LinearModel):
    risk: RiskMeasure | EnvelopeRisk

    def problem(self, reader: Reader | None, presolve: bool = False) -> Problem:
        linear = self.loss(reader, presolve)
        if isinstance(self.risk, RiskMeasure):
            return RiskAverse(self, linear, self.risk)
        if linear.scores_per_row > 1 and linear.dimension(self.source) > MOST_TAIL_VARIABLES:
            raise InputError(
                f"with more than two classes, {self.risk.name} risk takes at most "
                f"{MOST_TAIL_VARIABLES:,} weights, not {linear.dimension(self.source):,}. "
                'The risks "entropic" and "semideviation" take any number'
            )
        return EnvelopeLearning(self, linear, self.risk)


def adopt(problem: Problem, linear: LinearLoss) -> None:
    """Tell the solver how the variables make up the scores."""
    problem.centring, problem.scores_per_row = linear.of_variables(), linear.scores_per_row
    problem.is_sized = linear.is_sized


@dataclass(frozen=True)
class SoftmaxRiskGram(SoftmaxGram, RiskGram):
    pass


class RiskAverse(RiskProblem):
    array_names = ("X", "y")

    def __init__(self, asked: Learning, linear: LinearLoss, risk: RiskMeasure) -> None:
        super().__init__(asked.source, linear, risk, *asked.for_scores(linear))
        self.asked = asked
        adopt(self, linear)

    def prepare(self, reader: Reader, presolve: bool) -> Problem:
        return self.asked.problem(reader, presolve)

    def gram(self, at: Snapshot, request: HessianRequest) -> RiskGram:
        gram = super().gram(at, request)
        return gram if self.scores_per_row == 1 else SoftmaxRiskGram(**vars(gram))

    def compiled_estimator(
        self, at: Snapshot, layout: PoolLayout, whole: Batch | None
    ) -> CompiledEstimator | None:
        return super().compiled_estimator(at, layout, whole) if self.scores_per_row == 1 else None

    def report(self, reader: Reader, at: Snapshot) -> dict[str, Any]:
        return self.linear.report()

    def why_no_bound(self) -> str | None:
        return _why_no_bound(self)

    def least_value(self, at: Snapshot) -> float:
        return self.risk.mean_weight * self.linear.loss.least_mean(ranges_of(at).targets)

    def no_minimum(self, at: Snapshot) -> str | None:
        return _why_no_minimum(self, moments_of(at).largest)


class EnvelopeLearning(EnvelopeProblem):
    array_names = ("X", "y")

    def __init__(self, asked: Learning, linear: LinearLoss, risk: EnvelopeRisk) -> None:
        super().__init__(asked.source, linear, risk, *asked.for_scores(linear))
        self.asked = asked
        adopt(self, linear)

    def prepare(self, reader: Reader, presolve: bool) -> Problem:
        return self.asked.problem(reader, presolve)

    def why_no_bound(self) -> str | None:
        return _why_no_bound(self)

    def least_value(self, at: Snapshot) -> float:
        return self.risk.multiple_of_mean * self.linear.loss.least_mean(self.ranges(at).targets)

    def no_minimum(self, at: Snapshot) -> str | None:
        assert isinstance(at, BandSnapshot)
        return _why_no_minimum(self, at.band.summary.largest)

    def report(self, reader: Reader, at: Snapshot) -> dict[str, Any]:
        assert isinstance(at, BandSnapshot)
        return {"expected_loss": at.band.mean} | super().report(reader, at) | self.linear.report()


def _why_no_bound(problem: RiskAverse | EnvelopeLearning) -> str | None:
    loss, risk = problem.linear.loss, problem.risk
    if not loss.is_convex:
        return f"the {loss.name} loss is not known to be convex"
    if not risk.is_convex(of_linear_losses=False):
        given = f"at risk_aversion={risk.aversion:g}" if risk.mean_weight else "alone"
        return (
            f"{risk.name} risk {given} is not convex in x. Use entropic risk, cvar, "
            "semideviation with risk_aversion at most 1, or risk_aversion=0"
        )
    penalised = problem.regularizer.value(np.ones(problem.dimension))
    return None if penalised else "nothing limits the weights. Add an l2 or l1 penalty"


def _why_no_minimum(problem: RiskAverse | EnvelopeLearning, largest_loss: float) -> str | None:
    loss = problem.linear.loss
    if not loss.never_vanishes or problem.regularizer.value(np.ones(problem.dimension)):
        return None
    # A row on the wrong side would have at least the loss of a score of zero.
    on_boundary = float(loss.row_function(np.zeros(1), np.ones(1))[0][0])
    return SEPARABLE if largest_loss < (1 - MARGIN) * on_boundary else None


def for_targets(
    reader: Reducer | None, source: Source, linear: LinearLoss, penalty: Regularizer
) -> LinearLoss:
    """The loss with its classes, once the targets are known to suit it."""
    loss = linear.loss
    if loss.is_classification:
        counts = over_targets(reader, source, CountValues())
        if counts is None:
            return linear
        classes, weights = classes_of(counts[0], only_two=not loss.has_softmax), counts[0].values()
        if len(classes) == 2:
            return linear.for_classes(*classes)
        if linear.positive is not None:
            raise InputError(f"positive applies to two classes, but y holds {len(classes)}")
        return SoftmaxLoss(
            loss,
            linear.intercept,
            classes=tuple(classes),
            least_share=min(weights) / sum(weights),
            is_penalised=bool(penalty.value(np.ones(linear.dimension(source)))),
        )
    if linear.positive is not None:
        raise InputError(f"positive applies to classes, but the {loss.name} loss predicts numbers")
    ends = over_targets(reader, source, TargetRange()) if loss.least_target > -np.inf else None
    if ends is not None and ends[0] < loss.least_target:
        raise InputError(
            f"the {loss.name} loss needs targets of at least {loss.least_target:g}, "
            f"but y holds {ends[0]:g}"
        )
    if ends is not None and ends[1] == loss.least_target:
        raise InputError(f"y is {ends[1]:g} in every row, so the {loss.name} loss has no minimum")
    return linear
