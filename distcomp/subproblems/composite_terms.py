"""The nonsmooth parts of a composite step, as the method of multipliers sees them."""

from abc import ABC, abstractmethod

import numpy as np

from distcomp.arrays import EPSILON, Indices, Matrix, Vector
from distcomp.regularizers import Regularizer


class Term(ABC):
    """A convex function of `u = offset + matrix @ s`, smoothed by a penalty on each row.

    Its multipliers are `project(z)`, where `z = previous multipliers + penalty * u`. Both `u` and
    `z` are updated by increments: recomputing them would let the penalty magnify their rounding.
    """

    def __init__(self, matrix: Matrix, offset: Vector, penalty: Vector | float) -> None:
        self.matrix, self.offset, self.magnitudes = matrix, offset, np.abs(matrix)
        self.penalty = np.full(len(offset), penalty)
        self.u, self.z, self.previous = offset, offset, np.zeros(len(offset))

    @abstractmethod
    def project(self, z: Vector) -> Vector: ...

    @abstractmethod
    def root(self) -> Matrix:
        """`R` for which `R'R` is the smoothed function's Hessian in `s`."""

    def minorant(self, multipliers: Vector) -> float:
        """The value at `u` of the function's tangent with this slope."""
        return float(multipliers @ self.u)

    def restart(self, multipliers: Vector) -> None:
        self.previous, self.z = multipliers, multipliers + self.penalty * self.u

    def move(self, change: Vector) -> None:
        self.u, self.z = self.u + change, self.z + self.penalty * change

    def residual(self, multipliers: Vector) -> Vector:
        """How far `u` is from a point where the multipliers are a subgradient."""
        return np.abs(multipliers - self.previous) / self.penalty

    def noise(self, multipliers: Vector) -> Vector:
        """The size of the numbers whose rounding the multipliers carry."""
        return np.abs(multipliers)

    def stiffen(self, factor: float, limits: Vector) -> None:
        self.penalty = np.maximum(self.penalty, np.minimum(self.penalty * factor, limits.max()))


class BoxTerm(Term):
    """Multipliers within bounds: absolute values, hinges, inequalities and equations."""

    def __init__(
        self, matrix: Matrix, offset: Vector, penalty: Vector | float, lower: Vector, upper: Vector
    ) -> None:
        super().__init__(matrix, offset, penalty)
        self.lower, self.upper = lower, upper

    @property
    def active(self) -> Indices:
        return np.flatnonzero((self.lower < self.z) & (self.z < self.upper))

    def project(self, z: Vector) -> Vector:
        return np.minimum(np.maximum(z, self.lower), self.upper)

    def root(self) -> Matrix:
        active = self.active
        root: Matrix = np.sqrt(self.penalty[active])[:, None] * self.matrix[active]
        return root

    def stiffen(self, factor: float, limits: Vector) -> None:
        self.penalty = np.maximum(self.penalty, np.minimum(self.penalty * factor, limits))


class HuberTerm(BoxTerm):
    """Smooth as it stands, with a penalty of 1 and no earlier multipliers."""

    def minorant(self, multipliers: Vector) -> float:
        return float(multipliers @ (self.u - multipliers / 2))

    def restart(self, multipliers: Vector) -> None:
        self.z = self.u

    def residual(self, multipliers: Vector) -> Vector:
        return np.zeros(len(multipliers))

    def stiffen(self, factor: float, limits: Vector) -> None:
        pass


class MaximumTerm(Term):
    """Multipliers on the simplex."""

    def project(self, z: Vector) -> Vector:
        z = z - z.max()
        shift = ((np.cumsum(np.sort(z)[::-1]) - 1) / np.arange(1, len(z) + 1)).max()
        multipliers: Vector = np.maximum(z - shift, 0.0)
        return multipliers

    def root(self) -> Matrix:
        rows = self.matrix[self.project(self.z) > 0]
        root: Matrix = np.sqrt(self.penalty[0]) * (rows - rows.mean(axis=0))
        return root

    def move(self, change: Vector) -> None:
        super().move(change)
        self.z -= self.z.max()

    def noise(self, multipliers: Vector) -> Vector:
        noise: Vector = np.sign(multipliers) * multipliers.max()
        return noise


class NormsTerm(Term):
    """`weight` times the sum of the Euclidean norms of runs of rows, numbered by `groups`."""

    def __init__(
        self, matrix: Matrix, offset: Vector, penalty: Vector, groups: Indices, weight: float
    ) -> None:
        _, self.starts, self.groups = np.unique(groups, return_index=True, return_inverse=True)
        super().__init__(matrix, offset, np.maximum.reduceat(penalty, self.starts)[self.groups])
        self.weight = weight

    def norms(self, z: Vector) -> Vector:
        norms: Vector = np.sqrt(np.add.reduceat(z * z, self.starts))[self.groups]
        return norms

    def project(self, z: Vector) -> Vector:
        return z * (self.weight / np.maximum(self.norms(z), self.weight))

    def root(self) -> Matrix:
        norms = np.maximum(self.norms(self.z), self.weight)
        normal = np.where(norms > self.weight, self.z / norms, 0.0)[:, None]
        along = np.add.reduceat(normal * self.matrix, self.starts)[self.groups]
        scale = np.sqrt(self.penalty * self.weight / norms)[:, None]
        root: Matrix = scale * (self.matrix - normal * along)
        return root

    def stiffen(self, factor: float, limits: Vector) -> None:
        limits = np.minimum.reduceat(limits, self.starts)[self.groups]
        self.penalty = np.maximum(self.penalty, np.minimum(self.penalty * factor, limits))


class ProxTerm(Term):
    """A regulariser known by its prox alone, which is differenced for the Newton steps."""

    def __init__(self, regularizer: Regularizer, x: Vector, penalty: float) -> None:
        super().__init__(np.eye(x.size), x, penalty)
        self.regularizer = regularizer

    def point(self, z: Vector) -> Vector:
        step = 1 / float(self.penalty[0])
        return self.regularizer.prox(step * z, step)

    def project(self, z: Vector) -> Vector:
        return self.penalty * ((1 / self.penalty) * z - self.point(z))

    def root(self) -> Matrix:
        nudge = EPSILON**0.6 * (float(np.abs(self.z).max()) or 1.0)
        here = self.project(self.z)
        slopes = np.array([self.project(self.z + nudge * unit) - here for unit in self.matrix])
        values, vectors = np.linalg.eigh((slopes + slopes.T) / (2 * nudge))
        kept = values > 10 * EPSILON**0.4
        root: Matrix = (np.sqrt(self.penalty[0] * values[kept]) * vectors[:, kept]).T
        return root

    def minorant(self, multipliers: Vector) -> float:
        point = self.point(self.z)
        return self.regularizer.value(point) + float(multipliers @ (self.u - point))

    def noise(self, multipliers: Vector) -> Vector:
        return np.abs(self.z)


class BallTerm(ProxTerm):
    def root(self) -> Matrix:
        excess, norm = np.linalg.norm(self.project(self.z)), np.linalg.norm(self.z)
        if not excess:
            return self.matrix[:0]
        radial = np.outer(self.z / norm, self.z / norm)
        root: Matrix = radial + np.sqrt(excess / norm) * (self.matrix - radial)
        return float(np.sqrt(self.penalty[0])) * root
