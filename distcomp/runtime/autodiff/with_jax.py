"""JAX. Its settings belong to the user, so float64 is switched on only around our own calls."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import numpy as jnp
from xxhash import xxh3_128

from distcomp.core.arrays import Matrix, Rows, Vector, namespace
from distcomp.runtime.autodiff.backend import Backend, Bound, Flat, Structure

# Compiled functions, for each shape of a batch, are kept for so many functions and shapes.
MOST_KEPT = 256
# Each shard runs its own threads.
OPTIONS = {"xla_cpu_multi_thread_eigen": False}


class Compiled(NamedTuple):
    value: Any
    vjp: Any
    jvp: Any
    hvp: Any


_kept: OrderedDict[Any, Compiled] = OrderedDict()
_lock = threading.Lock()


def _compiled(function: Flat) -> Compiled:
    def flat(rows: Any, point: Any) -> Any:
        return jnp.ravel(function(point, rows)).astype(point.dtype)

    def vjp(point: Any, rows: Any, cotangents: Any) -> Any:
        pull = jax.vjp(partial(flat, rows), point)[1]
        # XLA's product of a matrix with two vectors is slower than two products with one.
        if len(cotangents) <= 2:
            return jnp.stack([pull(each)[0] for each in cotangents])
        return jax.vmap(pull)(cotangents)[0]

    def jvp(point: Any, rows: Any, tangents: Any) -> Any:
        # Reverse mode twice also takes a function with a `custom_vjp`.
        value, pull = jax.vjp(partial(flat, rows), point)
        push = jax.vjp(lambda cotangent: pull(cotangent)[0], value)[1]
        return jax.vmap(push)(tangents)[0]

    def hvp(point: Any, rows: Any, first: Any, second: Any, tangents: Any) -> Any:
        def model(point: Any) -> Any:
            value = flat(rows, point)
            return first @ value + second @ (value - jax.lax.stop_gradient(value)) ** 2 / 2

        return jax.vmap(jax.vjp(jax.grad(model), point)[1])(tangents)[0]

    functions = lambda point, rows: function(point, rows), vjp, jvp, hvp
    return Compiled(*(jax.jit(each, compiler_options=OPTIONS) for each in functions))


def _compiled_for(function: Flat, token: str, point: Any, rows: Any) -> Compiled:
    """A function is traced again for each token, and compiled again only if it has changed."""
    key = token, point.shape, *((each.shape, each.dtype) for each in rows)
    with _lock:
        if key not in _kept:
            # JAX remembers its trace of a function that it has seen.
            trace = jax.make_jaxpr(lambda *inputs: function(*inputs))(point, rows)
            digest = xxh3_128(str(trace).encode())
            for constant in _constants(trace):
                digest.update(np.asarray(constant).tobytes())
            _kept[key] = _kept.get(digest.digest()) or _compiled(function)
            _kept[digest.digest()] = _kept[key]
            while len(_kept) > MOST_KEPT:
                _kept.popitem(last=False)
        return _kept[key]


def _constants(trace: Any) -> list[Any]:
    """Of a trace and of those inside it. A trace's text leaves arrays out."""
    found = list(getattr(trace, "consts", ()))
    for equation in trace.eqns:
        found += [each.val for each in equation.invars if hasattr(each, "val")]
        for given in equation.params.values():
            for each in given if isinstance(given, tuple) else (given,):
                found += _constants(each) if hasattr(each, "eqns") else []
    keys = jax.dtypes.prng_key
    return [
        jax.random.key_data(k) if jnp.issubdtype(jnp.result_type(k), keys) else k for k in found
    ]


class JaxBound(Bound):
    def __init__(self, function: Flat, token: str, point: Vector, rows: Rows) -> None:
        with jax.enable_x64(True):
            there = [jnp.from_dlpack(each) for each in rows if namespace(each) is not np]
            device = there[0].device if there else jax.devices("cpu")[0]
            self._inputs = jax.device_put((point, tuple(there or rows)), device)
            self._compiled = _compiled_for(function, token, *self._inputs)

    def _run(self, compiled: Any, *arguments: Any) -> Matrix:
        with jax.enable_x64(True):
            return np.asarray(compiled(*self._inputs, *arguments))

    def value(self) -> Vector:
        return self._run(self._compiled.value)

    def vjp(self, cotangents: Matrix) -> Matrix:
        return self._run(self._compiled.vjp, cotangents)

    def jvp(self, tangents: Matrix) -> Matrix:
        return self._run(self._compiled.jvp, tangents)

    def hvp(self, first: Vector, second: Vector, tangents: Matrix) -> Matrix:
        return self._run(self._compiled.hvp, first, second, tangents)


class Jax(Backend):
    advice = (
        "It must return an array, and be written in jax.numpy, with jnp.where in place of an `if` "
        "or a mask that depends on its arguments' values"
    )
    compiles = True

    def bind(self, function: Flat, token: str, point: Vector, rows: Rows) -> Bound:
        def checked(point: Any, rows: tuple[Any, ...]) -> Any:
            found = function(point, rows)
            return jnp.stack(found) if isinstance(found, list | tuple) else jnp.asarray(found)

        return JaxBound(checked, token, point, rows)

    def flattened(self, parameters: Any) -> tuple[list[str], list[Any], Any]:
        leaves, tree = jax.tree_util.tree_flatten_with_path(parameters)
        names = [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in leaves]
        return names, [np.asarray(leaf) for _, leaf in leaves], tree

    def rebuilt(self, structure: Structure, x: Vector) -> Any:
        """Its leaves are NumPy's, as JAX's would be rounded to the user's precision."""
        return jax.tree.unflatten(structure.tree, list(structure.leaves(x)))

    def call(self, function: Callable[..., Any], structure: Structure, x: Any, batch: Any) -> Any:
        return function(self.rebuilt(structure, x), batch)


BACKEND = Jax()
