"""Levels made from a user's callables, checked at every call."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from distcomp.core.arrays import Array, Matrix, Vector, is_sparse
from distcomp.core.batch import Batch
from distcomp.core.errors import OracleError
from distcomp.core.jacobians import Jacobian, is_small, joined, unit_vectors
from distcomp.core.source import Source
from distcomp.problems.levels.level import Level

Oracle = Callable[..., Any]


class CustomLevel(Level):
    runs_user_code = takes_own_mean = True

    def __init__(
        self, value: Oracle, jacobian: Oracle, source: Source | None, name: str, sees_x: bool
    ) -> None:
        self._value, self._jacobian = value, jacobian
        self.source, self.name, self.sees_x = source, name, sees_x
        # Learnt from the first value, and then held against every later result.
        self.outputs: int | None = None

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        value = self._numbers("value", self._call("value", self._value, x, u, batch))
        if value.ndim > 1 or value.size == 0 or self.outputs not in (None, value.size):
            expected = "a number or a vector" if self.outputs is None else f"({self.outputs},)"
            raise self._wrong_shape("value", value, expected)
        self.outputs = value.size
        return value.reshape(-1)

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Jacobian:
        result = self._call("jacobian", self._jacobian, x, u, batch)
        if not u.size:
            return self._block(result, x.size)
        if not self.sees_x:
            in_u = self._block(result, u.size)
            return joined([[(in_u.shape[0], x.size), in_u]])
        in_x, in_u = self._pair("jacobian", "Jacobian", result)
        return joined([[self._block(in_x, x.size), self._block(in_u, u.size)]])

    def _pair(self, what: str, noun: str, result: Any) -> Any:
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise OracleError(
                f"level {self.name!r} sees x, so its {what} must return a pair: "
                f"the {noun} in x and the {noun} in u"
            )
        return result

    def _call(
        self, what: str, oracle: Oracle, x: Vector, u: Vector, batch: Batch, *last: Vector
    ) -> Any:
        # Copies, so that a callable which works in place cannot move the solver's iterate.
        inputs = [x.copy()] if self.sees_x or not u.size else []
        if u.size:
            inputs.append(u.copy())
        if rows := batch.arrays:
            inputs.append(rows[0] if len(rows) == 1 else rows)  # type: ignore[arg-type]
        try:
            return oracle(*inputs, *last)
        except Exception as error:
            raise OracleError(
                f"the {what} of level {self.name!r} raised {type(error).__name__}: {error}"
            ) from error

    def _numbers(self, what: str, result: Any) -> Vector:
        try:
            if result is None or np.iscomplexobj(result):
                raise TypeError
            return np.array(result.toarray() if is_sparse(result) else result, dtype=np.float64)
        except (TypeError, ValueError):
            raise OracleError(
                f"the {what} of level {self.name!r} returned {type(result).__name__}, "
                "not an array of real numbers"
            ) from None

    def _block(self, result: Any, inputs: int) -> Array:
        if is_sparse(result) and result.ndim == 2 and not is_small(*result.shape):
            from scipy import sparse

            block = sparse.csr_array(result, copy=True)
            block.data = self._numbers("jacobian", block.data)
        else:
            block = self._numbers("jacobian", result)
        outputs = self.outputs or max(1, math.prod(block.shape) // inputs)
        flat = block.ndim < 2 and block.size == outputs * inputs and 1 in (outputs, inputs)
        if not flat and block.shape != (outputs, inputs):
            raise self._wrong_shape("jacobian", block, f"({outputs}, {inputs}): outputs by inputs")
        return block.reshape(outputs, inputs)

    def _wrong_shape(self, what: str, result: Vector, expected: str) -> OracleError:
        return OracleError(
            f"the {what} of level {self.name!r} has shape {result.shape}, expected {expected} "
            "(an oracle returns the mean over its batch, not one result for each row)"
        )


class ProductLevel(CustomLevel):
    """Its second callable is a vector-Jacobian product, whose last argument is the cotangent."""

    has_vjp = True

    def vjp(self, x: Vector, u: Vector, batch: Batch, cotangents: Matrix) -> Matrix:
        products = np.zeros((len(cotangents), x.size + u.size))
        for row, cotangent in zip(products, cotangents, strict=True):
            result = self._call("vjp", self._jacobian, x, u, batch, cotangent.copy())
            if u.size and self.sees_x:
                in_x, result = self._pair("vjp", "product", result)
                row[: x.size] = self._product(in_x, x.size)
            row[-(u.size or x.size) :] = self._product(result, u.size or x.size)
        return products

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Matrix:
        outputs = self.outputs or self.value(x, u, batch).size
        chunks = unit_vectors(outputs, outputs)
        return np.concatenate([self.vjp(x, u, batch, units) for _, units in chunks])

    def _product(self, result: Any, inputs: int) -> Vector:
        product = self._numbers("vjp", result)
        if product.ndim > 1 or product.size != inputs:
            raise self._wrong_shape("vjp", product, f"({inputs},): one entry for each input")
        return product
