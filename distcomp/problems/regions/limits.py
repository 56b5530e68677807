"""The limits that need no pass over the rows. Each is `size(matrix x - centre) <= bound`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from distcomp.core.arrays import ROUNDING, Matrix, Vector

Built = TypeVar("Built", covariant=True)

# A limit holds to HOLDS, and to that share of its terms, unless rounding leaves the second share.
HOLDS, HOLDS_IF_LARGE = 1e-9, 1e-12


def allowance(scale: float) -> float:
    """By how much a limit on terms of this size may be exceeded."""
    return max(HOLDS * min(scale, 1.0), HOLDS_IF_LARGE * scale)


class LimitBuilder(Protocol[Built]):
    """A step solver's own form of each kind of limit."""

    def linear(self, limit: "Linear") -> Built: ...

    def distance(self, limit: "Distance") -> Built: ...

    def tracking(self, limit: "Tracking") -> Built: ...


@dataclass(frozen=True, eq=False)
class Limit(ABC):
    name: str
    bound: float

    @property
    @abstractmethod
    def unit(self) -> float:
        """About how much its value changes if a weight changes by 1."""

    @abstractmethod
    def value(self, x: Vector) -> float: ...

    @abstractmethod
    def gradient(self, x: Vector) -> Vector: ...

    @abstractmethod
    def multiplier(self, dual: Vector) -> float:
        """The least one that this dual vector can belong to."""

    @abstractmethod
    def minorant(self, dual: Vector) -> tuple[Vector, float]:
        """The slope and the value at 0 of a plane below the multiplier times the value."""

    @abstractmethod
    def recedes(self, ray: Vector) -> bool:
        """Whether it keeps holding however far one goes in this direction."""

    @abstractmethod
    def enclosure(self, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        """The bounds on each weight that follow from it, within these."""

    @abstractmethod
    def describe(self, builder: LimitBuilder[Built]) -> Built: ...

    @property
    @abstractmethod
    def no_dual(self) -> Vector:
        """The dual vector of a limit with room to spare."""

    @property
    def as_linear(self) -> "Linear | None":
        return None

    @property
    def kink(self) -> Vector | None:
        """Weights that the limit makes an optimum rest on."""
        return None

    def excess(self, x: Vector) -> float:
        return self.value(x) - self.bound

    def shown(self, x: Vector) -> float:
        """The value as the user stated it."""
        return self.value(x)

    def scale(self, x: Vector) -> float:
        return max(self.unit * float(np.abs(x).sum()), abs(self.bound))


@dataclass(frozen=True, eq=False)
class Linear(Limit):
    row: Vector
    is_equation: bool = False
    # -1 for a floor, whose row and bound are negated.
    sign: float = 1.0

    @property
    def unit(self) -> float:
        return float(np.abs(self.row).max()) or 1.0

    @property
    def no_dual(self) -> Vector:
        return np.zeros(1)

    @property
    def as_linear(self) -> "Linear":
        return self

    def value(self, x: Vector) -> float:
        return float(self.row @ x)

    def gradient(self, x: Vector) -> Vector:
        return self.row

    def excess(self, x: Vector) -> float:
        return abs(super().excess(x)) if self.is_equation else super().excess(x)

    def shown(self, x: Vector) -> float:
        return self.sign * self.value(x)

    def multiplier(self, dual: Vector) -> float:
        return float(dual[0] if self.is_equation else max(dual[0], 0.0))

    def minorant(self, dual: Vector) -> tuple[Vector, float]:
        return self.multiplier(dual) * self.row, 0.0

    def recedes(self, ray: Vector) -> bool:
        slope = abs(self.value(ray)) if self.is_equation else self.value(ray)
        return slope <= HOLDS * self.unit * float(np.abs(ray).sum())

    def enclosure(self, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        for sign in (1.0, -1.0)[: 1 + self.is_equation]:
            row = sign * self.row
            least = row * np.where(row > 0, lower, np.where(row < 0, upper, 0.0))
            endless = np.isinf(least)
            finite = np.where(endless, 0.0, least)
            room = sign * self.bound - finite.sum() + finite + ROUNDING * np.abs(finite).sum()
            ends = np.where(endless.sum() > endless, np.inf, room) / np.where(row, row, 1.0)
            upper = np.where(row > 0, np.minimum(upper, ends), upper)
            lower = np.where(row < 0, np.maximum(lower, ends), lower)
        return lower, upper

    def describe(self, builder: LimitBuilder[Built]) -> Built:
        return builder.linear(self)


@dataclass(frozen=True, eq=False)
class Distance(Limit):
    """In the l1 norm: turnover, or from a centre of 0, leverage."""

    centre: Vector

    @property
    def unit(self) -> float:
        return 1.0

    @property
    def no_dual(self) -> Vector:
        return np.zeros(len(self.centre))

    @property
    def kink(self) -> Vector:
        return self.centre

    def value(self, x: Vector) -> float:
        return float(np.abs(x - self.centre).sum())

    def gradient(self, x: Vector) -> Vector:
        signs: Vector = np.sign(x - self.centre)
        return signs

    def multiplier(self, dual: Vector) -> float:
        return float(np.abs(dual).max())

    def minorant(self, dual: Vector) -> tuple[Vector, float]:
        return dual, -float(dual @ self.centre)

    def recedes(self, ray: Vector) -> bool:
        return False

    def enclosure(self, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        ends = self.centre - self.bound, self.centre + self.bound
        return np.maximum(lower, ends[0]), np.minimum(upper, ends[1])

    def describe(self, builder: LimitBuilder[Built]) -> Built:
        return builder.distance(self)


@dataclass(frozen=True, eq=False)
class Tracking(Limit):
    """The Euclidean norm of `root x - centre`, where `root` is that of a covariance matrix."""

    root: Matrix
    centre: Vector

    @property
    def unit(self) -> float:
        return self.bound

    @property
    def no_dual(self) -> Vector:
        return np.zeros(len(self.centre))

    def residual(self, x: Vector) -> Vector:
        return self.root @ x - self.centre

    def value(self, x: Vector) -> float:
        return float(np.linalg.norm(self.residual(x)))

    def gradient(self, x: Vector) -> Vector:
        return self.residual(x) @ self.root / (self.value(x) or 1.0)

    def multiplier(self, dual: Vector) -> float:
        return float(np.linalg.norm(dual))

    def minorant(self, dual: Vector) -> tuple[Vector, float]:
        return dual @ self.root, -float(dual @ self.centre)

    def recedes(self, ray: Vector) -> bool:
        terms = np.linalg.norm(np.abs(self.root) @ np.abs(ray))
        return bool(np.linalg.norm(self.root @ ray) <= HOLDS * terms)

    def enclosure(self, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        if np.isfinite([lower, upper]).all() or np.linalg.matrix_rank(self.root) < len(lower):
            return lower, upper
        inverse = np.linalg.pinv(self.root)
        middle, reach = inverse @ self.centre, self.bound * np.linalg.norm(inverse, axis=1)
        return np.maximum(lower, middle - reach), np.minimum(upper, middle + reach)

    def describe(self, builder: LimitBuilder[Built]) -> Built:
        return builder.tracking(self)
