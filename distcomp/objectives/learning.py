"""A risk measure of the losses of a linear model."""

from dataclasses import replace
from typing import Any

import numpy as np

from distcomp.core.errors import InputError
from distcomp.core.snapshot import Snapshot
from distcomp.core.source import Source
from distcomp.core.tasks import Reader, Reducer
from distcomp.losses.linear import LinearLoss
from distcomp.objectives.envelope import BandSnapshot, EnvelopeProblem
from distcomp.objectives.problem import Problem
from distcomp.objectives.risk import RiskProblem, moments_of, ranges_of
from distcomp.objectives.targets import CountValues, TargetRange, over_targets, two_classes

SEPARABLE = (
    "The classes are separable and nothing penalises the weights, so the loss keeps falling as "
    "they grow and has no minimum. Add an l2 or l1 penalty."
)


# Scores count as on the right side only once they lower the loss by far more than rounding.
MARGIN = 1e-6


class RiskAverse(RiskProblem):
    array_names = ("X", "y")

    def prepare(self, reader: Reader, presolve: bool) -> Problem:
        linear = for_targets(reader, self.source, self.linear)
        linear = linear.presolved(reader, self.source) if presolve else linear
        return RiskAverse(self.source, linear, self.risk, self.regularizer, self.names)

    def why_no_bound(self) -> str | None:
        return _why_no_bound(self)

    def least_value(self, at: Snapshot) -> float:
        return self.risk.mean_weight * self.linear.loss.least_mean(ranges_of(at).targets)

    def no_minimum(self, at: Snapshot) -> str | None:
        return _why_no_minimum(self, moments_of(at).largest)


class EnvelopeLearning(EnvelopeProblem):
    array_names = ("X", "y")

    def prepare(self, reader: Reader, presolve: bool) -> Problem:
        linear = for_targets(reader, self.source, self.linear)
        linear = linear.presolved(reader, self.source) if presolve else linear
        return EnvelopeLearning(self.source, linear, self.risk, self.regularizer, self.names)

    def why_no_bound(self) -> str | None:
        return _why_no_bound(self)

    def least_value(self, at: Snapshot) -> float:
        return self.risk.multiple_of_mean * self.linear.loss.least_mean(self.ranges(at).targets)

    def no_minimum(self, at: Snapshot) -> str | None:
        assert isinstance(at, BandSnapshot)
        return _why_no_minimum(self, at.band.summary.largest)

    def report(self, reader: Reader, at: Snapshot) -> dict[str, Any]:
        assert isinstance(at, BandSnapshot)
        return {"expected_loss": at.band.mean} | super().report(reader, at)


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


def for_targets(reader: Reducer | None, source: Source, linear: LinearLoss) -> LinearLoss:
    """The loss with its negative class, once the targets are known to suit it."""
    loss = linear.loss
    if loss.is_classification:
        counts = over_targets(reader, source, CountValues())
        return linear if counts is None else replace(linear, threshold=two_classes(counts[0])[0])
    ends = over_targets(reader, source, TargetRange()) if loss.least_target > -np.inf else None
    if ends is not None and ends[0] < loss.least_target:
        raise InputError(
            f"the {loss.name} loss needs targets of at least {loss.least_target:g}, "
            f"but y holds {ends[0]:g}"
        )
    if ends is not None and ends[1] == loss.least_target:
        raise InputError(f"y is {ends[1]:g} in every row, so the {loss.name} loss has no minimum")
    return linear
