"""l1 and l2 penalties, bounds and budgets, in any combination."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from distcomp.core.arrays import EPSILON, Indices, Vector
from distcomp.core.errors import InputError
from distcomp.problems.penalties.entries import Budget, disjoint
from distcomp.problems.penalties.regularizer import (
    Built,
    PenaltyBuilder,
    Polyhedron,
    Regularizer,
    Term,
)

# A sum of entries is off by this share of their absolute sum.
SUM_ROUNDING = 4 * EPSILON


@dataclass(frozen=True, eq=False)
class Polyhedral(Regularizer):
    """`l1 |x| + l2 x^2 / 2` entry by entry, within bounds, and with `sum(x) = budget` if given."""

    stored_name: ClassVar[str] = "polyhedral"

    l1: Any = 0.0
    l2: Any = 0.0
    lower: Any = -np.inf
    upper: Any = np.inf
    budget: float | None = None
    # Budgets on some of the entries. Once it is sized they are separate, and `budget` is None.
    blocks: tuple[Budget, ...] = ()

    @cached_property
    def has_l1(self) -> bool:
        return bool(np.any(self.l1))

    @cached_property
    def has_l2(self) -> bool:
        return bool(np.any(self.l2))

    @cached_property
    def has_bounds(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @cached_property
    def _parts(self) -> list[tuple[Indices, "Polyhedral"]]:
        """Itself on each of `blocks`, and on the entries that are in none."""
        vectors = np.broadcast_arrays(self.l1, self.l2, self.lower, self.upper)
        rest = np.delete(np.arange(len(vectors[0])), np.hstack([e for e, _ in self.blocks]))
        parts = []
        for entries, total in (*self.blocks, (rest, None)):
            l1, l2, lower, upper = (each[entries] for each in vectors)
            parts.append((entries, Polyhedral(l1, l2, lower, upper, total)))
        return parts

    def split_ridge(self, dimension: int) -> tuple[Vector, Regularizer]:
        return self.l2, replace(self, l2=np.zeros(dimension))

    def is_ridge(self) -> bool:
        return not (self.has_l1 or self.has_bounds or self.budget is not None or self.blocks)

    def polyhedron(self) -> Polyhedron:
        return Polyhedron(self.l1, self.lower, self.upper, self.budget, self.blocks)

    def placed(self, entries: Indices, dimension: int) -> Term:
        whole = Polyhedral().sized(dimension)
        for name in ("l1", "l2", "lower", "upper"):
            getattr(whole, name)[entries] = getattr(self, name)
        blocks = tuple(Budget(entries[own], total) for own, total in self.polyhedron().budgets)
        return Term(np.arange(dimension), replace(whole, blocks=blocks))

    def tangent(self, direction: Vector) -> Vector:
        for entries, _ in self.blocks:
            direction = direction.copy()
            direction[entries] -= direction[entries].mean()
        return direction if self.budget is None else direction - direction.mean()

    def describe(self, builder: PenaltyBuilder[Built]) -> Built:
        return builder.polyhedron(self.polyhedron())

    def value(self, x: Vector) -> float:
        return float(np.sum(self.l1 * np.abs(x) + 0.5 * self.l2 * x * x))

    def prox(self, x: Vector, step: float | Vector) -> Vector:
        """`step` may differ from entry to entry."""
        if self.blocks:
            point, steps = np.empty(x.size), np.broadcast_to(step, x.shape)
            for entries, part in self._parts:
                point[entries] = part.prox(x[entries], steps[entries])
            return point
        if self.budget is not None:
            return self._prox_with_budget(x, step, self.budget)
        if self.has_l1:
            threshold = step * self.l1
            x = x - np.minimum(np.maximum(x, -threshold), threshold)
        if self.has_l2:
            x = x / (1.0 + step * self.l2)
        return np.minimum(np.maximum(x, self.lower), self.upper) if self.has_bounds else x

    def project(self, x: Vector) -> Vector:
        if self.blocks:
            return self.prox(x, 0.0)
        inside = bool(np.all((self.lower <= x) & (x <= self.upper)))
        if inside and self.budget is not None:
            # Spreading a rounding error over all entries would move those that sit on a bound.
            inside = abs(x.sum() - self.budget) <= SUM_ROUNDING * np.abs(x).sum()
        return x if inside else replace(self, l1=0.0, l2=0.0).prox(x, 1.0)

    def sized(self, dimension: int) -> "Polyhedral":
        vectors: dict[str, Any] = {}
        for name in ("l1", "l2", "lower", "upper"):
            given = np.asarray(getattr(self, name), dtype=np.float64)
            if given.shape not in ((), (dimension,)):
                raise InputError(f"{name} has shape {given.shape} for {dimension} variables")
            vectors[name] = np.full(dimension, given)
        sized = Polyhedral(budget=self.budget, **vectors)
        if self.blocks:
            blocks = disjoint([*self.blocks, *sized.polyhedron().budgets], dimension)
            if len(blocks[0].entries) == dimension:
                sized = replace(sized, budget=blocks[0].total)
            else:
                sized = replace(sized, budget=None, blocks=tuple(blocks))
        sized._check_feasible()
        return sized

    def __add__(self, other: Regularizer) -> Regularizer:
        if not isinstance(other, Polyhedral):
            return super().__add__(other)
        if None not in (self.budget, other.budget) and self.budget != other.budget:
            raise InputError(f"the budgets {self.budget} and {other.budget} cannot both hold")
        return Polyhedral(
            self.l1 + other.l1,
            self.l2 + other.l2,
            np.maximum(self.lower, other.lower),
            np.minimum(self.upper, other.upper),
            other.budget if self.budget is None else self.budget,
            self.blocks + other.blocks,
        )

    def _check_feasible(self) -> None:
        empty = (self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)
        if empty.any():
            entry = int(np.argmax(empty))
            raise InputError(
                f"infeasible bounds: entry {entry} must lie between a lower bound of "
                f"{self.lower[entry]:g} and an upper bound of {self.upper[entry]:g}"
            )
        for _, part in self._parts if self.blocks else ():
            part._check_feasible()
        if self.budget is None:
            return
        for side, bounds, sign in (("lower", self.lower, 1), ("upper", self.upper, -1)):
            rounding = SUM_ROUNDING * np.abs(bounds).sum()
            if np.isfinite(rounding) and sign * (bounds.sum() - self.budget) > rounding:
                raise InputError(
                    f"infeasible: the {len(bounds)} {side} bounds sum to {bounds.sum():.12g}, "
                    f"which is {'more' if sign > 0 else 'less'} than the budget of {self.budget:g}"
                )

    def _prox_with_budget(self, x: Vector, step: float | Vector, total: float) -> Vector:
        if not np.any(step):
            return self.project(x)
        shrink = 1.0 / (1.0 + step * self.l2) * np.ones(x.size)
        slope = step * shrink
        if not self.has_l1:
            return _knapsack(x * shrink, slope, self.lower, self.upper, total)
        # An entry is its positive part plus its negative part, and each is a clipped line.
        zero = np.zeros(x.size)
        parts = _knapsack(
            np.concatenate([(x - step * self.l1) * shrink, (x + step * self.l1) * shrink]),
            np.concatenate([slope, slope]),
            np.concatenate([np.maximum(self.lower, zero), np.minimum(self.lower, zero)]),
            np.concatenate([np.maximum(self.upper, zero), np.minimum(self.upper, zero)]),
            total,
        )
        return parts[: x.size] + parts[x.size :]


def _knapsack(centre: Vector, slope: Vector, lower: Any, upper: Any, total: float) -> Vector:
    """`clip(centre - t slope, lower, upper)` for the `t` that makes it sum to `total`.

    Bitran and Hax's variable fixing: each round settles at least one entry on a bound for good.
    """
    centre, slope = centre.copy(), slope.copy()
    while True:
        free = slope.sum()
        line = centre - (centre.sum() - total) / free * slope if free > 0 else centre
        clipped: Vector = np.minimum(np.maximum(line, lower), upper)
        moved = clipped - line
        excess = moved.sum()
        if not abs(excess) > 0 or not free > 0:
            return clipped
        settled = moved > 0 if excess > 0 else moved < 0
        centre[settled], slope[settled] = clipped[settled], 0.0
