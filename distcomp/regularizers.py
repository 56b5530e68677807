"""Regularisers: a value and a prox. They add up with `+`, and `.on(entries)` picks a block."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from distcomp.core import checks
from distcomp.core.arrays import Vector
from distcomp.core.errors import InputError
from distcomp.problems.penalties.ball import Ball
from distcomp.problems.penalties.custom import Custom
from distcomp.problems.penalties.group_lasso import GroupLasso
from distcomp.problems.penalties.polyhedral import Polyhedral
from distcomp.problems.penalties.regularizer import Regularizer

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
    return Polyhedral(l1=_weights("l1", l1), l2=_weights("l2", l2))


def box(lower: Any = None, upper: Any = None) -> Regularizer:
    """`lower <= x <= upper`; None leaves a side open."""
    return Polyhedral(
        lower=-np.inf if lower is None else _numbers("the lower bound", lower),
        upper=np.inf if upper is None else _numbers("the upper bound", upper),
    )


def budget(total: float = 1.0) -> Regularizer:
    """`sum(x) = total`."""
    return Polyhedral(budget=checks.finite("budget", total))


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
