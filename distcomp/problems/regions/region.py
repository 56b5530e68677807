"""The weights that the bounds, the budget and a mandate's limits allow."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from distcomp.core.arrays import Indices, Vector
from distcomp.problems.penalties.polyhedral import Polyhedral
from distcomp.problems.regions.limits import HOLDS, Limit, allowance

# A bound that so many assets share, or fewer, is named for each of them.
FEW_ASSETS = 3
# Rounds in which one limit's bounds on the weights tighten those of the next.
ENCLOSING_ROUNDS = 2
# Rounds in which making up for rounded weights brings further limits to bind.
SETTLING_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Region:
    names: Sequence[str]
    lower: Vector
    upper: Vector
    budget: float | None
    limits: tuple[Limit, ...]

    def violation(self, x: Vector) -> float:
        return max([0.0, *(each.excess(x) for each in self.limits)])

    def holds(self, x: Vector) -> bool:
        return all(each.excess(x) <= allowance(each.scale(x)) for each in self.limits)

    def project(self, x: Vector) -> Vector:
        """Onto the bounds and the budget."""
        return Polyhedral(lower=self.lower, upper=self.upper, budget=self.budget).project(x)

    def enclosure(self) -> tuple[Vector, Vector]:
        """The bounds, with ones that the limits keep out of reach in place of infinite ones."""
        lower, upper = self.lower, self.upper
        for _ in range(ENCLOSING_ROUNDS):
            sets = Polyhedral(lower=lower, upper=upper, budget=self.budget).polyhedron()
            lower, upper = sets.implied_bounds()
            if np.isfinite([lower, upper]).all():
                break
            for limit in self.limits:
                lower, upper = limit.enclosure(lower, upper)
        own = Polyhedral(lower=self.lower, upper=self.upper, budget=self.budget).polyhedron()
        endless = np.isinf(own.implied_bounds())
        spare = np.nan_to_num(np.abs([lower, upper]), posinf=0.0).max() or 1.0
        return (
            np.where(endless[0], np.minimum(lower, self.upper) - spare, self.lower),
            np.where(endless[1], np.maximum(upper, self.lower) + spare, self.upper),
        )

    def settled(self, x: Vector, within: Vector, kinks: Iterable[Vector]) -> Vector:
        """With the weights that are `within` of a bound or a kink put on it.

        The others make up for that, so that the budget and the limits that bind still hold.
        """
        x, loose = np.clip(x, self.lower, self.upper), np.ones(len(x), bool)
        for place in (self.lower, self.upper, *kinks):
            near = loose & (np.abs(x - place) <= within) & (self.lower <= place)
            near &= place <= self.upper
            x, loose = np.where(near, place, x), loose & ~near
        binding: list[Limit] = []
        for _ in range(SETTLING_ROUNDS if loose.any() else 0):
            tight = [each for each in self.limits if each.excess(x) > -HOLDS * each.scale(x)]
            binding += [each for each in tight if each not in binding]
            x[loose] += within[loose] * self._correction(x, binding, within * loose)[loose]
            if self.holds(x):
                break
        return self.project(np.clip(x, self.lower, self.upper))

    def _correction(self, x: Vector, binding: list[Limit], steps: Vector) -> Vector:
        """The least one, in `steps`, that meets the budget and these limits exactly."""
        rows = [each.gradient(x) / each.unit for each in binding]
        misses = [(each.bound - each.value(x)) / each.unit for each in binding]
        if self.budget is not None:
            rows, misses = [*rows, np.ones(len(x))], [*misses, self.budget - x.sum()]
        scaled = np.reshape(rows, (-1, len(x))) * steps
        change = np.asarray(np.linalg.lstsq(scaled, misses, HOLDS)[0], np.float64)
        # Limits that nearly repeat each other can ask for more than a correction.
        return change if np.abs(change).max() <= len(x) else 0 * x

    # The parts, by their names in messages.

    def parts(self) -> list[str]:
        budget = [] if self.budget is None else [self._budget_name()]
        bounds = [name for name, _, _ in self._bounds()]
        return list(dict.fromkeys([*(each.name for each in self.limits), *budget, *bounds]))

    def only(self, parts: Collection[str]) -> "Region":
        sides = np.array([[-np.inf], [np.inf]]).repeat(len(self.names), axis=1)
        for name, side, assets in self._bounds():
            if name in parts:
                sides[side, assets] = (self.lower, self.upper)[side][assets]
        keeps_budget = self.budget is not None and self._budget_name() in parts
        limits = tuple(each for each in self.limits if each.name in parts)
        budget = self.budget if keeps_budget else None
        return replace(self, lower=sides[0], upper=sides[1], budget=budget, limits=limits)

    def bound_name(self, side: int, assets: Sequence[int] | Indices) -> str:
        bound = f"{('>=', '<=')[side]} {(self.lower, self.upper)[side][assets[0]] + 0.0:.12g}"
        if len(assets) == 1:
            return f"{self.names[assets[0]]} {bound}"
        if len(assets) == len(self.names):
            return f"bounds: every weight {bound}"
        first = ", ".join(self.names[each] for each in assets[:FEW_ASSETS])
        return f"bounds: each of {first} and {len(assets) - FEW_ASSETS} more {bound}"

    def _budget_name(self) -> str:
        return f"budget={self.budget:.12g}"

    def _bounds(self) -> Iterator[tuple[str, int, Indices]]:
        for side, bounds in enumerate((self.lower, self.upper)):
            for value in np.unique(bounds[np.isfinite(bounds)]):
                sharing = np.flatnonzero(bounds == value)
                apart = len(sharing) <= FEW_ASSETS and len(sharing) < len(bounds)
                for assets in sharing[:, None] if apart else [sharing]:
                    yield self.bound_name(side, assets), side, assets
