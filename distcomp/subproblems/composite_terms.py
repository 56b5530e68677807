"""The nonsmooth parts of a composite step, as the method of multipliers sees them."""

from abc import ABC, abstractmethod

import numpy as np

from distcomp.core.arrays import Indices, Matrix, Vector


class Term(ABC):
    """A convex function of `u = offset + matrix @ s`, smoothed by a penalty on each row.

    Its multipliers are a projection of `z = previous multipliers + penalty * u`. Both `u` and
    `z` are updated by increments: recomputing them would let the penalty magnify their rounding.
    """

    def __init__(self, matrix: Matrix, offset: Vector, penalty: Vector | float) -> None:
        self.matrix, self.offset, self.magnitudes = matrix, offset, np.abs(matrix)
        self.penalty: Vector = np.full(len(offset), penalty)
        self.u, self.z, self.previous = offset, offset, np.zeros(len(offset))

    @abstractmethod
    def after(self, change: Vector | float = 0.0) -> Vector:
        """The multipliers, were `u` to move by `change`."""

    @abstractmethod
    def root(self) -> Matrix:
        """`R` for which `R'R` is the smoothed function's Hessian in `s`."""

    def root_at_all_kinks(self) -> Matrix:
        """What `root` would be at all kinks at once."""
        rows: Matrix = np.sqrt(self.penalty)[:, None] * self.matrix
        return rows

    def minorant(self, multipliers: Vector) -> float:
        """The value at `u` of the function's tangent with this slope."""
        return float(multipliers @ self.u)

    def restart(self, multipliers: Vector) -> None:
        self.previous, self.z = multipliers, multipliers + self.penalty * self.u

    def move(self, change: Vector) -> None:
        self.u, self.z = self.u + change, self.z + self.penalty * change

    def residual(self, multipliers: Vector) -> Vector:
        """How far `u` is from a point where the multipliers are a subgradient."""
        distance: Vector = np.abs(multipliers - self.previous) / self.penalty
        return distance

    def noise(self, multipliers: Vector) -> Vector:
        """The size of the numbers whose rounding the multipliers carry."""
        return np.abs(multipliers)

    def settled(self, point: Vector) -> Vector:
        """For a regulariser's term, the solution without the rounding that leaves it off a kink."""
        return point

    def lower_penalty(self, factor: float) -> None:
        self.penalty = self.penalty / factor

    def raise_penalty(self, factor: float, limits: Vector) -> None:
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

    def after(self, change: Vector | float = 0.0) -> Vector:
        multipliers: Vector = np.minimum(
            np.maximum(self.z + self.penalty * change, self.lower), self.upper
        )
        return multipliers

    def root(self) -> Matrix:
        active = self.active
        root: Matrix = np.sqrt(self.penalty[active])[:, None] * self.matrix[active]
        return root

    def raise_penalty(self, factor: float, limits: Vector) -> None:
        self.penalty = np.maximum(self.penalty, np.minimum(self.penalty * factor, limits))


class HuberTerm(BoxTerm):
    """Smooth as it stands, with a penalty of 1 and no earlier multipliers."""

    def minorant(self, multipliers: Vector) -> float:
        return float(multipliers @ (self.u - multipliers / 2))

    def restart(self, multipliers: Vector) -> None:
        self.z = self.u

    def residual(self, multipliers: Vector) -> Vector:
        return np.zeros(len(multipliers))

    def lower_penalty(self, factor: float) -> None:
        pass

    def raise_penalty(self, factor: float, limits: Vector) -> None:
        pass


class MaximumTerm(Term):
    """Multipliers on the simplex."""

    def after(self, change: Vector | float = 0.0) -> Vector:
        return _on_simplex(self.z + self.penalty * change)

    def root(self) -> Matrix:
        rows = self.matrix[self.after() > 0]
        root: Matrix = np.sqrt(self.penalty[0]) * (rows - rows.mean(axis=0))
        return root

    def root_at_all_kinks(self) -> Matrix:
        rows = super().root_at_all_kinks()
        centred: Matrix = rows - rows.mean(axis=0)
        return centred

    def move(self, change: Vector) -> None:
        super().move(change)
        self.z -= self.z.max()

    def noise(self, multipliers: Vector) -> Vector:
        noise: Vector = np.sign(multipliers) * multipliers.max()
        return noise


class MaxNormTerm(Term):
    """Multipliers in the l1 ball. `|z|` is also tracked as `top + below`, for exact ties."""

    def after(self, change: Vector | float = 0.0) -> Vector:
        step = self.penalty * change
        z: Vector = self.z + step
        return z if np.abs(z).sum() <= 1 else np.sign(z) * _on_simplex(self._below(step))

    def root(self) -> Matrix:
        rows = self.matrix
        if np.abs(self.z).sum() > 1:
            signs = np.sign(self.after())
            rows = signs[signs != 0, None] * rows[signs != 0]
            rows = rows - rows.mean(axis=0)
        return float(np.sqrt(self.penalty[0])) * rows

    def restart(self, multipliers: Vector) -> None:
        super().restart(multipliers)
        self.top = float(np.abs(self.z).max())
        self.below = np.abs(self.z) - self.top

    def move(self, change: Vector) -> None:
        below = self._below(self.penalty * change)
        self.top, self.below = self.top + below.max(), below - below.max()
        super().move(change)

    def noise(self, multipliers: Vector) -> Vector:
        noise: Vector = (multipliers != 0) * np.abs(multipliers).max()
        return noise

    def _below(self, step: Vector) -> Vector:
        z = self.z + step
        return np.where(z * self.z > 0, self.below + np.sign(z) * step, np.abs(z) - self.top)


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

    def after(self, change: Vector | float = 0.0) -> Vector:
        z: Vector = self.z + self.penalty * change
        return z * (self.weight / np.maximum(self.norms(z), self.weight))

    def root(self) -> Matrix:
        norms = np.maximum(self.norms(self.z), self.weight)
        normal = np.where(norms > self.weight, self.z / norms, 0.0)[:, None]
        along = np.add.reduceat(normal * self.matrix, self.starts)[self.groups]
        scale = np.sqrt(self.penalty * self.weight / norms)[:, None]
        root: Matrix = scale * (self.matrix - normal * along)
        return root

    def raise_penalty(self, factor: float, limits: Vector) -> None:
        limits = np.minimum.reduceat(limits, self.starts)[self.groups]
        self.penalty = np.maximum(self.penalty, np.minimum(self.penalty * factor, limits))


def _on_simplex(z: Vector) -> Vector:
    z = z - z.max()
    shift = ((np.cumsum(np.sort(z)[::-1]) - 1) / np.arange(1, len(z) + 1)).max()
    projection: Vector = np.maximum(z - shift, 0.0)
    return projection
