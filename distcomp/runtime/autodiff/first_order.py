"""Some operations can be differentiated only once. Differences then give the other products."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from distcomp.core.arrays import Matrix, Vector
from distcomp.core.differences import central_differences
from distcomp.runtime.autodiff.backend import Bound

# An entry that is next to zero beside the usual one says nothing of how far it may be moved.
LEAST_SIZE = 0.01
# What JAX and torch raise for a rule that they lack.
NO_RULE = (RuntimeError, ValueError, TypeError)


class WithDifferences(Bound):
    """The library's own products where it has them."""

    def __init__(self, bind: Callable[[Vector], Bound], point: Vector) -> None:
        self._bind, self._point, self._own = bind, point, bind(point)
        self.precision = point.dtype

    def value(self) -> Vector:
        return self._own.value()

    def vjp(self, cotangents: Matrix) -> Matrix:
        return self._own.vjp(cotangents)

    def jvp(self, tangents: Matrix) -> Matrix:
        with suppress(*NO_RULE):
            return self._own.jvp(tangents)
        return self._differences(lambda point: self._bind(point).value().ravel(), tangents)

    def hvp(self, first: Vector, second: Vector, tangents: Matrix) -> Matrix:
        with suppress(*NO_RULE):
            return self._own.hvp(first, second, tangents)
        here = self.value().ravel()

        def gradient(point: Vector) -> Vector:
            there = self._bind(point)
            slopes = first + second * (there.value().ravel() - here)
            return there.vjp(slopes[None]).ravel()

        return self._differences(gradient, tangents)

    def _differences(self, function: Callable[[Vector], Vector], tangents: Matrix) -> Matrix:
        least = LEAST_SIZE * float(np.median(np.abs(self._point)))
        return central_differences(function, self._point, tangents, least)
