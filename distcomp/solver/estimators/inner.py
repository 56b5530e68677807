"""Estimates of every level but the last, for methods that linearise them inside the last."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.batch import Batch
from distcomp.core.jacobians import Jacobian, chain_jacobian
from distcomp.core.snapshot import NO_INPUT, Linearization
from distcomp.problems.levels.level import Level
from distcomp.solver.estimators.variance_reduced import corrected_jacobian, corrected_value

ValueEstimator: TypeAlias = Callable[[Level, Linearization, Vector, Vector, Batch], Vector]


def first_order_value(
    level: Level, anchor: Linearization, x: Vector, u: Vector, batch: Batch
) -> Vector:
    """Equation (1.5) of Wu and Grimmer: only what the anchor's tangent misses is sampled."""
    value = corrected_value(level, anchor, x, u, batch)
    if not batch.arrays:
        return value
    move = np.concatenate([x - anchor.x, u - anchor.u])
    missed: Vector = (anchor.jacobian - level.jacobian(anchor.x, anchor.u, batch)) @ move
    return value + missed


def sampled_levels(
    levels: Sequence[Level], x: Vector, batches: Sequence[Batch]
) -> list[Linearization]:
    """Plain means over a value batch and a Jacobian batch for each level."""
    linears, u = [], NO_INPUT
    for k, level in enumerate(levels):
        value = level.value(x, u, batches[2 * k])
        linears.append(Linearization(x, u, value, level.jacobian(x, u, batches[2 * k + 1])))
        u = value
    return linears


def corrected_levels(
    levels: Sequence[Level],
    anchors: Sequence[Linearization],
    x: Vector,
    batches: Sequence[Batch],
    estimator: ValueEstimator = corrected_value,
) -> list[Linearization]:
    """The anchors, corrected on a value batch and a Jacobian batch for each level."""
    linears, u = [], NO_INPUT
    for k, level in enumerate(levels):
        value = estimator(level, anchors[k], x, u, batches[2 * k])
        jacobian = corrected_jacobian(level, anchors[k], x, u, batches[2 * k + 1])
        linears.append(Linearization(x, u, value, jacobian))
        u = value
    return linears


def composed(linears: Sequence[Linearization]) -> tuple[Vector, Jacobian]:
    """The last output, and its Jacobian in `x`."""
    return linears[-1].value, chain_jacobian([each.jacobian for each in linears])
