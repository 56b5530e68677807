"""Bregman kernels: the functions whose distances replace `|y - x|^2 / 2` in a step."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from distcomp.core import checks
from distcomp.core.arrays import EPSILON, Indices, Matrix, Vector
from distcomp.core.errors import InputError
from distcomp.problems.penalties.regularizer import Regularizer

__all__ = ["Kernel", "burg", "entropy", "euclidean", "polynomial"]

# Stands in for an entry that has underflowed, from which no multiplicative step could recover.
UNDERFLOWED = 1e-150


class Kernel(ABC):
    """A strictly convex function `h`. Get one from the functions of this module."""

    # Whether `h` is defined for positive vectors only.
    positive: ClassVar[bool] = False

    @abstractmethod
    def distance(self, y: Vector, x: Vector) -> float:
        """`h(y) - h(x) - gradient(x) . (y - x)`."""

    @abstractmethod
    def gradient(self, x: Vector) -> Vector: ...

    @abstractmethod
    def hessian(self, x: Vector) -> tuple[Vector, Vector]:
        """`(d, v)` for which the Hessian is `diag(d) + v v'`."""

    @abstractmethod
    def step(self, x: Vector, slope: Vector, length: float, regularizer: Regularizer) -> Vector:
        """The minimiser of `slope . y + regularizer(y) + distance(y, x) / length`.

        It is not finite where there is none.
        """

    def pulled_back(self, u: Vector, jacobian: Matrix) -> Matrix:
        """The Hessian of `h(u + jacobian @ s)` at `s = 0`."""
        diagonal, vector = self.hessian(u)
        return (jacobian.T * diagonal) @ jacobian + np.outer(vector @ jacobian, vector @ jacobian)


@dataclass(frozen=True)
class Polynomial(Kernel):
    stored_name: ClassVar[str] = "polynomial"

    quadratic: float
    weight: float
    degree: float

    def distance(self, y: Vector, x: Vector) -> float:
        move, half = y - x, self.degree / 2
        squared, before, change = move @ move, x @ x, move @ (y + x)
        # Written in the change of |x|^2, so that a short move does not cancel.
        if abs(change) < before / 2:
            ratio = change / before
            remainder = before**half * (np.expm1(half * np.log1p(ratio)) - half * ratio)
        else:
            remainder = (y @ y) ** half - before**half - half * before ** (half - 1) * change
        return float(self._curvature(x) * squared / 2 + self.weight * remainder / self.degree)

    def gradient(self, x: Vector) -> Vector:
        return self._curvature(x) * x

    def hessian(self, x: Vector) -> tuple[Vector, Vector]:
        radial = (self.degree - 2) * (self._curvature(x) - self.quadratic)
        return np.full(x.size, self._curvature(x)), x * np.sqrt(radial / (x @ x or 1.0))

    def step(self, x: Vector, slope: Vector, length: float, regularizer: Regularizer) -> Vector:
        target = self.gradient(x) - length * slope

        def point(curvature: float) -> Vector:
            return regularizer.prox(target / curvature, length / curvature)

        # Given its own curvature the solution is a Euclidean prox, which leaves one scalar
        # equation: a cubic for the quartic kernel in a ball.
        guess = self._curvature(x)
        if not self.weight:
            return point(guess)
        ends = np.log([guess, self._curvature(point(guess))])
        root = _root(lambda t: np.log(self._curvature(point(np.exp(t)))) - t, *sorted(ends))
        return point(np.exp(root))

    def _curvature(self, x: Vector) -> float:
        return float(self.quadratic + self.weight * (x @ x) ** (self.degree / 2 - 1))


@dataclass(frozen=True)
class Positive(Kernel):
    """`weight` times a barrier in each entry, plus `quadratic |x|^2 / 2`."""

    positive: ClassVar[bool] = True

    weight: float
    quadratic: float

    @abstractmethod
    def inverse(self, target: Vector, quadratic: Vector) -> Vector:
        """The `y` whose gradient is `target`, were `quadratic` the weight of the quadratic part."""

    def step(self, x: Vector, slope: Vector, length: float, regularizer: Regularizer) -> Vector:
        sets, ridge = regularizer.polyhedron(), regularizer.split_ridge(x.size)[0]
        assert sets is not None
        x = np.maximum(x, UNDERFLOWED)
        target = self.gradient(x) - length * (slope + sets.l1)
        quadratic, floor = self.quadratic + length * ridge, np.maximum(sets.lower, UNDERFLOWED)

        def point(own: Any, shift: float) -> Vector:
            with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                free = self.inverse(target[own] - shift, quadratic[own])
            clipped: Vector = np.minimum(np.maximum(free, floor[own]), sets.upper[own])
            return clipped

        def on_budget(own: Indices, total: float) -> Vector:
            # These shifts move every entry up, or every entry down, from a point on the budget.
            shifts = (target - self.gradient(x) - (quadratic - self.quadratic) * x)[own]
            ends = float(shifts.min()), float(shifts.max())
            y = point(own, _root(lambda t: min(point(own, t).sum() - total, total), *ends))
            inside = (floor[own] < y) & (y < sets.upper[own])
            if inside.any():
                y[inside] *= 1 + (total - y.sum()) / y[inside].sum()
            return y

        y = point(slice(None), 0.0)
        for entries, total in sets.budgets:
            y[entries] = on_budget(entries, total)
        return y


class Burg(Positive):
    stored_name = "burg"

    def distance(self, y: Vector, x: Vector) -> float:
        ratio = (y - x) / x
        barrier = np.sum(ratio - np.log1p(ratio))
        return float(self.weight * barrier + self.quadratic * (y - x) @ (y - x) / 2)

    def gradient(self, x: Vector) -> Vector:
        return self.quadratic * x - self.weight / x

    def hessian(self, x: Vector) -> tuple[Vector, Vector]:
        return self.quadratic + self.weight / x**2, np.zeros(x.size)

    def inverse(self, target: Vector, quadratic: Vector) -> Vector:
        both = np.abs(target) + np.hypot(target, 2 * np.sqrt(quadratic * self.weight))
        rising = np.where(quadratic > 0, both / (2 * quadratic), np.inf)
        return np.where(target < 0, 2 * self.weight / both, rising)


class Entropy(Positive):
    stored_name = "entropy"

    def distance(self, y: Vector, x: Vector) -> float:
        barrier = np.sum(y * np.log(y / x) - (y - x))
        return float(self.weight * barrier + self.quadratic * (y - x) @ (y - x) / 2)

    def gradient(self, x: Vector) -> Vector:
        return self.quadratic * x + self.weight * np.log(x)

    def hessian(self, x: Vector) -> tuple[Vector, Vector]:
        return self.quadratic + self.weight / x, np.zeros(x.size)

    def inverse(self, target: Vector, quadratic: Vector) -> Vector:
        exponent, ratio = target / self.weight, quadratic / self.weight
        if not np.any(ratio):
            return np.exp(exponent)
        from scipy.special import wrightomega

        return np.where(ratio > 0, wrightomega(exponent + np.log(ratio)) / ratio, np.exp(exponent))


def _root(falling: Callable[[float], float], low: float, high: float) -> float:
    """Where a falling function crosses zero. Rounding may put that just outside the bracket."""
    from scipy.optimize import brentq

    if not falling(low) > 0:
        return low
    if not falling(high) < 0:
        return high
    precision = EPSILON * min(1.0, high - low)
    return float(brentq(falling, low, high, xtol=precision, maxiter=500, disp=False))


def euclidean(weight: float = 1.0) -> Kernel:
    """`weight |x|^2 / 2`."""
    return Polynomial(checks.positive("weight", weight), 0.0, 2.0)


@checks.keywords
def polynomial(quadratic: float = 1.0, weight: float = 1.0, degree: float = 4) -> Kernel:
    """`quadratic |x|^2 / 2 + weight |x|^degree / degree`."""
    if checks.finite("degree", degree) <= 2:
        raise InputError(f"degree must be more than 2, not {degree!r}")
    return Polynomial(
        checks.positive("quadratic", quadratic), checks.positive("weight", weight), degree
    )


@checks.keywords
def burg(weight: float = 1.0, quadratic: float = 0.0) -> Kernel:
    """`-weight sum(log x) + quadratic |x|^2 / 2`, for positive `x`."""
    return Burg(checks.positive("weight", weight), checks.non_negative("quadratic", quadratic))


@checks.keywords
def entropy(weight: float = 1.0, quadratic: float = 0.0) -> Kernel:
    """`weight sum(x log x - x) + quadratic |x|^2 / 2`, for positive `x`."""
    return Entropy(checks.positive("weight", weight), checks.non_negative("quadratic", quadratic))
