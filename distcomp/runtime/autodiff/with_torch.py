"""torch, through plain autograd, which takes any function that `backward` does."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from copy import deepcopy
from functools import cached_property, lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

from distcomp.core.arrays import Matrix, Rows, Vector, namespace
from distcomp.runtime.autodiff.backend import Backend, Bound, Flat, Structure

_openmp = ThreadpoolController().select(user_api="openmp")
_local = threading.local()


@contextmanager
def _working() -> Iterator[None]:
    """Each shard runs its own threads. OpenMP's limit holds for this thread alone."""
    # torch sets that limit itself when it first meets a thread.
    torch.get_num_threads()
    with _openmp.limit(limits=1), torch.inference_mode(False), torch.enable_grad():
        yield


def _tensor(array: Any, copied: bool) -> Any:
    if namespace(array) is not np:
        return torch.from_dlpack(array).clone() if copied else torch.from_dlpack(array)
    if copied or min(array.strides, default=1) < 0 or not array.dtype.isnative:
        return torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))
    # torch has no read-only tensors, and warns of such arrays unless they come through DLPack.
    return torch.from_dlpack(array)


@lru_cache
def _habits(token: str) -> dict[str, bool]:
    return {}


class TorchBound(Bound):
    def __init__(self, function: Flat, token: str, point: Vector, rows: Rows) -> None:
        """Rows are copied until the function is known not to change them in place."""
        habits = _habits(token)
        with _working():
            tensors = tuple(_tensor(each, habits.get("changes rows", True)) for each in rows)
            self._device = tensors[0].device if tensors else "cpu"
            self._point = torch.tensor(point, device=self._device, requires_grad=True)
            found = function(self._point.clone(), tensors)
            habits.setdefault("changes rows", any(each._version for each in tensors))
            self._found = torch.stack(found) if isinstance(found, list | tuple) else found
            if not isinstance(self._found, torch.Tensor):
                raise TypeError(f"it returned {type(found).__name__}, not a tensor")
            if not self._found.requires_grad:
                raise TypeError("its result does not depend on its input through autograd")
            self._flat = self._found.reshape(-1)

    def value(self) -> Vector:
        value: Vector = self._found.detach().cpu().numpy()
        return value

    def vjp(self, cotangents: Matrix) -> Matrix:
        return self._products(self._flat, self._point, cotangents)

    def jvp(self, tangents: Matrix) -> Matrix:
        self._check_twice_differentiable()
        return self._products(*self._transposed, tangents)

    def hvp(self, first: Vector, second: Vector, tangents: Matrix) -> Matrix:
        self._check_twice_differentiable()
        with _working():
            slopes, curvatures = (torch.tensor(k, device=self._device) for k in (first, second))
            flat = self._flat.double()
            model = slopes @ flat + curvatures @ (flat - flat.detach()) ** 2 / 2
            gradient = self._gradient(model, self._point, None, again=True)
        return self._products(gradient, self._point, tangents)

    def _check_twice_differentiable(self) -> None:
        """A hand-written `backward` may hide its work from autograd, which then finds zero."""
        left, seen = [self._flat.grad_fn], set()
        while left:
            if (node := left.pop()) is not None and node not in seen:
                if isinstance(node, torch.autograd.function.BackwardCFunction):
                    raise NotImplementedError
                seen.add(node)
                left += [each for each, _ in node.next_functions]

    @cached_property
    def _transposed(self) -> tuple[Any, Any]:
        """A vector-Jacobian product is linear in its vector, and its own products are the jvp's."""
        with _working():
            cotangent = torch.zeros_like(self._flat, requires_grad=True)
            return self._gradient(self._flat, self._point, cotangent, again=True), cotangent

    def _gradient(self, output: Any, given: Any, vector: Any, again: bool = False) -> Any:
        found = torch.autograd.grad(output, given, vector, True, again, allow_unused=True)[0]
        return torch.zeros_like(given) if found is None else found

    def _products(self, output: Any, given: Any, vectors: Matrix) -> Matrix:
        if not output.requires_grad:
            return np.zeros((len(vectors), len(given)))
        with _working():
            stacked = torch.tensor(vectors, dtype=output.dtype, device=self._device)
            one = lambda vector: self._gradient(output, given, vector)  # noqa: E731
            found = None
            if len(stacked) > 2:
                # Not every operation can be vectorised.
                with suppress(RuntimeError, UserWarning):
                    found = torch.vmap(one)(stacked)
            found = torch.stack([*map(one, stacked)]) if found is None else found
        products: Matrix = found.double().cpu().numpy()
        return products


class _Caller(torch.nn.Module):  # type: ignore[misc]
    def __init__(self, module: Any) -> None:
        super().__init__()
        self.module = module

    def forward(self, function: Callable[..., Any], batch: Any) -> Any:
        return function(self.module, batch)


def _own_copy(module: Any, like: Any) -> Any:
    """For this thread, as a call swaps the module's parameters while it runs."""
    copies = vars(_local).setdefault("copies", WeakKeyDictionary())
    own, kind = copies.setdefault(module, {}), (like.dtype, like.device)
    if kind not in own:
        own[kind] = _Caller(deepcopy(module).to(like.device, like.dtype))
    return own[kind]


def _for_numpy(tensor: Any) -> Any:
    """NumPy has no bfloat16."""
    return tensor.detach().cpu().to(torch.promote_types(tensor.dtype, torch.float32))


def _trained(module: Any) -> dict[str, Any]:
    return {name: each for name, each in module.named_parameters() if each.requires_grad}


def _mapped(function: Callable[[str, Any], Any], tree: Any, name: str = "") -> Any:
    def below(key: Any, each: Any) -> Any:
        return _mapped(function, each, f"{name}.{key}" if name else str(key))

    if isinstance(tree, Mapping):
        return {key: below(key, each) for key, each in tree.items()}
    if isinstance(tree, list | tuple):
        parts = [below(*each) for each in enumerate(tree)]
        return tuple(parts) if isinstance(tree, tuple) else parts
    return function(name, tree)


class Torch(Backend):
    advice = (
        "It must be written in torch's own operations on its arguments, which are float64, with no "
        "NumPy, .item() or .detach() on the way to its result"
    )
    compiles = False

    def bind(self, function: Flat, token: str, point: Vector, rows: Rows) -> Bound:
        return TorchBound(function, token, point, rows)

    def flattened(self, parameters: Any) -> tuple[list[str], list[Any], Any]:
        found: dict[str, Any] = {}
        if isinstance(parameters, torch.nn.Module):
            found, tree = _trained(parameters), deepcopy(parameters).cpu()
        else:
            tree = _mapped(found.__setitem__, parameters)
        leaves = [_for_numpy(k) if torch.is_tensor(k) else k for k in found.values()]
        return list(found), list(map(np.asarray, leaves)), tree

    def rebuilt(self, structure: Structure, x: Vector) -> Any:
        """A module keeps its own precision."""
        leaves = structure.leaves(torch.tensor(x))
        if not isinstance(structure.tree, torch.nn.Module):
            return _mapped(lambda *_: next(leaves), structure.tree)
        module = deepcopy(structure.tree)
        for parameter, values in zip(_trained(module).values(), leaves, strict=True):
            parameter.data.copy_(values)
        return module

    def call(self, function: Callable[..., Any], structure: Structure, x: Any, batch: Any) -> Any:
        leaves = structure.leaves(x)
        if not isinstance(structure.tree, torch.nn.Module):
            return function(_mapped(lambda *_: next(leaves), structure.tree), batch)
        named = {f"module.{name}": next(leaves) for name in structure.names}
        caller = _own_copy(structure.tree, x)
        return torch.func.functional_call(caller, named, (function, batch))


BACKEND = Torch()
