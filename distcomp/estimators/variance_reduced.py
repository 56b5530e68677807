"""Estimates that correct a known value by a difference on a mini-batch.

Anchored at an epoch's snapshot these are SVRG's estimators; anchored at the previous estimate they
are the recursive ones of SARAH. The plain mini-batch estimate is the level's own oracle.
"""

from collections.abc import Sequence

from distcomp.arrays import Matrix, Rows, Vector
from distcomp.levels import NO_INPUT, Level, Linear, chain_gradient, chain_jacobian
from distcomp.problem import Snapshot


def corrected_value(level: Level, anchor: Linear, x: Vector, u: Vector, rows: Rows) -> Vector:
    if not rows:
        return level.value(x, u, rows)
    return anchor.value + (level.value(x, u, rows) - level.value(anchor.x, anchor.u, rows))


def corrected_jacobian(level: Level, anchor: Linear, x: Vector, u: Vector, rows: Rows) -> Matrix:
    if not rows:
        return level.jacobian(x, u, rows)
    return anchor.jacobian + (level.jacobian(x, u, rows) - level.jacobian(anchor.x, anchor.u, rows))


def chain_plan(levels: int, value: int, jacobian: int, outer: int) -> list[tuple[int, int]]:
    """The batches of one step: a value and a Jacobian for each inner level, then the last's."""
    inner = [(position, size) for position in range(levels - 1) for size in (value, jacobian)]
    return [*inner, (levels - 1, outer)]


def sampled_gradient(
    levels: Sequence[Level], x: Vector, inputs: Sequence[Vector], batches: Sequence[Rows]
) -> Vector:
    """The product of plain Jacobians at the given inputs, from the batches of `chain_plan`."""
    samples = zip(levels, inputs, [*batches[1::2], batches[-1]], strict=True)
    return chain_gradient([level.jacobian(x, u, rows) for level, u, rows in samples])


def corrected_gradient(
    levels: Sequence[Level], snapshot: Snapshot, x: Vector, batches: Sequence[Rows]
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
        level, anchor, rows = levels[k], anchors[k], batches[2 * k + (k < last)]
        now = chain_jacobian([now, level.jacobian(x, u, rows)])
        before = exact
        exact = chain_jacobian([before, anchor.jacobian]) if k < last else snapshot.gradient
        if rows:
            now = exact + (now - chain_jacobian([before, level.jacobian(anchor.x, anchor.u, rows)]))
    gradient: Vector = now[0]
    return gradient
