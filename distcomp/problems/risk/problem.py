"""The problem behind every model of the rows' losses. A model only chooses its parts."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.batch import Batch
from distcomp.core.errors import InputError
from distcomp.core.snapshot import Hessian, HessianRequest, Linearization, Snapshot
from distcomp.core.source import Source
from distcomp.core.tasks import Reader, Reducer, Task
from distcomp.core.updates import PoolLayout
from distcomp.losses.extents import DataRanges, Extents
from distcomp.losses.linear import LinearLoss, worth_fusing
from distcomp.losses.rows import RowLosses
from distcomp.problems.estimators import CompiledEstimator, RiskEstimator
from distcomp.problems.minorant import Minorant
from distcomp.problems.problem import Feature, Problem, Smoothing
from distcomp.problems.regions.mandate import Mandate
from distcomp.problems.regions.region import Region
from distcomp.problems.risk.band import BandPass, Selection
from distcomp.problems.risk.chain import chain, linearized_chain
from distcomp.problems.risk.distribution import Losses
from distcomp.problems.risk.goal import Goal, Measure
from distcomp.problems.risk.hessian import Lagrangian, RiskGram, RiskHessian, SoftmaxRiskGram
from distcomp.problems.risk.passes import RatesPass, RiskPass, reduced
from distcomp.problems.risk.proofs import Proofs
from distcomp.problems.risk.scoring import MOST_LOSSES, Collected, ValuesOnly, scoring_selection
from distcomp.problems.risk.snapshot import RiskSnapshot, as_risk_snapshot, beside
from distcomp.problems.risk.tail import Tail, first_selection
from distcomp.risks import MEAN
from distcomp.risks.envelope import EnvelopeRisk
from distcomp.risks.measure import RiskMeasure
from distcomp.risks.moments import Moments

# A Hessian of a user's losses takes a product for each variable. Up to this many, they are two
# calls for each block.
NARROW = 256


class Recipe(ABC):
    """A model as the user asked for it."""

    @abstractmethod
    def parts(self, reader: Reader | None, presolve: bool) -> "Parts":
        """Without a `reader`, what only a pass can tell is left out. With `presolve`, the parts
        may be in variables that suit a solver better.
        """

    @abstractmethod
    def report(
        self, problem: "RiskProblem", reader: Reader, at: RiskSnapshot
    ) -> dict[str, Any]: ...

    def flat(self, x: Any) -> Any:
        """A point in the user's own form, as a vector or by name."""
        return x

    def unflatten(self, x: Vector) -> Any:
        return x


@dataclass(frozen=True)
class Parts:
    recipe: Recipe
    source: Source
    losses: RowLosses
    goal: Goal
    region: Region
    x0: Vector
    names: Sequence[str] | None
    array_names: tuple[str, ...]
    mandate: Mandate | None = None
    # Of linear losses, once a pass has found them. The gradient is exact on a sample too.
    mean_gradient: Vector | None = None
    ranges: DataRanges | None = None
    # False where snapshots only score points.
    has_gradients: bool = True


class RiskProblem(Problem):
    """Minimise a goal of the rows' losses within a region. One pass serves all of its terms."""

    def __init__(self, parts: Parts) -> None:
        self.parts, self.source, self.goal = parts, parts.source, parts.goal
        self.row_losses = parts.losses
        self.linear: LinearLoss | None = parts.losses.as_linear
        goal, dimension = parts.goal, len(parts.x0)
        levels = chain(parts.losses, parts.source, goal)
        super().__init__(levels, dimension, parts.region.regularizer, names=parts.names)
        self.region, self.array_names = parts.region, parts.array_names
        self.step_type = parts.losses.step_type
        self.x0 = super().point(parts.x0)
        if (linear := self.linear) is not None:
            self.centring, self.scores_per_row = linear.of_variables(), linear.scores_per_row
            self.is_sized, self.has_gram = linear.is_sized, True
        self.has_hessian = self.has_gram or dimension <= NARROW or bool(goal.tails)
        self.has_gauss_newton = self.has_hessian and not self.has_gram
        self.is_quadratic = parts.losses.is_linear and not (goal.tails or goal.caps or goal.ratio)
        self.is_quadratic &= all(each.is_quadratic for each in goal.smooth.values())

    def with_parts(self, **changes: Any) -> "RiskProblem":
        return RiskProblem(replace(self.parts, **changes))

    @property
    def has_limits(self) -> bool:
        """Also before the region is prepared."""
        mandate = self.parts.mandate
        if mandate is None:
            return not self.region.is_plain
        return mandate.has_limits or mandate.has_costs or mandate.objective == "max-ratio"

    @property
    def features(self) -> set[Feature]:
        goal = self.goal
        found = {
            Feature.LIMITS: self.has_limits,
            Feature.TAIL: goal.tails,
            Feature.ROW_KINKS: any(each.entropy_limit is None for each in goal.tails.values()),
            Feature.MIXED_TAIL: goal.tails and (len(goal.terms) > 1 or goal.is_constrained),
        }
        return super().features | {feature for feature, present in found.items() if present}

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        return self.row_losses.shapes or super().shapes

    @property
    def first_point(self) -> Vector:
        """A portfolio that is limited in its trades stays near its holdings."""
        mandate = self.parts.mandate
        held = mandate.previous_weights if mandate and self.row_losses.is_linear else None
        return self.x0 if held is None or self.region.is_plain else self.regularizer.project(held)

    def point(self, x: Any) -> Vector:
        is_flat = isinstance(x, np.ndarray) and x.ndim == 1
        return super().point(x if is_flat else self.parts.recipe.flat(x))

    def unflatten(self, x: Any) -> Any:
        """A result, or its `x`, in the form of the model's `x0`. A module is a copy."""
        vector = np.array(getattr(x, "x", x), dtype=np.float64)
        if vector.shape != (self.dimension,):
            raise InputError(f"x has shape {vector.shape}, expected ({self.dimension},)")
        return self.parts.recipe.unflatten(vector)

    def prepare(self, reader: Reader, presolve: bool) -> "RiskProblem":
        return RiskProblem(self.parts.recipe.parts(reader, presolve))

    def for_steps(self) -> "RiskProblem":
        """A linear model's gradients cost little, and give its bound."""
        return self.with_parts(has_gradients=self.linear is not None)

    def settings(self) -> Mandate | None:
        return self.parts.mandate

    def report(self, reader: Reader, at: Snapshot) -> dict[str, Any]:
        return self.parts.recipe.report(self, reader, as_risk_snapshot(at))

    # Passes.

    def losses(self, reader: Reducer, x: Vector) -> Losses:
        return Losses(reader, self.source, self.row_losses, x, self.goal.members)

    def evaluate(self, reader: Reader, x: Vector, near: Snapshot | None) -> RiskSnapshot:
        if self.parts.has_gradients:
            return self._evaluate(reader, x, near, first_selection)
        if self.source.n_rows > MOST_LOSSES:
            scoring = self.with_parts(losses=ValuesOnly(self.row_losses))
        else:
            reader = Collected.of(self.losses(reader, x))
            scoring = self.with_parts(losses=ValuesOnly(None))
        return scoring._evaluate(reader, x, near, scoring_selection)

    def with_gradients(self, reader: Reader, at: Snapshot) -> Snapshot:
        return at if self.parts.has_gradients else self._evaluate(reader, at.x, at, first_selection)

    def _evaluate(
        self,
        reader: Reader,
        x: Vector,
        near: Snapshot | None,
        select: Callable[[EnvelopeRisk, Losses], Selection],
    ) -> RiskSnapshot:
        selections = [select(each, self.losses(reader, x)) for each in self.goal.tails.values()]
        return self.exactly(reader, self.selecting(reader, x, near, selections))

    def selecting(
        self, reader: Reader, x: Vector, near: Snapshot | None, selections: Sequence[Selection]
    ) -> RiskSnapshot:
        """With these bands. Unless one holds all rows, its tail's term is an upper bound."""
        goal, losses, fused = self.goal, self.row_losses, worth_fusing(self.source)
        ranges = self.parts.ranges if near is None else as_risk_snapshot(near).ranges
        needs_mean = any(each.needs_mean for each in goal.smooth.values())
        mean, finds = self._mean(reader, x, near) if needs_mean else 0.0, ranges is None
        tasks: list[Task[Any]] = [
            RiskPass(losses, each, x, mean, fused, finds) for each in goal.smooth.values()
        ]
        pairs = list(zip(goal.tails.values(), selections, strict=True))
        tasks += [BandPass(losses, risk, x, each, fused, finds) for risk, each in pairs]
        others = [] if goal.rates is None else [RatesPass(goal.rates, x, fused, finds)]
        found = reduced(reader, self.source, tasks, goal.members, others)
        smooth, bands = found[: len(goal.smooth)], found[len(goal.smooth) : len(tasks)]
        tails = [Tail.of(risk, band, each) for (risk, each), band in zip(pairs, bands, strict=True)]
        rates = None if goal.rates is None else goal.rates.mixed(x, *found[-1][0].arrays)
        extents = bands[0].extents if bands and not others else found[-1][1]
        extents = extents if finds else replace(extents, data=ranges)
        return self._snapshot(x, [each[0] for each in smooth], tails, rates, extents)

    def exactly(self, reader: Reader, at: Snapshot) -> RiskSnapshot:
        at = as_risk_snapshot(at)
        if all(each.exact is not None for each in at.tails) or not at.finite:
            return at
        tails, losses = [], self.losses(reader, at.x)
        for risk, each in zip(self.goal.tails.values(), at.tails, strict=True):
            found = risk.term(each.distribution(losses), each.selection.threshold)
            tails.append(Tail(each.band, each.selection, *found))
        return self._snapshot(at.x, at.moments, tails, at.rates, at.extents)

    def term(
        self, reader: Reducer, measure: Measure, x: Vector, near: Snapshot | None = None
    ) -> float:
        """The value of any term, whether or not the goal has it."""
        if isinstance(measure, EnvelopeRisk):
            return measure.term(self.losses(reader, x), None)[0]
        mean = self._mean(reader, x, near) if measure.needs_mean else 0.0
        return measure.value_and_gradient(self.moments(reader, measure, x, mean))[0]

    def moments(self, reader: Reducer, risk: RiskMeasure, x: Vector, mean: float = 0.0) -> Moments:
        task = RiskPass(self.row_losses, risk, x, mean, worth_fusing(self.source))
        moments: Moments = reduced(reader, self.source, [task], self.goal.members)[0][0]
        return moments

    def _mean(self, reader: Reducer, x: Vector, near: Snapshot | None) -> float:
        """The mean loss, for a term that needs it first. One pass tells a linear one anywhere."""
        if self.row_losses.is_linear and near is not None:
            known = as_risk_snapshot(near)
            first = known.moments[0] if known.moments else known.tails[0].band
            return float(first.mean_gradient @ x)
        if self.parts.mean_gradient is not None:
            return float(self.parts.mean_gradient @ x)
        return self.moments(reader, MEAN, x).mean

    def _snapshot(
        self,
        x: Vector,
        moments: list[Moments],
        tails: list[Tail],
        rates: Linearization | None,
        extents: Extents,
    ) -> RiskSnapshot:
        goal, region = self.goal, self.region
        terms, gradients = np.zeros(1 + len(goal.terms)), np.zeros((1 + len(goal.terms), x.size))
        if (known := self.parts.mean_gradient) is not None:
            terms[0], gradients[0] = known @ x, known
        elif goal.terms:
            first = moments[0] if moments else tails[0].band
            terms[0], gradients[0] = first.mean, first.mean_gradient
        for (k, measure), own in zip(goal.smooth.items(), moments, strict=True):
            terms[k], gradients[k] = measure.value_and_gradient(own)
        for (k, risk), tail in zip(goal.tails.items(), tails, strict=True):
            terms[k], gradients[k] = tail.term, tail.tangent(risk, tail.dual_sums(risk))[1]
        weights, values = goal.weights, goal.weights @ terms - goal.bounds
        costs = region.trading_costs(x)
        if goal.ratio is not None:
            weights = weights.copy()
            value, of_mean, of_risk = goal.ratio.linearised(x, region, values[0])
            weights[0] *= of_risk
            weights[0, 0], costs = of_mean, of_mean * costs
            values[0] = value - costs
        jacobian = weights @ gradients
        if rates is not None:
            values = beside(values, rates.value, bool(goal.terms))
            jacobian = beside(jacobian, rates.jacobian, bool(goal.terms))
        largest = int(np.argmax(values)) if goal.is_minimax else 0
        return RiskSnapshot(
            x,
            float(values[largest]) + costs + self.regularizer.value(x),
            jacobian[largest],
            linearized_chain(self.levels, goal, x, moments, (terms, gradients), rates),
            float(np.max(values[1:] if goal.is_constrained else [], initial=region.violation(x))),
            terms=terms,
            gradients=gradients,
            weights=weights,
            is_ratio=goal.ratio is not None,
            values=values,
            jacobian=jacobian,
            moments=moments,
            tails=tails,
            rates=rates,
            extents=extents,
            root_weights=goal.root_weights,
            smoothings=np.zeros(len(terms)),
        )

    # Curvature.

    def hessian(self, reader: Reader, at: Snapshot, request: HessianRequest) -> Hessian:
        return self.hessian_of(reader, at, self._lagrangian(at, request), request)

    def hessian_of(
        self, reader: Reader, at: Snapshot, lagrangian: Lagrangian, request: HessianRequest
    ) -> Hessian:
        if self.has_gram:
            gram = self._gram(at, lagrangian, request.full)
            return lagrangian.hessian(
                request, reader.reduce(self.source, gram, request.sample).arrays
            )
        task = RiskHessian(self.row_losses, at.x, lagrangian, request.gauss_newton)
        sums = reader.reduce(self.source, task, request.sample).arrays
        found = lagrangian.hessian(request._replace(full=True), sums)
        return found if request.full else Hessian(np.abs(found.matrix.diagonal()), found.diagonal)

    def gram(self, at: Snapshot, request: HessianRequest) -> RiskGram:
        return self._gram(at, self._lagrangian(at, request), request.full)

    def _gram(self, at: Snapshot, lagrangian: Lagrangian, full: bool) -> RiskGram:
        assert self.linear is not None
        terms = zip(self.goal.smooth.values(), as_risk_snapshot(at).moments, strict=True)
        centre = next((risk.gradient_centre(moments) for risk, moments in terms), 0 * at.x)
        kind: type[RiskGram] = RiskGram if self.scores_per_row == 1 else SoftmaxRiskGram
        return kind(self.linear, at.x, full, lagrangian, centre)

    def _lagrangian(self, at: Snapshot, request: HessianRequest) -> Lagrangian:
        at, multipliers = as_risk_snapshot(at), None if self.smooth else request.multipliers
        return Lagrangian.of(self.goal, at, *self.goal.split(multipliers, at.weights))

    def compiled_estimator(
        self, at: Snapshot, layout: PoolLayout, whole: Batch | None
    ) -> CompiledEstimator | None:
        goal = self.goal
        if self.linear is None or self.scores_per_row > 1 or goal.is_constrained:
            return None
        if (
            len(goal.terms) != 1
            or goal.tails
            or (goal.weights[0, 1] != 1 and goal.terms[0] != MEAN)
        ):
            return None
        moments, of_mean = as_risk_snapshot(at).moments[0], float(goal.weights[0] @ goal.means)
        return RiskEstimator.of(self.linear, goal.smooth[1], of_mean, moments, layout, whole)

    def smoothing(self, at: Snapshot) -> Smoothing | None:
        goal = self.goal

        def smoothed(column: int, smoothing: float) -> Problem:
            terms = list(goal.terms)
            terms[column - 1] = goal.smooth[column].smoothed(smoothing)
            return self.with_parts(goal=replace(goal, terms=tuple(terms)))

        for (k, risk), moments in zip(
            goal.smooth.items(), as_risk_snapshot(at).moments, strict=True
        ):
            if (ends := risk.smoothing_range(moments)) is not None:
                return Smoothing(*ends, partial(smoothed, k))
        return None

    # Proofs.

    @cached_property
    def proofs(self) -> Proofs:
        return Proofs(self.goal, self.region, self.linear, self.dimension, self.has_limits)

    def why_no_bound(self) -> str | None:
        return self.proofs.why_no_bound() if self.linear else super().why_no_bound()

    def minorant(self, at: Snapshot, multipliers: Vector | None) -> Minorant:
        return self.proofs.minorant(as_risk_snapshot(at), None if self.smooth else multipliers)

    def least_value(self, at: Snapshot) -> float:
        return self.proofs.least_value(as_risk_snapshot(at))

    def no_minimum(self, at: Snapshot) -> str | None:
        return self.proofs.no_minimum(as_risk_snapshot(at))


def as_risk_problem(problem: Problem) -> RiskProblem:
    assert isinstance(problem, RiskProblem)
    return problem
