"""A level's linearization and products over its rows. A large Jacobian is left as an operator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from distcomp.core.arrays import Matrix, Vector
from distcomp.core.batch import NO_ROWS, Batch
from distcomp.core.differences import central_differences
from distcomp.core.jacobians import Operator, is_small
from distcomp.core.snapshot import Linearization
from distcomp.core.tasks import MeanTask, Reader
from distcomp.problems.levels.level import Level

# A Jacobian of few entries is still not formed if that takes more products than this.
MOST_PRODUCTS = 500


def stays_operator(level: Level, outputs: int, inputs: int) -> bool:
    products = min(outputs, inputs) if level.has_jvp else outputs
    return level.has_vjp and (products > MOST_PRODUCTS or not is_small(outputs, inputs))


@dataclass(frozen=True)
class Linearize(MeanTask):
    """The value, and the Jacobian unless that stays an operator."""

    level: Level
    x: Vector
    u: Vector
    # Where they are known, a level can find its value and its Jacobian together.
    outputs: int | None = None

    def means(self, batch: Batch) -> tuple[Any, ...]:
        level, x, u, batch = self.level, self.x, self.u, self.level.placed(batch)
        inputs = x.size + u.size
        if not level.has_vjp or (self.outputs and not stays_operator(level, self.outputs, inputs)):
            found = level.linearize(x, u, batch)
            return found.value, found.jacobian
        value = level.value(x, u, batch)
        if stays_operator(level, value.size, inputs):
            return (value,)
        return value, level.jacobian(x, u, batch)


@dataclass(frozen=True)
class Products(MeanTask):
    """With each row of `vectors`: tangents if `forward`, and otherwise cotangents."""

    level: Level
    x: Vector
    u: Vector
    vectors: Matrix
    forward: bool

    def means(self, batch: Batch) -> tuple[Matrix]:
        level, x, u, batch = self.level, self.x, self.u, self.level.placed(batch)
        if not self.forward:
            return (level.vjp(x, u, batch, self.vectors),)
        if level.has_jvp:
            return (level.jvp(x, u, batch, self.vectors),)

        def value(inputs: Vector) -> Vector:
            return level.value(inputs[: x.size], inputs[x.size :], batch)

        return (central_differences(value, np.concatenate([x, u]), self.vectors),)


def operator(
    level: Level, x: Vector, u: Vector, outputs: int, means: Callable[[MeanTask], tuple[Any, ...]]
) -> Operator:
    """The Jacobian on the rows over which `means` runs a task."""
    return Operator(
        (outputs, x.size + u.size),
        lambda vectors: means(Products(level, x, u, vectors, forward=False))[0],
        lambda vectors: means(Products(level, x, u, vectors, forward=True))[0],
        level.has_jvp,
    )


def linearized(
    reader: Reader, level: Level, x: Vector, u: Vector, outputs: int | None = None
) -> Linearization:
    """On all rows. Each product with an operator is then a pass."""

    def means(task: MeanTask) -> tuple[Any, ...]:
        if level.source is None:
            return task.means(NO_ROWS)
        return reader.reduce(level.source, task).arrays

    value, *jacobian = means(Linearize(level, x, u, outputs))
    found = jacobian[0] if jacobian else operator(level, x, u, value.size, means)
    return Linearization(x, u, value, found)
