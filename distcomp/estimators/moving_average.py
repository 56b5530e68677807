"""Running averages of the inner levels' values, and the gradient that they give."""

from collections.abc import Sequence

from distcomp.arrays import Rows, Vector
from distcomp.levels import NO_INPUT, Level, chain_gradient


def averaged_inputs(
    levels: Sequence[Level],
    x: Vector,
    inputs: Sequence[Vector],
    batches: Sequence[Rows],
    weight: float,
    previous: Vector | None = None,
) -> list[Vector]:
    """Each level's input, moved by `weight` towards its value on the batches of `chain_plan`.

    With the `previous` point, each average is first carried along by the change on the same rows.
    """
    tracked = [NO_INPUT]
    for k, level in enumerate(levels[:-1]):
        average, value = inputs[k + 1], level.value(x, tracked[k], batches[2 * k])
        if previous is not None:
            average = average + (value - level.value(previous, inputs[k], batches[2 * k]))
        tracked.append((1 - weight) * average + weight * value)
    return tracked


def tracked_gradient(
    levels: Sequence[Level], x: Vector, inputs: Sequence[Vector], batches: Sequence[Rows]
) -> Vector:
    """The product of sampled Jacobians, each taken at its level's estimated input."""
    samples = zip(levels, inputs, [*batches[1::2], batches[-1]], strict=True)
    return chain_gradient([level.jacobian(x, u, rows) for level, u, rows in samples])
