"""Estimates of every level but the last, for methods that linearise them inside the last."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from distcomp.arrays import Matrix, Rows, Vector
from distcomp.estimators.variance_reduced import corrected_jacobian, corrected_value
from distcomp.levels import NO_INPUT, Level, Linear, chain_jacobian

ValueEstimator: TypeAlias = Callable[[Level, Linear, Vector, Vector, Rows], Vector]


def first_order_value(level: Level, anchor: Linear, x: Vector, u: Vector, rows: Rows) -> Vector:
    """Equation (1.5) of Wu and Grimmer: only what the anchor's tangent misses is sampled."""
    value = corrected_value(level, anchor, x, u, rows)
    if not rows:
        return value
    move = np.concatenate([x - anchor.x, u - anchor.u])
    return value + (anchor.jacobian - level.jacobian(anchor.x, anchor.u, rows)) @ move


def sampled_levels(levels: Sequence[Level], x: Vector, batches: Sequence[Rows]) -> list[Linear]:
    """Plain means over a value batch and a Jacobian batch for each level."""
    linears, u = [], NO_INPUT
    for k, level in enumerate(levels):
        value = level.value(x, u, batches[2 * k])
        linears.append(Linear(x, u, value, level.jacobian(x, u, batches[2 * k + 1])))
        u = value
    return linears


def corrected_levels(
    levels: Sequence[Level],
    anchors: Sequence[Linear],
    x: Vector,
    batches: Sequence[Rows],
    estimator: ValueEstimator = corrected_value,
) -> list[Linear]:
    """The anchors, corrected on a value batch and a Jacobian batch for each level."""
    linears, u = [], NO_INPUT
    for k, level in enumerate(levels):
        value = estimator(level, anchors[k], x, u, batches[2 * k])
        jacobian = corrected_jacobian(level, anchors[k], x, u, batches[2 * k + 1])
        linears.append(Linear(x, u, value, jacobian))
        u = value
    return linears


def composed(linears: Sequence[Linear]) -> tuple[Vector, Matrix]:
    """The last output, and its Jacobian in `x`."""
    return linears[-1].value, chain_jacobian([each.jacobian for each in linears])
