"""Regularisers: a value and a prox. Those that act entry by entry add up with `+`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from distcomp import checks
from distcomp.arrays import EPSILON, Vector
from distcomp.errors import InputError, OracleError

__all__ = [
    "Regularizer",
    "ball",
    "box",
    "budget",
    "custom",
    "elastic_net",
    "group_lasso",
    "l1",
    "l2",
    "simplex",
]


class Regularizer(ABC):
    @abstractmethod
    def value(self, x: Vector) -> float:
        """The penalty at a feasible `x`. Methods keep `x` feasible, so sets add nothing."""

    @abstractmethod
    def prox(self, x: Vector, step: float) -> Vector:
        """The minimiser of `step * r(y) + |y - x|^2 / 2`."""

    def project(self, x: Vector) -> Vector:
        """The nearest feasible point."""
        return self.prox(x, 0.0)

    def sized(self, dimension: int) -> "Regularizer":
        """This regulariser, checked against the number of variables."""
        return self

    def __add__(self, other: "Regularizer") -> "Regularizer":
        raise InputError(
            "only l1, l2, elastic_net, box, budget and simplex can be added to each other; "
            "give the prox of any other sum to regularizers.custom"
        )


@dataclass(frozen=True, eq=False)
class Separable(Regularizer):
    """`l1 |x| + l2 x^2 / 2` entry by entry, within bounds, and with `sum(x) = budget` if given."""

    l1: Any = 0.0
    l2: Any = 0.0
    lower: Any = -np.inf
    upper: Any = np.inf
    budget: float | None = None

    @cached_property
    def has_l1(self) -> bool:
        return bool(np.any(self.l1))

    @cached_property
    def has_l2(self) -> bool:
        return bool(np.any(self.l2))

    @cached_property
    def has_bounds(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @property
    def smooth(self) -> bool:
        return not (self.has_l1 or self.has_bounds or self.budget is not None)

    def value(self, x: Vector) -> float:
        return float(np.sum(self.l1 * np.abs(x) + 0.5 * self.l2 * x * x))

    def prox(self, x: Vector, step: float | Vector) -> Vector:
        """`step` may differ from entry to entry."""
        if self.budget is not None:
            return self._prox_with_budget(x, step, self.budget)
        if self.has_l1:
            threshold = step * self.l1
            x = x - np.minimum(np.maximum(x, -threshold), threshold)
        if self.has_l2:
            x = x / (1.0 + step * self.l2)
        return np.minimum(np.maximum(x, self.lower), self.upper) if self.has_bounds else x

    def project(self, x: Vector) -> Vector:
        inside = bool(np.all((self.lower <= x) & (x <= self.upper)))
        if inside and self.budget is not None:
            # Spreading a rounding error over all entries would move those that sit on a bound.
            inside = abs(x.sum() - self.budget) <= 4 * EPSILON * np.abs(x).sum()
        return x if inside else replace(self, l1=0.0, l2=0.0).prox(x, 1.0)

    def sized(self, dimension: int) -> "Separable":
        vectors = {}
        for name in ("l1", "l2", "lower", "upper"):
            given = np.asarray(getattr(self, name), dtype=np.float64)
            if given.shape not in ((), (dimension,)):
                raise InputError(f"{name} has shape {given.shape} for {dimension} variables")
            vectors[name] = np.full(dimension, given)
        sized = Separable(budget=self.budget, **vectors)
        sized._check_feasible()
        return sized

    def __add__(self, other: Regularizer) -> Regularizer:
        if not isinstance(other, Separable):
            return super().__add__(other)
        if None not in (self.budget, other.budget) and self.budget != other.budget:
            raise InputError(f"the budgets {self.budget} and {other.budget} cannot both hold")
        return Separable(
            self.l1 + other.l1,
            self.l2 + other.l2,
            np.maximum(self.lower, other.lower),
            np.minimum(self.upper, other.upper),
            other.budget if self.budget is None else self.budget,
        )

    def _check_feasible(self) -> None:
        empty = (self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)
        if empty.any():
            entry = int(np.argmax(empty))
            raise InputError(
                f"infeasible bounds: entry {entry} must lie between a lower bound of "
                f"{self.lower[entry]:g} and an upper bound of {self.upper[entry]:g}"
            )
        if self.budget is None:
            return
        for side, bounds, sign in (("lower", self.lower, 1), ("upper", self.upper, -1)):
            rounding = 4 * EPSILON * np.abs(bounds).sum()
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


@dataclass(frozen=True)
class Ball(Regularizer):
    radius: float

    def value(self, x: Vector) -> float:
        return 0.0

    def prox(self, x: Vector, step: float) -> Vector:
        norm = float(np.linalg.norm(x))
        return x if norm <= self.radius else x * (self.radius / norm)


@dataclass(frozen=True, eq=False)
class GroupLasso(Regularizer):
    members: Any
    group_of_member: Any
    weight: float

    def value(self, x: Vector) -> float:
        return self.weight * float(self._norms(x).sum())

    def prox(self, x: Vector, step: float) -> Vector:
        norms = self._norms(x)
        kept = np.maximum(norms - step * self.weight, 0.0) / np.where(norms > 0, norms, 1.0)
        shrunk = x.copy()
        shrunk[self.members] *= kept[self.group_of_member]
        return shrunk

    def sized(self, dimension: int) -> "GroupLasso":
        if self.members.max() >= dimension:
            raise InputError(f"a group holds entry {self.members.max()} of {dimension} variables")
        return self

    def _norms(self, x: Vector) -> Vector:
        return np.sqrt(np.bincount(self.group_of_member, x[self.members] ** 2))


@dataclass(frozen=True)
class Custom(Regularizer):
    user_prox: Callable[[Vector, float], Any]
    user_value: Callable[[Vector], float]

    def value(self, x: Vector) -> float:
        try:
            return float(self.user_value(x.copy()))
        except Exception as error:
            raise OracleError(f"the regulariser's value raised {error!r}") from error

    def prox(self, x: Vector, step: float) -> Vector:
        try:
            point = np.array(self.user_prox(x.copy(), step), dtype=np.float64)
        except Exception as error:
            raise OracleError(f"the regulariser's prox raised {error!r}") from error
        if point.shape != x.shape:
            raise OracleError(f"the regulariser's prox gave shape {point.shape}, not {x.shape}")
        return point


def _numbers(name: str, given: Any) -> Vector:
    try:
        numbers = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or a vector, not {given!r}") from None
    if np.isnan(numbers).any():
        raise InputError(f"{name} holds NaN")
    return numbers


def _weights(name: str, given: Any) -> Vector:
    weights = _numbers(name, given)
    for extreme in (weights.min(), weights.max()):
        checks.non_negative(name, float(extreme))
    return weights


def l1(weight: Any) -> Regularizer:
    """`weight |x|_1`; the weight is a number or one for each entry."""
    return elastic_net(weight, 0.0)


def l2(weight: Any) -> Regularizer:
    """`weight |x|^2 / 2`; the weight is a number or one for each entry."""
    return elastic_net(0.0, weight)


def elastic_net(l1: Any, l2: Any) -> Regularizer:
    """`l1 |x|_1 + l2 |x|^2 / 2`."""
    return Separable(l1=_weights("l1", l1), l2=_weights("l2", l2))


def box(lower: Any = None, upper: Any = None) -> Regularizer:
    """`lower <= x <= upper`; None leaves a side open."""
    return Separable(
        lower=-np.inf if lower is None else _numbers("the lower bound", lower),
        upper=np.inf if upper is None else _numbers("the upper bound", upper),
    )


def budget(total: float = 1.0) -> Regularizer:
    """`sum(x) = total`."""
    return Separable(budget=checks.finite("budget", total))


def simplex(total: float = 1.0) -> Regularizer:
    """`x >= 0` and `sum(x) = total`."""
    return box(0.0) + budget(total)


def ball(radius: float) -> Regularizer:
    """`|x| <= radius`."""
    return Ball(checks.positive("radius", radius))


def group_lasso(groups: Sequence[Sequence[int]], weight: float) -> Regularizer:
    """`weight` times the sum of the groups' Euclidean norms. A group lists entries of `x`."""
    try:
        members = [checks.whole("a group's entry", each, 0) for group in groups for each in group]
    except TypeError:
        raise InputError("groups must be a list of lists of entries of x") from None
    if not members or len(set(members)) != len(members):
        raise InputError("groups must hold at least one entry, and none of them twice")
    numbers = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    return GroupLasso(np.array(members), numbers, checks.non_negative("weight", weight))


def custom(prox: Callable[[Vector, float], Any], value: Callable[[Vector], float]) -> Regularizer:
    """A convex regulariser from `prox(x, step)` and `value(x)`. A step of 0 must project."""
    return Custom(prox, value)
