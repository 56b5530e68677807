"""A run of steps as one call of compiled JAX, which has one shape however many steps it takes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import numpy as jnp
from numpy.lib.mixins import NDArrayOperatorsMixin

from distcomp.core.arrays import Array, Rows
from distcomp.runtime.autodiff.tracing import Eager, Step
from distcomp.runtime.autodiff.with_jax import compiled_by_trace


class Compiled(Eager):
    xp = jnp

    def __init__(self) -> None:
        """For one step function."""
        self._calls: dict[int, Any] = {}

    def ufuncs(self, function: Callable[..., Sequence[Array]], *arguments: Any) -> Sequence[Array]:
        traced = (_Traced(each) if isinstance(each, jax.Array) else each for each in arguments)
        return list(map(_plain, function(*traced)))

    def linearized(self, function: Callable[..., Any], point: Any) -> tuple[Any, Any]:
        """The flat value, and its product with a cotangent."""
        value, pull = jax.vjp(lambda point: jnp.ravel(jnp.asarray(function(point))), point)
        return value, lambda cotangent: pull(cotangent.astype(value.dtype))[0]

    def run(
        self, step: Step, carry: Any, fixed: Any, rows: Rows, size: int, first: int, rates: Array
    ) -> tuple[Any, list[Array]]:
        most, taken = len(rows[0]) // size, slice(first, first + len(rates))
        padded = np.zeros(most, rates.dtype)
        padded[taken] = rates
        batches = tuple(each.reshape(most, size, *each.shape[1:]) for each in rows)
        with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
            arguments = carry, fixed, batches, padded, taken.start, taken.stop
            if size not in self._calls:
                self._calls[size] = compiled_by_trace(partial(_loop, step), *arguments)
            carry, outputs = jax.tree.map(np.asarray, self._calls[size](*arguments))
        return carry, [each[taken] for each in outputs]


def _loop(
    step: Step, carry: Any, fixed: Any, batches: Any, rates: Any, start: Any, stop: Any
) -> Any:
    # Traced once, for its shapes and for the loop.
    traced = jax.jit(lambda carry, k: step(carry, fixed, tuple(a[k] for a in batches), rates[k]))

    def body(number: Any, both: Any) -> Any:
        carry, outputs = traced(both[0], number)
        return carry, [all.at[number].set(k) for all, k in zip(both[1], outputs, strict=True)]

    shapes = jax.eval_shape(traced, carry, start)[1]
    empty = [jnp.zeros((len(rates), *each.shape), each.dtype) for each in shapes]
    return jax.lax.fori_loop(start, stop, body, (carry, empty))


class _Traced(NDArrayOperatorsMixin):
    """Lets NumPy's ufuncs and `where` act on a traced array."""

    def __init__(self, array: Any) -> None:
        self.array = array

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **_: Any) -> "_Traced":
        return _Traced(getattr(jnp, ufunc.__name__)(*map(_plain, inputs)))

    def __array_function__(self, function: Any, _: Any, inputs: Any, options: Any) -> "_Traced":
        return _Traced(getattr(jnp, function.__name__)(*map(_plain, inputs), **options))


def _plain(value: Any) -> Any:
    return value.array if isinstance(value, _Traced) else value
