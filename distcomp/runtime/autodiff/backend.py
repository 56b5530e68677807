"""What a library for automatic differentiation must offer."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import import_module
from typing import Any, TypeAlias

import numpy as np

from distcomp.core.arrays import Matrix, Rows, Vector
from distcomp.core.errors import InputError, unknown_name
from distcomp.runtime.autodiff.tracing import Eager

LIBRARIES = ("jax", "torch")

# From a flat point and a tuple of arrays to an array, all of the library's own kind.
Flat: TypeAlias = Callable[[Any, tuple[Any, ...]], Any]


class Bound(ABC):
    """A function at one point and on some rows. Arguments and results are NumPy arrays, with a row
    for each product.
    """

    @abstractmethod
    def value(self) -> Vector:
        """In the shape that the function gave it."""

    @abstractmethod
    def vjp(self, cotangents: Matrix) -> Matrix: ...

    @abstractmethod
    def jvp(self, tangents: Matrix) -> Matrix: ...

    @abstractmethod
    def hvp(self, first: Vector, second: Vector, tangents: Matrix) -> Matrix:
        """With the Hessian of a sum of functions of each output, which have these derivatives."""


@dataclass(frozen=True)
class Structure:
    """How a flat vector is laid out as the user's own parameters."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    # The library's own description of what holds the leaves.
    tree: Any
    # Whether they came in less than double precision.
    is_single: bool = False

    def leaves(self, x: Any) -> Iterator[Any]:
        start = 0
        for shape in self.shapes:
            stop = start + int(np.prod(shape))
            yield x[start:stop].reshape(shape)
            start = stop

    def entry_names(self) -> list[str] | None:
        if self.names == ("",):
            return None
        return [
            f"{name}{list(place) if place else ''}"
            for name, shape in zip(self.names, self.shapes, strict=True)
            for place in np.ndindex(shape)
        ]


class Backend(ABC):
    # What to do about a function that fails in this library.
    advice: str
    # Whether each new shape of a batch costs a compilation.
    compiles: bool

    @abstractmethod
    def bind(self, function: Flat, token: str, point: Vector, rows: Rows) -> Bound:
        """Functions with one `token` are the same. Rows are dense, on the host or a GPU."""

    @abstractmethod
    def flattened(self, parameters: Any) -> tuple[list[str], list[Any], Any]:
        """The leaves' names, the leaves as NumPy arrays, and the tree."""

    @abstractmethod
    def rebuilt(self, structure: Structure, x: Vector) -> Any:
        """The parameters to hand back to the user."""

    @abstractmethod
    def call(self, function: Callable[..., Any], structure: Structure, x: Any, batch: Any) -> Any:
        """`function(parameters, batch)`, differentiably in `x`."""


def backend_named(library: object) -> Backend:
    if not isinstance(library, str) or library not in LIBRARIES:
        raise unknown_name("library for automatic differentiation", library, LIBRARIES)
    try:
        backend: Backend = import_module(f"distcomp.runtime.autodiff.with_{library}").BACKEND
    except ImportError as error:
        raise InputError(
            f"{library} cannot be imported ({error}); install it with "
            f"`pip install 'distcomp[{library}]'`, on every node that runs a worker too"
        ) from error
    return backend


def looping(library: str | None) -> Eager:
    """Where runs of steps execute, if all their functions are this library's."""
    if library != "jax":
        return Eager()
    loop: Eager = import_module("distcomp.runtime.autodiff.jax_loop").Compiled()
    return loop
