"""A level whose derivatives JAX or torch finds from its value."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distcomp.core.arrays import Matrix, Rows, Vector
from distcomp.core.batch import Batch
from distcomp.core.errors import OracleError
from distcomp.core.snapshot import Linearization
from distcomp.core.source import Source
from distcomp.problems.levels.level import Level
from distcomp.runtime.autodiff.backend import Bound
from distcomp.runtime.autodiff.function import Function, in_groups


@dataclass(frozen=True)
class Arguments:
    """Calls `value` with the parts of a flat point that it takes."""

    value: Callable[..., Any]
    # Where `u` begins, if the point has both `x` and `u`.
    cut: int | None

    def __call__(self, point: Any, rows: tuple[Any, ...]) -> Any:
        inputs = [point] if self.cut is None else [point[: self.cut], point[self.cut :]]
        return self.value(*inputs, *([rows] if len(rows) > 1 else rows))


class AutodiffLevel(Level):
    runs_user_code = takes_own_mean = takes_device_rows = has_vjp = has_jvp = has_hvp = True

    def __init__(
        self,
        value: Callable[..., Any],
        library: str,
        source: Source | None,
        name: str,
        sees_x: bool,
    ) -> None:
        self._value, self._function = value, Function(library, Arguments(value, None), name)
        self.source, self.name, self.sees_x = source, name, sees_x
        self.library = library

    def refresh(self) -> None:
        self._function.refresh()

    def pieces(self, batch: Batch) -> int:
        return len(self._function.sizes(batch.arrays))

    def traced(self, point: Any, cut: int, rows: Rows) -> Any:
        if cut == len(point) or self.sees_x:
            return Arguments(self._value, cut if cut < len(point) else None)(point, rows)
        return Arguments(self._value, None)(point[cut:], rows)

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        return self._mean(x, u, batch, lambda bound, value: value)

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Matrix:
        return np.asarray(self.linearize(x, u, batch).jacobian)

    def linearize(self, x: Vector, u: Vector, batch: Batch) -> Linearization:
        inputs = x.size + u.size - self._unseen(x, u)

        def both(bound: Bound, value: Vector) -> Matrix:
            if value.size <= inputs:
                return np.column_stack([in_groups(bound.vjp, np.eye(value.size)), value])
            return np.column_stack([in_groups(bound.jvp, np.eye(inputs)).T, value])

        found = self._mean(x, u, batch, both)
        return Linearization(x, u, found[:, -1].copy(), self._padded(x, u, found[:, :-1]))

    def vjp(self, x: Vector, u: Vector, batch: Batch, cotangents: Matrix) -> Matrix:
        found = self._mean(x, u, batch, lambda bound, _: in_groups(bound.vjp, cotangents))
        return self._padded(x, u, found)

    def jvp(self, x: Vector, u: Vector, batch: Batch, tangents: Matrix) -> Matrix:
        seen = tangents[:, self._unseen(x, u) :]
        return self._mean(x, u, batch, lambda bound, _: in_groups(bound.jvp, seen))

    def hvp(self, x: Vector, u: Vector, batch: Batch, adjoint: Vector, tangents: Matrix) -> Matrix:
        def products(bound: Bound, value: Vector) -> Matrix:
            hvp = partial(bound.hvp, np.asarray(adjoint, np.float64), np.zeros(len(adjoint)))
            return in_groups(hvp, tangents[:, self._unseen(x, u) :])

        return self._padded(x, u, self._mean(x, u, batch, products))

    def _unseen(self, x: Vector, u: Vector) -> int:
        return x.size if u.size and not self.sees_x else 0

    def _padded(self, x: Vector, u: Vector, products: Matrix) -> Matrix:
        return np.hstack([np.zeros((len(products), self._unseen(x, u))), products])

    def _mean(
        self, x: Vector, u: Vector, batch: Batch, of: Callable[[Bound, Vector], Matrix]
    ) -> Matrix:
        """The value is a mean over the batch, so that of its pieces is too."""
        function = self._function.calling(
            Arguments(self._value, x.size if u.size and self.sees_x else None),
            f"the value of level {self.name!r}",
        )
        point, total, shape = np.concatenate([x, u])[self._unseen(x, u) :], np.zeros(()), None
        with function.explaining():
            for rows, bound in function.pieces(point, batch.arrays):
                value, size = function.value_of(bound), rows.stop - rows.start
                if value.ndim > 1 or not value.size or shape not in (None, value.shape):
                    raise OracleError(
                        f"{function.name} has shape {value.shape} on {size} row(s), expected "
                        f"{'a number or a vector' if shape is None else shape}: it must return "
                        "the mean over its batch, not one result for each row"
                    )
                total, shape = total + size / batch.size * of(bound, value.ravel()), value.shape
        return total
