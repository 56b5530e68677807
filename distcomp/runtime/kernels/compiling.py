"""How the kernels are compiled, and how arrays are handed to them."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from distcomp.core.arrays import Array

# The kernels allocate nothing, and counting references to their arrays would double their time.
OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "fastmath": {"reassoc", "contract"},
}


def cached_jit(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(cache=True, **OPTIONS)(function)
    except RuntimeError:
        # No folder can hold the cache.
        return numba.njit(**OPTIONS)(function)


def inline_jit(function: Callable[..., Any]) -> Any:
    return numba.njit(forceinline=True, **OPTIONS)(function)


def read_only(array: Array) -> Array:
    """Numba compiles anew for each kind of array, so all inputs are made one kind."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
