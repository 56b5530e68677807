"""The parts of a linear model of labelled rows, for every model that has one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from distcomp import regularizers
from distcomp.core.arrays import ROUNDING
from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.core.tasks import Reader, Reducer
from distcomp.losses.linear import LinearLoss
from distcomp.losses.softmax import SoftmaxLoss
from distcomp.losses.targets import CountValues, TargetRange, classes_of, over_targets
from distcomp.models import labels
from distcomp.models.assets import Assets
from distcomp.models.bounds import sides
from distcomp.models.constraints import limits_and_caps
from distcomp.models.reports import loss_figures
from distcomp.problems.penalties.regularizer import Regularizer
from distcomp.problems.regions.limits import Limit
from distcomp.problems.regions.mandate import Mandate
from distcomp.problems.regions.region import Region
from distcomp.problems.risk.goal import Aim, Goal
from distcomp.problems.risk.problem import Parts, Recipe, RiskProblem
from distcomp.problems.risk.rates import Rates
from distcomp.problems.risk.snapshot import RiskSnapshot
from distcomp.risks.envelope import DEFAULT_CONFIDENCE
from distcomp.risks.terms import Cap

# With several scores, each step of the band method finds the eigenvalues of the whole Hessian.
MOST_TAIL_VARIABLES = 3000
# Until the workers have counted the labels, these only give the problem its shape.
UNCOUNTED = [{0: 1.0, 1: 1.0}] * 2

RatesOf: TypeAlias = Callable[[LinearLoss, Source, Reader | None], Rates]


@dataclass(frozen=True)
class LinearModel(Recipe):
    source: Source
    linear: LinearLoss
    l1: float
    l2: float
    bounds: Any
    constraints: Any
    # None where the rates give the objective.
    aim: Aim | None
    confidence: float = DEFAULT_CONFIDENCE
    rates: RatesOf | None = None
    # Whether the rates take two classes, and find them by themselves.
    rates_find_classes: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.constraints, Iterator):
            # They are read again when the classes are known.
            object.__setattr__(self, "constraints", list(self.constraints))

    def parts(self, reader: Reader | None, presolve: bool) -> Parts:
        source, linear = self.source, self.linear
        penalty = labels.feature_penalty(source, self.l1, self.l2, linear.intercept)
        if not self.rates_find_classes:
            is_held = any((self.l1, self.l2, self.bounds is not None, self.constraints is not None))
            linear = for_targets(reader, source, linear, is_held)
        linear = linear.presolved(reader, source) if reader and presolve else linear
        rates = None if self.rates is None else self.rates(linear, source, reader)
        if rates is not None:
            rates.source, linear = source, rates.linear
        names = labels.variable_names(source, linear.intercept)
        variables = self._variables(linear, names)
        mandate, penalty = self._mandate(linear, variables), self._for_scores(linear, penalty)
        region = Region(penalty) if mandate is None else mandate.region(penalty, variables.names)
        return Parts(
            self,
            source,
            linear,
            self._goal(linear, rates, mandate.caps if mandate else ()),
            replace(region, limits=tuple(_centred(each, linear) for each in region.limits)),
            np.zeros(len(variables)),
            names and variables.names,
            ("X", "y", "groups"),
            mandate,
        )

    def report(self, problem: RiskProblem, reader: Reader, at: RiskSnapshot) -> dict[str, Any]:
        goal, report = problem.goal, {}
        if self.aim is not None:
            report = loss_figures(problem, reader, at, self.aim, self.confidence)
        if goal.rates is not None and at.rates is not None:
            report |= goal.rates.report(reader, self.source, at.rates)
        assert problem.linear is not None
        return report | problem.linear.report()

    def _variables(self, linear: LinearLoss, names: Sequence[str] | None) -> Assets:
        own = names or (*Assets.of(self.source).names, *["intercept"] * linear.intercept)
        if classes := linear.report().get("classes"):
            own = [f"{label}:{name}" for label in classes for name in own]
        return Assets(own, "variable")

    def _for_scores(self, linear: LinearLoss, penalty: Regularizer) -> Regularizer:
        """The penalty and the bounds of all scores."""
        size = self.linear.dimension(self.source)
        l2, rest = penalty.sized(size).split_ridge(size)
        features, ends = Assets(Assets.of(self.source).names, "feature"), []
        for side, free in zip(
            sides(self.bounds, features, -np.inf), (-np.inf, np.inf), strict=True
        ):
            if np.shape(side) not in ((), (len(features),)):
                raise InputError(
                    f"bounds has {np.size(side)} entries for {len(features)} features; the "
                    'intercept is free, unless a constraint such as "intercept >= 0" limits it'
                )
            ends.append([*np.broadcast_to(side, len(features)), *[free] * linear.intercept])
        l1, l2, lower, upper = (
            np.tile(k, linear.scores_per_row) for k in (Region(rest).sets.l1, l2, *ends)
        )
        whole = regularizers.elastic_net(l1, l2)
        return (whole if self.bounds is None else whole + regularizers.box(lower, upper)).sized(
            len(l1)
        )

    def _mandate(self, linear: LinearLoss, variables: Assets) -> Mandate | None:
        try:
            limits, caps = limits_and_caps(self.constraints, variables, {}, self.confidence)
        except InputError:
            # The variables' names and number may depend on classes that are not yet counted.
            if linear.is_sized or self.rates_find_classes:
                raise
            return None
        is_stated = limits or caps or self.bounds is not None
        return Mandate(constraints=limits, caps=caps) if is_stated else None

    def _goal(self, linear: LinearLoss, rates: Rates | None, caps: tuple[Cap, ...]) -> Goal:
        if rates is not None and rates.is_minimax and caps:
            raise InputError(
                f"worst_group takes no cap on a risk, such as {caps[0]}; risk_averse does"
            )
        if rates is not None and not caps and not (self.aim and self.aim.aversion):
            return Goal((), np.zeros((1, 1)), rates=rates)
        assert self.aim is not None
        goal, size = self.aim.goal(caps), linear.dimension(self.source)
        if goal.tails and linear.scores_per_row > 1 and size > MOST_TAIL_VARIABLES:
            raise InputError(
                f"with more than two classes, {next(iter(goal.tails.values())).name} risk takes at "
                f"most {MOST_TAIL_VARIABLES:,} weights, not {size:,}. "
                'The risks "entropic" and "semideviation" take any number'
            )
        return goal if rates is None else replace(goal, rates=rates, members=rates.in_objective)


def _centred(limit: Limit, linear: LinearLoss) -> Limit:
    """The same limit on a presolve's variables."""
    assert limit.as_linear is not None
    rows = limit.as_linear.row.reshape(linear.scores_per_row, -1)
    if linear.scores_per_row > 1 and linear.intercept and abs(rows[:, -1].sum()) > ROUNDING:
        raise InputError(
            f"constraint {limit.name!r}: with more than two classes, only differences of the "
            "intercepts can be limited"
        )
    return replace(limit.as_linear, row=linear.centring.of_sums(rows).ravel())


def for_targets(
    reader: Reducer | None, source: Source, linear: LinearLoss, is_penalised: bool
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
            is_penalised=is_penalised,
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
