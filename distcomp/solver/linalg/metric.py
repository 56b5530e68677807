"""Positive definite models of the Hessian: a matrix, or a preconditioner and secant pairs."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias, cast

import numpy as np
from scipy import linalg

from distcomp.core.arrays import LONG_ROUNDING, Indices, Matrix, Vector
from distcomp.solver.linalg.faces import DenseFace, Face
from distcomp.solver.linalg.normal_equations import Compact
from distcomp.solver.linalg.preconditioners import Preconditioner

# Relative to the size of the terms summed: just above their rounding error.
RIDGE = 1e-12
# A direction with less curvature than this, relative to the scaling, has little but the ridge.
FLAT = 100 * RIDGE
# The ridge magnifies rounding errors to this share of a step, in directions with no curvature.
NULL_NOISE = LONG_ROUNDING / RIDGE
# The secant pairs kept: the upper end of Nocedal and Wright's advice, as passes cost far more.
MEMORY = 20
# Powell's damping: one update leaves at least this share of the curvature along its step.
LEAST_KEPT = 0.1
# What a step without positive curvature divides the diagonal by.
EXPANSION = 4.0
# A step that meets far more curvature than a measured base has shows a flaw in that direction
# alone. Scaling all others by more than this would shrink their steps to nothing.
MOST_SCALING = 10.0
# A positive definite Hessian keeps the angle between a step and its change above this cosine, up to
# a condition number of 40,000.
LEAST_COSINE = 0.01


@dataclass(frozen=True)
class DenseMetric:
    """`matrix + diag(damping * scaling + floor)`."""

    matrix: Matrix
    scaling: Vector
    damping: float = RIDGE
    # Covers the rounding error of a matrix that was put together from its eigenvalues.
    floor: Vector | float = 0.0
    # The Hessian as it was measured, where that is not positive definite.
    indefinite: Matrix | None = None

    @cached_property
    def full(self) -> Matrix:
        return self.matrix + np.diag(self.damping * self.scaling + self.floor)

    @cached_property
    def diagonal(self) -> Vector:
        return self.full.diagonal()

    @property
    def rank(self) -> int:
        return len(self.matrix)

    @cached_property
    def _factor(self) -> Any:
        return linalg.cho_factor(self.full, lower=True, check_finite=False)

    def times(self, vector: Vector) -> Vector:
        return self.full @ vector

    def face(self, chosen: Indices) -> Face:
        return DenseFace(self.full[chosen][:, chosen])

    def solve(self, vector: Vector) -> Vector:
        solution: Vector = linalg.cho_solve(self._factor, vector, check_finite=False)
        return solution

    def denoised(self, step: Vector) -> Vector:
        """A solution without its part in the matrix's null space, if rounding can explain that.

        Where many points are optimal, the one that is reached then does not depend on rounding.
        """
        # The part that is taken away has an error of its own, which a second round removes.
        for _ in range(2 if self.damping <= RIDGE else 0):
            null = self.solve((self.damping * self.scaling + self.floor) * step)
            if self.scaling @ null**2 < NULL_NOISE**2 * (self.scaling @ step**2):
                step = step - null
        return step

    def as_measured(self) -> "DenseMetric":
        """The metric for mini-batch steps, which secant pairs of exact gradients do not suit."""
        return self

    def scaled(self, factor: float) -> "DenseMetric":
        return replace(
            self,
            matrix=factor * self.matrix,
            scaling=factor * self.scaling,
            floor=factor * self.floor,
        )

    def convexified(self, pinned: Any = False, normals: Matrix | None = None) -> "DenseMetric":
        """With negative curvature mirrored. Steps are not expected to move `pinned` entries, or
        along `normals`, so curvature there is kept from spoiling that of the other directions.
        """
        try:
            self._factor  # noqa: B018
        except linalg.LinAlgError:
            # An entry far above its scaling is rounding error. It would raise every eigenvalue.
            entries = np.abs(self.matrix)
            least = (entries * np.minimum(entries / self.scaling, 1.0)).max(axis=1)
            lengths = np.sqrt(np.maximum(self.scaling, least))
            scale = np.outer(lengths, lengths)
            free = ~np.broadcast_to(pinned, self.scaling.shape)
            coupled = np.outer(free, free) | np.eye(len(free), dtype=bool)
            matrix = coupled * self.matrix / scale
            if normals is not None and len(normals):
                across = linalg.orth((normals * free / lengths).T)
                along = np.eye(len(free)) - across @ across.T
                cross = along @ matrix @ across @ across.T
                matrix = matrix - cross - cross.T
            values, vectors = np.linalg.eigh(matrix)
            floor = RIDGE * np.abs(values).max() * lengths**2
            return replace(self, matrix=(vectors * np.abs(values)) @ vectors.T * scale, floor=floor)
        return self

    def updated(self, step: Vector, change: Vector) -> "DenseMetric":
        """The BFGS update for the gradient's `change` over `step`, with Powell's damping."""
        predicted = self.matrix @ step
        expected, seen = step @ predicted, step @ change
        if not expected > FLAT * (self.scaling @ step**2):
            return self
        if seen < LEAST_KEPT * expected:
            share = (1 - LEAST_KEPT) * expected / (expected - seen)
            change = predicted + share * (change - predicted)
            seen = LEAST_KEPT * expected
        correction = np.outer(change / seen, change) - np.outer(predicted / expected, predicted)
        return replace(self, matrix=self.matrix + correction).convexified()


@dataclass(frozen=True)
class LimitedMetric:
    """L-BFGS from a multiple of `base`. Damping adds a multiple of that, to the pairs too."""

    base: Preconditioner
    steps: list[Vector] = field(default_factory=list)
    changes: list[Vector] = field(default_factory=list)
    multiple: float = 1.0
    # The curvature along the last step, up to MOST_SCALING, and the least along any, relative to
    # `multiple` times the base.
    last_curvature: float = 1.0
    least_curvature: float = 1.0
    damping: float = 0.0

    @cached_property
    def scaling(self) -> Vector:
        return self.multiple * self.base.diagonal

    @property
    def rank(self) -> int:
        return self.base.rank

    @cached_property
    def _images(self) -> Matrix:
        images: Matrix = self.base.times(np.reshape(self.steps, (-1, len(self.scaling))))
        return images

    @cached_property
    def _pairs(self) -> list[tuple[Vector, Vector, float]]:
        changes = self.changes
        if self.damping and changes:
            changes = list(changes + self.damping * self.multiple * self._images)
        return [(s, y, float(s @ y)) for s, y in zip(self.steps, changes, strict=True)]

    @cached_property
    def _initial(self) -> float:
        """The multiple of the base that the updates start from, from the latest pair."""
        if not self.steps:
            return (1 + self.damping) * self.multiple
        if self.base.is_measured:
            # Its inverse can be vast in directions that bounds keep the steps out of.
            return (self.last_curvature + self.damping) * self.multiple
        _, change, seen = self._pairs[-1]
        return float(change @ self.base.solve(change)) / seen

    @cached_property
    def diagonal(self) -> Vector:
        """That of the initial matrix."""
        return self._initial * self.base.diagonal

    @cached_property
    def _terms(self) -> tuple[Matrix, Matrix]:
        """The metric is its initial matrix, plus one of these times itself, less the other."""
        added, removed = np.zeros((2, len(self.steps), len(self.scaling)))
        for k, (step, change, seen) in enumerate(self._pairs):
            predicted = self._initial * self._images[k] + _updates_times(
                step, added[:k], removed[:k]
            )
            added[k] = change / np.sqrt(seen)
            removed[k] = predicted / np.sqrt(step @ predicted)
        return added, removed

    def times(self, vector: Vector) -> Vector:
        initial: Vector = self._initial * self.base.times(vector)
        return initial + _updates_times(vector, *self._terms)

    def face(self, chosen: Indices) -> Face:
        updates = np.vstack([each[:, chosen] for each in self._terms])
        return self.base.face(
            chosen, self._initial, updates, np.repeat([1.0, -1.0], len(self.steps))
        )

    def solve(self, vector: Vector) -> Vector:
        result, shares = vector.copy(), []
        for step, change, seen in reversed(self._pairs):
            shares.append(step @ result / seen)
            result -= shares[-1] * change
        result = self.base.solve(result) / self._initial
        for step, change, seen in self._pairs:
            result += (shares.pop() - change @ result / seen) * step
        return result

    def denoised(self, step: Vector) -> Vector:
        return step

    def as_measured(self) -> "LimitedMetric":
        return LimitedMetric(self.base, multiple=self.multiple)

    def scaled(self, factor: float) -> "LimitedMetric":
        changes = [factor * each for each in self.changes]
        return replace(self, multiple=factor * self.multiple, changes=changes)

    def updated(self, step: Vector, change: Vector) -> "LimitedMetric":
        curvature = float(step @ change / (self.multiple * step @ self.base.times(step)))
        if not curvature > RIDGE:
            # Straight or concave: all that is known is that longer steps are wanted.
            return replace(self, multiple=self._initial / EXPANSION, steps=[], changes=[])
        return replace(
            self,
            steps=[*self.steps, step][-MEMORY:],
            changes=[*self.changes, change][-MEMORY:],
            last_curvature=min(curvature, MOST_SCALING),
            least_curvature=min(self.least_curvature, curvature),
            damping=0.0,
        )


@dataclass(frozen=True, kw_only=True)
class SecondOrderMetric(LimitedMetric):
    """L-BFGS for the curvature that a prox-linear step's linear model leaves out.

    That may vanish, so lengths and damping are in `units`, which count the Jacobian's part too.
    """

    units: Vector
    # The least damping.
    floor: float

    @cached_property
    def scaling(self) -> Vector:
        return self.units

    @cached_property
    def compact(self) -> Compact:
        plain = LimitedMetric(self.base, self.steps, self.changes, self.multiple)
        diagonal = plain.diagonal + (self.floor + self.damping) * self.units
        signs = np.repeat([1.0, -1.0], len(self.steps))
        return Compact(diagonal, np.vstack(plain._terms), np.diag(signs))

    @cached_property
    def diagonal(self) -> Vector:
        return self.compact.diagonal

    def times(self, vector: Vector) -> Vector:
        return self.compact.times(vector)

    def scaled(self, factor: float) -> "LimitedMetric":
        scaled: Any = super().scaled(factor)
        return cast(LimitedMetric, replace(scaled, units=factor * self.units))

    def updated(self, step: Vector, change: Vector) -> "LimitedMetric":
        """Where curvatures of both signs cancel along a step, its pair would claim a vast one."""
        lengths = np.sqrt((step @ self.base.times(step)) * (change @ self.base.solve(change)))
        return super().updated(step, change if step @ change > LEAST_COSINE * lengths else 0 * step)


def _updates_times(vector: Vector, added: Matrix, removed: Matrix) -> Vector:
    return (added @ vector) @ added - (removed @ vector) @ removed


Metric: TypeAlias = DenseMetric | LimitedMetric
