"""Levels made from a user's callables, checked at every call."""

from collections.abc import Callable
from typing import Any

import numpy as np

from distcomp.core.arrays import Matrix, Vector, is_sparse
from distcomp.core.batch import Batch
from distcomp.core.errors import OracleError
from distcomp.core.source import Source
from distcomp.levels.level import Level

Oracle = Callable[..., Any]


class CustomLevel(Level):
    runs_user_code = True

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

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Matrix:
        result = self._call("jacobian", self._jacobian, x, u, batch)
        if not u.size:
            return self._block(result, x.size)
        if not self.sees_x:
            in_u = self._block(result, u.size)
            return np.concatenate([np.zeros((len(in_u), x.size)), in_u], axis=1)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise OracleError(
                f"level {self.name!r} sees x, so its jacobian must return a pair: "
                "the Jacobian in x and the Jacobian in u"
            )
        return np.concatenate([self._block(result[0], x.size), self._block(result[1], u.size)], 1)

    def _call(self, what: str, oracle: Oracle, x: Vector, u: Vector, batch: Batch) -> Any:
        # Copies, so that a callable which works in place cannot move the solver's iterate.
        inputs = [x.copy()] if self.sees_x or not u.size else []
        if u.size:
            inputs.append(u.copy())
        if rows := batch.arrays:
            inputs.append(rows[0] if len(rows) == 1 else rows)  # type: ignore[arg-type]
        try:
            return oracle(*inputs)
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

    def _block(self, result: Any, inputs: int) -> Matrix:
        block = self._numbers("jacobian", result)
        outputs = self.outputs or max(1, block.size // inputs)
        flat = block.ndim < 2 and block.size == outputs * inputs and 1 in (outputs, inputs)
        if not flat and block.shape != (outputs, inputs):
            raise self._wrong_shape("jacobian", block, f"({outputs}, {inputs}): outputs by inputs")
        return block.reshape(outputs, inputs)

    def _wrong_shape(self, what: str, result: Vector, expected: str) -> OracleError:
        return OracleError(
            f"the {what} of level {self.name!r} has shape {result.shape}, expected {expected} "
            "(an oracle returns the mean over its batch, not one result for each row)"
        )
