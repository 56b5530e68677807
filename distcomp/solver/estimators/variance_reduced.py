"""Estimates that correct a known value by a difference on a mini-batch.

Anchored at an epoch's snapshot these are SVRG's estimators; anchored at the previous estimate they
are the recursive ones of SARAH. The plain mini-batch estimate is the level's own oracle.
"""

from collections.abc import Sequence

from distcomp.core.arrays import Vector
from distcomp.core.batch import Batch
from distcomp.core.jacobians import Jacobian, chain_gradient, chain_jacobian
from distcomp.core.snapshot import NO_INPUT, Linearization, Snapshot
from distcomp.problems.levels.level import Level


def corrected_value(
    level: Level, anchor: Linearization, x: Vector, u: Vector, batch: Batch
) -> Vector:
    if not batch.arrays:
        return level.value(x, u, batch)
    return anchor.value + (level.value(x, u, batch) - level.value(anchor.x, anchor.u, batch))


def corrected_jacobian(
    level: Level, anchor: Linearization, x: Vector, u: Vector, batch: Batch
) -> Jacobian:
    if not batch.arrays:
        return level.jacobian(x, u, batch)
    return anchor.jacobian + (
        level.jacobian(x, u, batch) - level.jacobian(anchor.x, anchor.u, batch)
    )


def chain_plan(levels: int, value: int, jacobian: int, outer: int) -> list[tuple[int, int]]:
    """The batches of one step: a value and a Jacobian for each inner level, then the last's."""
    inner = [(position, size) for position in range(levels - 1) for size in (value, jacobian)]
    return [*inner, (levels - 1, outer)]


def sampled_gradient(
    levels: Sequence[Level], x: Vector, inputs: Sequence[Vector], batches: Sequence[Batch]
) -> Vector:
    """The product of plain Jacobians at the given inputs, from the batches of `chain_plan`."""
    samples = zip(levels, inputs, [*batches[1::2], batches[-1]], strict=True)
    return chain_gradient([level.jacobian(x, u, batch) for level, u, batch in samples])


def corrected_gradient(
    levels: Sequence[Level], snapshot: Snapshot, x: Vector, batches: Sequence[Batch]
) -> Vector:
    """Equations (B.7) to (B.9) of Xu and Xu, from the batches of `chain_plan`.

    With two levels they are equations (2) to (4) of Lin, Fan, Wang and Jordan's SCVRG.
    """
    anchors, last = snapshot.levels, len(levels) - 1
    # The Jacobian in x of the latest level's output: its estimate at x, and exact at the snapshot.
    now = corrected_jacobian(levels[0], anchors[0], x, NO_INPUT, batches[1 if last else 0])
    exact, u = anchors[0].jacobian, NO_INPUT
    for k in range(1, last + 1):
        u = corrected_value(levels[k - 1], anchors[k - 1], x, u, batches[2 * k - 2])
        level, anchor, batch = levels[k], anchors[k], batches[2 * k + (k < last)]
        now = chain_jacobian([now, level.jacobian(x, u, batch)])
        before = exact
        exact = chain_jacobian([before, anchor.jacobian]) if k < last else snapshot.gradient
        if batch.arrays:
            now = exact + (
                now - chain_jacobian([before, level.jacobian(anchor.x, anchor.u, batch)])
            )
    gradient: Vector = now[0]
    return gradient
