"""The metric of Vyas and others' "SOAP: Improving and Stabilizing Shampoo using Adam".

Each array of parameters is a matrix. Its gradients have a covariance on each side, and a step is
Adam's in the eigenvectors of those. A side that is too long keeps its axes.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from distcomp.core.arrays import Array, Matrix, Vector

# What the mean and the mean square of the gradients keep of themselves in a step.
MOMENTUM, SQUARES = 0.9, 0.99
# A side's covariance keeps this share of itself each time that its eigenvectors are found.
COVARIANCE = 0.7
# Single precision is ample for a direction, and twice as quick.
SINGLE = np.float32
# A direction whose gradients are below this share of its array's holds only rounding errors.
LEAST = 1e-5


class Block(NamedTuple):
    entries: slice
    shape: tuple[int, int]
    # For each side, the place of its basis among all, or None where it keeps its axes.
    sides: tuple[int | None, int | None]


@dataclass(frozen=True)
class Moments:
    """Of the gradients, in the bases."""

    mean: Array
    squares: Array
    bases: list[Array]
    covariances: list[Array]
    steps: int = 0


class Kronecker:
    def __init__(self, shapes: Sequence[tuple[int, ...]], longest: int) -> None:
        self.blocks, self.sides, start = list[Block](), list[int](), 0
        matrices = list(map(as_matrix, filter(math.prod, shapes)))
        # Beside matrices, turning the biases gains nothing.
        shortest = min(2, max(map(min, matrices)))
        for shape in matrices:
            places = []
            for side in shape:
                is_turned = 1 < side <= longest and min(shape) >= shortest
                places.append(len(self.sides) if is_turned else None)
                self.sides += [side] * (places[-1] is not None)
            entries = slice(start, start := start + math.prod(shape))
            self.blocks.append(Block(entries, shape, (places[0], places[1])))
        self.size = start

    def first(self) -> Moments:
        zeros, bases = np.zeros(self.size, SINGLE), [np.eye(k, dtype=SINGLE) for k in self.sides]
        return Moments(zeros, zeros, bases, [0 * each for each in bases])

    def direction(
        self, xp: Any, gradient: Array, mean: Array, squares: Array, bases: list[Array], steps: Any
    ) -> tuple[Array, Array, Array]:
        """With the next mean and squares. Its entries have about the size 1, or less in noise."""
        turned = self._turned(xp, gradient, [each.T for each in bases])
        mean = MOMENTUM * mean + (1 - MOMENTUM) * turned
        squares = SQUARES * squares + (1 - SQUARES) * turned**2
        unbiased = xp.sqrt(1 - SQUARES**steps) / (1 - MOMENTUM**steps)
        lengths = xp.sqrt(squares) + (LEAST * xp.sqrt(squares.mean()) + 1e-30)
        return self._turned(xp, unbiased * mean / lengths, bases), mean, squares

    @staticmethod
    def clipped(xp: Any, gradient: Array, squares: Array, steps: Any, most: Any) -> Array:
        """To `most` times the root mean square of the gradients' lengths."""
        allowed = most**2 * squares.sum() / (1 - SQUARES**steps)
        is_long = (gradient @ gradient > allowed) & (allowed > 0)
        return gradient * xp.sqrt(
            xp.where(is_long, allowed, 1) / xp.where(is_long, gradient @ gradient, 1)
        )

    def refreshed(self, moments: Moments, gradients: Matrix) -> Moments:
        """In the eigenvectors of the covariances, which have taken in these gradients."""
        covariances = list(moments.covariances)
        for block, stack in zip(self.blocks, self._matrices(gradients), strict=True):
            for place, along in zip(block.sides, (stack.mT, stack), strict=True):
                if place is not None:
                    rows = along.reshape(-1, along.shape[-1])
                    own = rows.T @ rows
                    covariances[place] = COVARIANCE * covariances[place] + own / (
                        own.trace() + 1e-30
                    )
        bases = [np.linalg.eigh(each)[1] for each in covariances]
        turns = [new.T @ old for new, old in zip(bases, moments.bases, strict=True)]
        mean = self._turned(np, moments.mean, turns)
        squares = self._turned(np, moments.squares, [each**2 for each in turns])
        return replace(moments, mean=mean, squares=squares, bases=bases, covariances=covariances)

    def units(self, x: Vector) -> Vector:
        """How far each entry is meant to move: the size of its matrix's entries at the start."""
        sizes = np.array([np.sqrt(np.mean(each**2)) for each in self._matrices(x)])
        is_matrix = np.array([min(each.shape) > 1 for each in self.blocks]) & (sizes > 0)
        usual = np.median(sizes[is_matrix]) if is_matrix.any() else sizes.max() or 1.0
        sizes = np.where(is_matrix, sizes, usual)
        return np.repeat(sizes, [math.prod(each.shape) for each in self.blocks])

    def _matrices(self, flat: Array) -> Iterator[Array]:
        return (flat[..., k.entries].reshape(*flat.shape[:-1], *k.shape) for k in self.blocks)

    def _turned(self, xp: Any, flat: Array, turns: list[Array]) -> Array:
        parts = []
        for block, matrix in zip(self.blocks, self._matrices(flat), strict=True):
            left, right = block.sides
            matrix = matrix if left is None else turns[left] @ matrix
            parts.append((matrix if right is None else matrix @ turns[right].T).ravel())
        return xp.concatenate(parts)


def as_matrix(shape: tuple[int, ...]) -> tuple[int, int]:
    """An array of more axes, such as a convolution's, is cut where it is nearest to a square."""
    cuts = ((math.prod(shape[:k]), math.prod(shape[k:])) for k in range(len(shape) + 1))
    return min(cuts, key=max)
