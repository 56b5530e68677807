"""Each loss and transform as a small C function over a tile of rows.

The passes call these by address. So they are compiled once for all losses and risks, and a new
one compiles only its own few lines.
"""

import inspect
import logging
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import cloudpickle
import numba
import numpy as np
from numba.core.errors import NumbaError
from numba.extending import register_jitable
from xxhash import xxh3_64_hexdigest

from distcomp.core.arrays import Vector
from distcomp.runtime.kernels import elementary, intrinsics
from distcomp.runtime.kernels.sums import MOST_PARAMETERS, RowFunction

_NUMBERS = numba.types.CPointer(numba.float64)
_SIGNATURE = numba.void(*[_NUMBERS] * 5, numba.float64, numba.uintp)

_lock = threading.Lock()
_by_digest: dict[str, Any] = {}
_by_function: WeakKeyDictionary[Callable[..., Any], Any] = WeakKeyDictionary()


def compiled(row_function: RowFunction) -> tuple[int, Vector] | None:
    """The address and the parameters of its tile function, or None if Numba cannot make one."""
    function, parameters, inputs = row_function
    if len(parameters) > MOST_PARAMETERS:
        return None
    with _lock:
        if function not in _by_function:
            # A worker gets a function from a script anew with each task.
            digest = _digest(function)
            if digest not in _by_digest:
                _by_digest[digest] = _compile(function, inputs, len(parameters), digest)
            _by_function[function] = _by_digest[digest]
        tile = _by_function[function]
    padded = np.array([*parameters, *[0.0] * (MOST_PARAMETERS - len(parameters))], np.float64)
    return None if tile is None else (tile.address, padded)


def _is_ours(function: Callable[..., Any]) -> bool:
    return function.__module__.startswith("distcomp.")


def _digest(function: Callable[..., Any]) -> str:
    """Numba's cache watches one file only, so the others that go into a tile are named by this."""
    content: bytes = cloudpickle.dumps(function)
    if _is_ours(function):
        for each in (function, elementary, intrinsics):
            content += Path(inspect.getfile(each)).read_bytes()
    return xxh3_64_hexdigest(content)


def _compile(function: Callable[..., Any], inputs: int, count: int, digest: str) -> Any:
    register_jitable(**intrinsics.EXACT)(function)

    def tile(
        first: Any, second: Any, values: Any, slopes: Any, given: Any, shift: float, rows: int
    ) -> None:
        parameters = (given[0], given[1], given[2], given[3])[:count]
        for row in range(rows):
            found = function(*(first[row] - shift, second[row])[:inputs] + parameters)
            values[row], slopes[row] = found[0], found[1]

    # Cache files of its own: two processes that compile two tiles at once must not share any.
    tile.__qualname__ = f"tile_{digest}"
    make = partial(numba.cfunc, _SIGNATURE, error_model="numpy", fastmath={"contract"})
    try:
        try:
            return make(cache=_is_ours(function))(tile)
        except RuntimeError:
            # No folder can hold the cache.
            return make()(tile)
    except NumbaError as error:
        logging.getLogger("distcomp").warning(
            "Numba cannot compile %s, so its passes run in slower array code: %s",
            function.__qualname__,
            " ".join(str(error).split())[:200],
        )
        return None
