"""Convex outer functions. Each is a last level whose structure the step solvers can use."""

import numpy as np

from distcomp.core import checks
from distcomp.problems.levels.level import Outer
from distcomp.problems.levels.outers import Entrywise, EuclideanNorm, ExactPenalty, Maximum

__all__ = ["exact_penalty", "huber", "l1_norm", "l2_norm", "max_norm", "maximum", "squared"]


def squared() -> Outer:
    """`|u|^2 / 2`."""
    return Entrywise("squared norm", np.inf, smooth=True)


def huber(delta: float = 1.0) -> Outer:
    """The sum of `u^2 / 2` where `|u| <= delta`, and of `delta (|u| - delta / 2)` elsewhere."""
    return Entrywise("huber", checks.positive("delta", delta), smooth=True)


def l1_norm() -> Outer:
    """`sum(|u|)`."""
    return Entrywise("l1 norm", 1.0, smooth=False)


def l2_norm() -> Outer:
    """`sqrt(sum(u^2))`."""
    return EuclideanNorm()


def max_norm() -> Outer:
    """`max(|u|)`."""
    return Maximum(absolute=True)


def maximum() -> Outer:
    """`max(u)`."""
    return Maximum(absolute=False)


def exact_penalty(weight: float) -> Outer:
    """`u[0] + weight * sum(max(u[1:], 0))`: an objective, then constraints to keep at most 0."""
    return ExactPenalty(checks.positive("weight", weight))
