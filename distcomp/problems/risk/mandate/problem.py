"""A portfolio under a mandate: the plain problem's passes, with another objective and limits."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np

from distcomp.core.arrays import Matrix, Vector, is_sparse
from distcomp.core.errors import InputError
from distcomp.core.snapshot import HessianRequest, Snapshot
from distcomp.core.source import Source
from distcomp.core.tasks import TYPICAL_ROWS, Reader
from distcomp.losses.extents import Extents
from distcomp.losses.linear import LinearLoss, worth_fusing
from distcomp.problems.minorant import Minorant, of_linear_loss
from distcomp.problems.penalties.polyhedral import Polyhedral
from distcomp.problems.problem import Problem
from distcomp.problems.regions.limits import Distance, Limit, Linear, Tracking
from distcomp.problems.regions.region import Region
from distcomp.problems.regions.tracking import tracking_root, triangular_root
from distcomp.problems.risk.band import BandSums, Selection, Threshold
from distcomp.problems.risk.envelope import BandSnapshot
from distcomp.problems.risk.mandate.goal import Goal, Multipliers
from distcomp.problems.risk.mandate.terms import Mandate
from distcomp.problems.risk.portfolio import EnvelopePortfolio, Portfolio
from distcomp.problems.risk.risk import RiskPass, extents_of, moments_of
from distcomp.risks import MEAN, RISKS
from distcomp.risks.measure import RiskMeasure

SnapshotT = TypeVar("SnapshotT", bound=Snapshot)

RISKLESS_RATIO = (
    "These weights beat the risk-free rate with a risk term of zero or less, so the ratio has no "
    "maximum. Raise risk_free_rate or confidence, or limit the assets that have no risk."
)


def mandated(plain: Portfolio | EnvelopePortfolio, mandate: Mandate) -> Problem:
    if mandate.objective == "max-ratio" and _has_no_size(plain, mandate):
        raise InputError(
            '"max-ratio" does not say how much to hold. Give a budget, bounds or max_leverage'
        )
    if mandate.objective == "max-return" and mandate.max_risk is None:
        return SmoothMandate(plain, mandate, MEAN)
    if isinstance(plain, EnvelopePortfolio):
        return EnvelopeMandate(plain, mandate, plain.risk)
    risk = plain.risk
    if mandate.max_risk is not None and not risk.is_convex(of_linear_losses=True):
        raise InputError(f"max_risk needs a convex risk, and {risk.name} is not known to be")
    if mandate.objective == "max-ratio":
        if risk.as_norm is None:
            raise InputError(f'"max-ratio" is not known to be convex with {risk.name} risk')
        risk = RISKS[risk.as_norm]()
    return SmoothMandate(plain, mandate, risk)


def _has_no_size(plain: Problem, mandate: Mandate) -> bool:
    """Whether every multiple of an allowed portfolio is allowed."""
    sets = plain.regularizer.polyhedron()
    assert sets is not None
    ends = [[each.lower, each.upper] for each in mandate.constraints]
    numbers = np.concatenate([sets.lower, sets.upper, np.ravel(ends), [sets.budget or 0.0]])
    caps = mandate.max_turnover, mandate.max_leverage, mandate.max_tracking_error, mandate.max_risk
    return not numbers[np.isfinite(numbers)].any() and all(each is None for each in caps)


class MandateProblem(Problem):
    """Only a prepared one has a goal."""

    source: Source
    linear: LinearLoss
    goal: Goal
    extents: Extents
    takes_any_method = False

    def __init__(self, plain: Portfolio | EnvelopePortfolio, mandate: Mandate, risk: Any) -> None:
        parts = plain.source, plain.linear, risk, plain.regularizer, plain.names, plain.x0
        super().__init__(*parts)  # type: ignore[arg-type, call-arg]
        self.plain, self.mandate = plain, mandate
        # The ratio of a variance is solved for in terms of its root.
        self.takes_root = risk is not MEAN and risk.name != plain.risk.name

    @abstractmethod
    def term(self, at: Snapshot) -> float:
        """The risk term that the goal is stated in."""

    def settings(self) -> Mandate:
        return self.mandate

    def prepare(self, reader: Reader, presolve: bool) -> Self:
        mandate, sets, zeros = self.mandate, self.regularizer.polyhedron(), np.zeros(self.dimension)
        task = RiskPass(self.linear, MEAN, self.x0, 0.0, worth_fusing(self.source), True)
        moments, extents = reader.reduce(self.source, task)
        assert sets is not None and extents.data is not None
        mean, largest = -moments.mean_gradient, extents.data.column_sizes
        rows = reader.typical_rows(self.source, TYPICAL_ROWS)[0]
        usual = np.abs(rows.toarray() if is_sparse(rows) else rows).mean(axis=0, dtype=np.float64)
        sizes = np.where(usual > 0, usual, largest)
        # The first snapshot says where rows are not finite.
        limits = tuple(self._limits(reader, mean)) if np.isfinite(mean).all() else ()
        names = self.names or tuple(map(str, range(self.dimension)))
        cap, is_ratio = mandate.max_risk, mandate.objective == "max-ratio"
        goal = Goal(
            Region(names, sets.lower, sets.upper, sets.budget, limits),
            mean,
            sizes if sizes.any() else sizes + 1.0,
            of_return=float(mandate.objective != "min-risk"),
            of_risk=0.0 if mandate.objective == "max-return" else self.plain.risk.aversion,
            costs=zeros if mandate.transaction_costs is None else mandate.transaction_costs,
            previous=zeros if mandate.previous_weights is None else mandate.previous_weights,
            cap=math.copysign(abs(cap) ** 0.5, cap) if cap and self.takes_root else cap,
            rate=mandate.risk_free_rate if is_ratio else None,
        )
        prepared = self.with_goal(goal, sets.l1, self.regularizer.split_ridge(self.dimension)[0])
        prepared.extents = extents
        return prepared

    def with_goal(self, goal: Goal, l1: Any = 0.0, l2: Any = 0.0) -> Self:
        """Its bounds are finite wherever the limits allow, as a proof needs them to be."""
        other, region = copy(self), goal.region
        lower, upper = region.enclosure()
        try:
            sets = Polyhedral(l1, l2, lower, upper, region.budget).sized(self.dimension)
        except InputError:
            # The limits cannot hold, which the method explains.
            sets = Polyhedral(l1, l2, region.lower, region.upper, region.budget)
        other.goal, other.regularizer = goal, sets.sized(self.dimension)
        other.x0 = other.regularizer.project(self.x0)
        return other

    def least_risk(self, region: Region) -> Self:
        """The problem of the least risk term in `region`."""
        goal = self.goal
        return self.with_goal(
            Goal(region, goal.mean, goal.sizes, 0.0, 1.0, 0 * goal.costs, goal.previous)
        )

    @property
    def cap_name(self) -> str:
        return f"max_risk={self.mandate.max_risk:.12g}"

    def stated(self, term: float) -> float:
        """A risk term in the user's own measure."""
        return term * abs(term) if self.takes_root else term

    def local_goal(self, at: Snapshot) -> Goal:
        return self.goal.linearised(at.x, self.term(at))

    def holds(self, at: Snapshot) -> bool:
        return self.goal.region.holds(at.x) and self.goal.meets_cap(self.term(at))

    def merit(self, at: Snapshot, multipliers: Multipliers | None) -> float:
        penalty = 0.0 if multipliers is None else multipliers.penalty
        return at.objective + penalty * self.goal.over_cap(self.term(at))

    def why_no_bound(self) -> str | None:
        mandate = self.mandate
        caps = mandate.max_turnover, mandate.max_leverage, mandate.max_tracking_error
        limited = mandate.constraints or any(each is not None for each in caps)
        convex = self.plain.risk.is_convex(of_linear_losses=True)
        return None if limited and convex else self.plain.why_no_bound()

    def minorant(self, at: Snapshot, multipliers: Vector | None) -> Minorant:
        """Only a step's multipliers give a useful one."""
        return Minorant.level(at.x, -np.inf)

    def least_value(self, at: Snapshot) -> float:
        return -np.inf if self.goal.of_return else self.plain.least_value(at)

    def no_minimum(self, at: Snapshot) -> str | None:
        goal = self.goal
        riskless = self.term(at) <= goal.least_risk(at.x) < goal.excess_return(at.x)
        return RISKLESS_RATIO if goal.rate is not None and riskless and self.holds(at) else None

    def figures(self, at: Snapshot) -> dict[str, Any]:
        mandate, goal, x = self.mandate, self.goal, at.x
        found: dict[str, Any] = {} if goal.rate is None else {"ratio": -at.objective}
        if mandate.previous_weights is not None:
            trades = x - goal.previous
            found["turnover"] = float(np.abs(trades).sum())
            found["trades"] = dict(zip(goal.region.names, trades.tolist(), strict=True))
        if mandate.transaction_costs is not None:
            found["transaction_costs"] = goal.trading_costs(x)
        if mandate.max_leverage is not None:
            found["leverage"] = float(np.abs(x).sum())
        for limit in goal.region.limits:
            if isinstance(limit, Tracking):
                found["tracking_error"] = limit.value(x)
        if mandate.groups:
            found["groups"] = {name: float(row @ x) for name, row in mandate.groups.items()}
        return found

    def _with_mandate(self, at: SnapshotT) -> SnapshotT:
        goal, term = self.goal, self.term(at)
        over = self.stated(term) - self.stated(goal.cap or 0.0) if goal.over_cap(term) else 0.0
        objective = goal.value(at.x, term) + self.regularizer.value(at.x)
        return replace(at, objective=objective, violation=max(goal.region.violation(at.x), over))

    def _limits(self, reader: Reader, mean: Vector) -> Iterator[Limit]:
        mandate = self.mandate
        for each in mandate.constraints:
            if each.upper < np.inf:
                yield Linear(each.name, each.upper, each.row, each.lower == each.upper)
            if -np.inf < each.lower != each.upper:
                yield Linear(each.name, -each.lower, -each.row, sign=-1.0)
        if (floor := mandate.min_return) is not None:
            yield Linear(f"min_return={floor:.12g}", -floor, -mean, sign=-1.0)
        if (most := mandate.max_turnover) is not None:
            assert mandate.previous_weights is not None
            yield Distance(f"max_turnover={most:.12g}", most, mandate.previous_weights)
        if (most := mandate.max_leverage) is not None:
            yield Distance(f"max_leverage={most:.12g}", most, np.zeros(self.dimension))
        if (most := mandate.max_tracking_error) is not None:
            root = tracking_root(reader, self.source, mean, mandate)
            yield Tracking(f"max_tracking_error={most:.12g}", most, *root)


class SmoothMandate(MandateProblem, Portfolio):
    def evaluate(self, reader: Reader, x: Vector, near: Snapshot | None) -> Snapshot:
        mean = -self.goal.mean if near is None else moments_of(near).mean_gradient
        return self._with_mandate(self.evaluate_with(reader, x, float(mean @ x), self.extents.data))

    @property
    def term_alone(self) -> RiskMeasure:
        return replace(self.risk, aversion=1.0, mean_weight=0.0)

    @property
    def is_norm(self) -> bool:
        return self.risk.as_norm == self.risk.name

    @property
    def has_fixed_curvature(self) -> bool:
        return self.risk.as_norm == MEAN.as_norm

    def term_curvature(self, reader: Reader, at: Snapshot, sample: int) -> Matrix:
        """The term's Hessian, or for a norm, half of its square's. It is semidefinite."""
        if not self.risk.aversion:
            return np.zeros((self.dimension,) * 2)
        multipliers = np.array([0.0, 0.5]) if self.is_norm else None
        hessian = self.hessian(reader, at, HessianRequest(multipliers, sample))
        if not hessian.representative:
            hessian = self.hessian(reader, at, HessianRequest(multipliers))
        root = triangular_root(hessian.matrix / (1.0 if self.is_norm else self.risk.aversion))
        return root.T @ root

    def term(self, at: Snapshot) -> float:
        return self.term_and_gradient(at)[0]

    def term_and_gradient(self, at: Snapshot) -> tuple[float, Vector]:
        moments, risk = moments_of(at), self.risk
        if risk.has_term:
            return self.term_alone.value_and_gradient(moments)
        value, gradient = risk.value_and_gradient(moments)
        excess = value - moments.mean, gradient - moments.mean_gradient
        return excess[0] / risk.aversion, excess[1] / risk.aversion

    def term_plane(self, at: Snapshot, share: float = 1.0) -> Minorant:
        """A share of the tangent lies below a norm too."""
        risk, (value, gradient) = self.risk, self.term_and_gradient(at)
        factors = (self.term_alone if risk.has_term else risk).tangent(moments_of(at), None)[2]
        factors /= 1.0 if risk.has_term else risk.aversion
        tangent = share * value, share * gradient, share * factors
        return of_linear_loss(self.linear, at.x, tangent, extents_of(at), (-np.inf, np.inf))

    def report(self, reader: Reader, at: Snapshot) -> dict[str, Any]:
        same = isinstance(self.plain, Portfolio) and self.risk.name == self.plain.risk.name
        plain = at if same or self.takes_root else self.plain.evaluate(reader, at.x, None)
        return self.plain.report(reader, plain) | self.figures(at)


class EnvelopeMandate(MandateProblem, EnvelopePortfolio):
    def term(self, at: Snapshot) -> float:
        assert isinstance(at, BandSnapshot)
        return at.term

    @property
    def has_exact_model(self) -> bool:
        return self.goal.rate is None

    def ray_slope(self, at: BandSnapshot, ray: Vector, term: float) -> float:
        goal = self.goal
        blocked = not all(each.recedes(ray) for each in goal.region.limits)
        if blocked or goal.rate is not None or (goal.cap is not None and term > 0):
            return np.inf
        return replace(goal, previous=0 * ray).value(ray, term)

    def report(self, reader: Reader, at: Snapshot) -> dict[str, Any]:
        return EnvelopePortfolio.report(self, reader, at) | self.figures(at)

    def _snapshot(
        self, x: Vector, band: BandSums, selection: Selection, term: float, exact: Threshold | None
    ) -> BandSnapshot:
        return self._with_mandate(super()._snapshot(x, band, selection, term, exact))
