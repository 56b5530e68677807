"""JAX. Its settings belong to the user, so float64 is switched on only around our own calls."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import numpy as jnp
from xxhash import xxh3_128

from distcomp.core.arrays import Matrix, Rows, Vector, namespace
from distcomp.runtime.autodiff.backend import Backend, Bound, Flat, Structure

# So many compiled functions and traces' digests are kept.
MOST_KEPT = 1024
# Each shard runs its own threads.
OPTIONS = {"xla_cpu_multi_thread_eigen": False}

_kept: OrderedDict[Any, Any] = OrderedDict()
_lock = threading.RLock()


def _remembered(key: Any, make: Callable[[], Any]) -> Any:
    with _lock:
        if key not in _kept:
            _kept[key] = make()
            while len(_kept) > MOST_KEPT:
                _kept.popitem(last=False)
        _kept.move_to_end(key)
        return _kept[key]


def _form(arguments: Any) -> tuple[Any, ...]:
    return tuple((each.shape, each.dtype) for each in jax.tree.leaves(arguments))


def identity_of(function: Flat, token: str, point: Any, rows: Any) -> bytes:
    """A function is traced again for each token, and compiled again only if this has changed."""

    def digest() -> bytes:
        # JAX remembers its trace of a function that it has seen.
        trace = jax.make_jaxpr(lambda *inputs: function(*inputs))(point, rows)
        found = _digest(trace)
        if "custom_" in str(trace):
            # A rule for a derivative shows only in the derivative's own trace.
            found += _digest(jax.make_jaxpr(partial(_value_and_pull, function))(point, rows))
        return found

    identity: bytes = _remembered((token, _form((point, rows))), digest)
    return identity


def compiled(function: Callable[..., Any], key: Any, *arguments: Any) -> Any:
    """Only machine code is kept. A kept function would be traced again, with a later closure."""

    def make() -> Any:
        return jax.jit(function, compiler_options=OPTIONS).lower(*arguments).compile()

    return _remembered((key, _form(arguments)), make)


def compiled_by_trace(function: Callable[..., Any], *arguments: Any) -> Any:
    """For a function that has its derivatives inside it, so that its trace tells all."""
    traced = jax.jit(function, compiler_options=OPTIONS).trace(*arguments)
    return _remembered(_digest(traced.jaxpr), lambda: traced.lower().compile())


def _digest(trace: Any) -> bytes:
    digest = xxh3_128(str(trace).encode())
    for constant in _constants(trace):
        digest.update(np.asarray(constant).tobytes())
    return digest.digest()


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


def _flat(function: Flat, rows: Any, point: Any) -> Any:
    return jnp.ravel(function(point, rows)).astype(point.dtype)


def _value(function: Flat, point: Any, rows: Any) -> Any:
    return function(point, rows)


def _value_and_pull(function: Flat, point: Any, rows: Any) -> Any:
    value, pull = jax.vjp(partial(_flat, function, rows), point)
    return pull(value)


def _vjp(function: Flat, point: Any, rows: Any, cotangents: Any) -> Any:
    pull = jax.vjp(partial(_flat, function, rows), point)[1]
    # XLA's product of a matrix with two vectors is slower than two products with one.
    if len(cotangents) <= 2:
        return jnp.stack([pull(each)[0] for each in cotangents])
    return jax.vmap(pull)(cotangents)[0]


def _jvp(function: Flat, point: Any, rows: Any, tangents: Any) -> Any:
    # Reverse mode twice also takes a function with a `custom_vjp`.
    value, pull = jax.vjp(partial(_flat, function, rows), point)
    push = jax.vjp(lambda cotangent: pull(cotangent)[0], value)[1]
    return jax.vmap(push)(tangents)[0]


def _hvp(function: Flat, point: Any, rows: Any, first: Any, second: Any, tangents: Any) -> Any:
    def model(point: Any) -> Any:
        value = _flat(function, rows, point)
        return first @ value + second @ (value - jax.lax.stop_gradient(value)) ** 2 / 2

    return jax.vmap(jax.vjp(jax.grad(model), point)[1])(tangents)[0]


class JaxBound(Bound):
    def __init__(self, function: Flat, token: str, point: Vector, rows: Rows) -> None:
        with jax.enable_x64(True):
            there = [jnp.from_dlpack(each) for each in rows if namespace(each) is not np]
            device = there[0].device if there else jax.devices("cpu")[0]
            self._inputs = jax.device_put((point, tuple(there or rows)), device)
            self._function = function
            self._key = identity_of(function, token, *self._inputs), device

    def _run(self, product: Callable[..., Any], *vectors: Any) -> Matrix:
        arguments = *self._inputs, *(k.astype(self._inputs[0].dtype, copy=False) for k in vectors)
        with jax.enable_x64(True):
            call = compiled(partial(product, self._function), (product, self._key), *arguments)
            return np.asarray(call(*arguments))

    def value(self) -> Vector:
        return self._run(_value)

    def vjp(self, cotangents: Matrix) -> Matrix:
        return self._run(_vjp, cotangents)

    def jvp(self, tangents: Matrix) -> Matrix:
        return self._run(_jvp, tangents)

    def hvp(self, first: Vector, second: Vector, tangents: Matrix) -> Matrix:
        return self._run(_hvp, first, second, tangents)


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
