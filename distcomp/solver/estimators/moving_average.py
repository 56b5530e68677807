"""Running averages of the inner levels' values."""

from collections.abc import Sequence

from distcomp.core.arrays import Vector
from distcomp.core.batch import Batch
from distcomp.core.snapshot import NO_INPUT
from distcomp.problems.levels.level import Level


def averaged_inputs(
    levels: Sequence[Level],
    x: Vector,
    inputs: Sequence[Vector],
    batches: Sequence[Batch],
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
