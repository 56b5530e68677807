"""All of a problem that needs no pass over the rows: penalties, bounds, limits and costs."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from distcomp.core.arrays import LONG_ROUNDING, TINY, Indices, Matrix, Vector
from distcomp.core.errors import InputError
from distcomp.problems.minorant import Minorant
from distcomp.problems.penalties.polyhedral import Polyhedral
from distcomp.problems.penalties.regularizer import Polyhedron, Regularizer
from distcomp.problems.regions.limits import HOLDS, Limit, allowance

# A bound that so many assets share, or fewer, is named for each of them.
FEW_ASSETS = 3
# Rounds in which one limit's bounds on the weights tighten those of the next.
ENCLOSING_ROUNDS = 2
# Rounds in which making up for rounded weights brings further limits to bind.
SETTLING_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class TradingCosts:
    """`rates . |x - previous|`."""

    rates: Vector
    previous: Vector


@dataclass(frozen=True)
class RegionDuals:
    """In the objective's units: a vector for each limit, and a subgradient of the costs."""

    limits: list[Vector]
    costs: Vector


@dataclass(frozen=True, eq=False)
class Region:
    """With limits or costs, the penalty has a polyhedron, and at most one budget, on all of `x`."""

    penalty: Regularizer
    limits: tuple[Limit, ...] = ()
    costs: TradingCosts | None = None
    # For messages about limits.
    names: Sequence[str] = ()

    @property
    def is_plain(self) -> bool:
        """Whether the penalty's prox is all that a method needs."""
        return not self.limits and self.costs is None

    @cached_property
    def sets(self) -> Polyhedron:
        sets = self.penalty.polyhedron()
        assert sets is not None
        return sets

    @cached_property
    def regularizer(self) -> Regularizer:
        """The penalty. Its bounds are finite wherever the limits allow, as a proof needs."""
        if not self.limits:
            return self.penalty
        sets, size = self.sets, len(self.names)
        ridge = self.penalty.split_ridge(size)[0]
        try:
            return Polyhedral(sets.l1, ridge, *self.enclosure(), sets.budget).sized(size)
        except InputError:
            # The limits cannot hold, which the judge explains.
            return self.penalty

    def trading_costs(self, x: Vector) -> float:
        costs = self.costs
        return 0.0 if costs is None else float(costs.rates @ np.abs(x - costs.previous))

    @cached_property
    def kinks(self) -> list[Vector]:
        """Points that costs and limits make an optimum's entries rest on."""
        kinks = [each.kink for each in self.limits if each.kink is not None]
        if self.costs is None:
            return kinks
        return [np.where(self.costs.rates > 0, self.costs.previous, np.inf), *kinks]

    def is_loose(self, x: Vector) -> NDArray[np.bool_]:
        """Whether each entry is off its bounds and its kinks."""
        loose: NDArray[np.bool_] = self.sets.snapped(x, 0.0, self.kinks)[1]
        return loose

    def holding(self, x: Vector) -> float:
        """A size for the weights, also where they are 0."""
        ends = np.abs([self.sets.lower, self.sets.upper])
        return float(np.abs(x).sum() or ends.max(where=np.isfinite(ends), initial=0.0) or 1.0)

    def no_duals(self, dimension: int) -> RegionDuals:
        return RegionDuals([each.no_dual for each in self.limits], np.zeros(dimension))

    def slopes(self, duals: RegionDuals, cost_weight: float) -> Vector:
        """What the costs and the limits add to the Lagrangian's gradient."""
        return sum((slope for slope, _ in self._planes(duals, cost_weight)), 0 * duals.costs)

    def added_to(self, plane: Minorant, duals: RegionDuals, cost_weight: float) -> Minorant:
        """A plane below the costs and whatever `plane` lies below, within the limits."""
        if self.is_plain:
            return plane
        slopes, levels = map(np.array, zip(*self._planes(duals, cost_weight), strict=True))
        total, sizes = slopes.sum(axis=0), np.abs(slopes).sum(axis=0)
        value = plane.value + levels.sum() + total @ plane.x
        value -= LONG_ROUNDING * (np.abs(levels).sum() + sizes @ np.abs(plane.x))
        error = plane.error + LONG_ROUNDING * sizes
        return Minorant(plane.x, float(value), plane.gradient + total, error)

    def _planes(
        self, duals: RegionDuals, cost_weight: float
    ) -> Iterator[tuple[Vector, list[float]]]:
        """Each slope, and the terms of its value at 0."""
        if self.costs is not None:
            most = cost_weight * self.costs.rates
            slope = np.clip(duals.costs, -most, most)
            yield slope, [-float(slope @ self.costs.previous), 0.0]
        for limit, dual in zip(self.limits, duals.limits, strict=True):
            slope, level = limit.minorant(dual)
            yield slope, [level, -limit.multiplier(dual) * limit.bound]

    def normals(self, x: Vector) -> Matrix:
        """The gradients of the limits that have no room to spare."""
        tight = [each for each in self.limits if each.excess(x) > -HOLDS * each.scale(x)]
        return np.reshape([each.gradient(x) for each in tight], (-1, len(x)))

    def violation(self, x: Vector) -> float:
        return max([0.0, *(each.excess(x) for each in self.limits)])

    def holds(self, x: Vector) -> bool:
        return all(each.excess(x) <= allowance(each.scale(x)) for each in self.limits)

    def enclosure(self) -> tuple[Vector, Vector]:
        """The bounds, with ones that the limits keep out of reach in place of infinite ones."""
        own = self.sets
        lower, upper = own.lower, own.upper
        for _ in range(ENCLOSING_ROUNDS):
            lower, upper = own._replace(lower=lower, upper=upper).implied_bounds()
            if np.isfinite([lower, upper]).all():
                break
            for limit in self.limits:
                lower, upper = limit.enclosure(lower, upper)
        endless = np.isinf(own.implied_bounds())
        spare = np.nan_to_num(np.abs([lower, upper]), posinf=0.0).max() or 1.0
        return (
            np.where(endless[0], np.minimum(lower, own.upper) - spare, own.lower),
            np.where(endless[1], np.maximum(upper, own.lower) + spare, own.upper),
        )

    def settled(self, x: Vector, within: Vector) -> Vector:
        """With the entries that are `within` of a bound or a kink put on it.

        The others make up for that, so that the budget and the limits that bind still hold.
        """
        sets = self.sets
        x, loose = sets.snapped(x, within, self.kinks)
        if not self.limits and sets.budget is not None and loose.any():
            room = loose * np.minimum(np.minimum(x - sets.lower, sets.upper - x), abs(x) + TINY)
            x += (sets.budget - x.sum()) * (room / (room.sum() or 1.0))
        binding: list[Limit] = []
        for _ in range(SETTLING_ROUNDS if self.limits and loose.any() else 0):
            tight = [each for each in self.limits if each.excess(x) > -HOLDS * each.scale(x)]
            binding += [each for each in tight if each not in binding]
            x[loose] += within[loose] * self._correction(x, binding, within * loose)[loose]
            if self.holds(x):
                break
        return self.penalty.project(np.clip(x, sets.lower, sets.upper))

    def _correction(self, x: Vector, binding: list[Limit], steps: Vector) -> Vector:
        """The least one, in `steps`, that meets the budget and these limits exactly."""
        rows = [each.gradient(x) / each.unit for each in binding]
        misses = [(each.bound - each.value(x)) / each.unit for each in binding]
        if self.sets.budget is not None:
            rows, misses = [*rows, np.ones(len(x))], [*misses, self.sets.budget - x.sum()]
        scaled = np.reshape(rows, (-1, len(x))) * steps
        if not rows:
            return 0 * x
        change = np.asarray(np.linalg.lstsq(scaled, misses, HOLDS)[0], np.float64)
        # Limits that nearly repeat each other can ask for more than a correction.
        return change if np.abs(change).max() <= len(x) else 0 * x

    # The parts, by their names in messages.

    def parts(self) -> list[str]:
        budget = [] if self.sets.budget is None else [self._budget_name()]
        bounds = [name for name, _, _ in self._bounds()]
        return list(dict.fromkeys([*(each.name for each in self.limits), *budget, *bounds]))

    def only(self, parts: Collection[str]) -> "Region":
        """Without the other parts, and without penalties or costs."""
        sides = np.array([[-np.inf], [np.inf]]).repeat(len(self.names), axis=1)
        for name, side, assets in self._bounds():
            if name in parts:
                sides[side, assets] = (self.sets.lower, self.sets.upper)[side][assets]
        keeps_budget = self.sets.budget is not None and self._budget_name() in parts
        limits = tuple(each for each in self.limits if each.name in parts)
        budget = self.sets.budget if keeps_budget else None
        penalty = Polyhedral(0.0, 0.0, sides[0], sides[1], budget).sized(len(self.names))
        return Region(penalty, limits, None, self.names)

    def bound_name(self, side: int, assets: Sequence[int] | Indices) -> str:
        bound = (
            f"{('>=', '<=')[side]} {(self.sets.lower, self.sets.upper)[side][assets[0]] + 0.0:.12g}"
        )
        if len(assets) == 1:
            return f"{self.names[assets[0]]} {bound}"
        if len(assets) == len(self.names):
            return f"bounds: every weight {bound}"
        first = ", ".join(self.names[each] for each in assets[:FEW_ASSETS])
        return f"bounds: each of {first} and {len(assets) - FEW_ASSETS} more {bound}"

    def _budget_name(self) -> str:
        return f"budget={self.sets.budget:.12g}"

    def _bounds(self) -> Iterator[tuple[str, int, Indices]]:
        for side, bounds in enumerate((self.sets.lower, self.sets.upper)):
            for value in np.unique(bounds[np.isfinite(bounds)]):
                sharing = np.flatnonzero(bounds == value)
                apart = len(sharing) <= FEW_ASSETS and len(sharing) < len(bounds)
                for assets in sharing[:, None] if apart else [sharing]:
                    yield self.bound_name(side, assets), side, assets
