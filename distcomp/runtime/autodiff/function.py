"""A user's function of a point and a batch, evaluated in pieces, with errors that name it."""

import math
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from functools import lru_cache, partial
from textwrap import shorten
from typing import Any

import numpy as np

from distcomp.core.arrays import Array, Matrix, Rows, Vector, is_sparse, namespace, row_range
from distcomp.core.errors import DistcompError, InputError, OracleError
from distcomp.runtime.autodiff.backend import Backend, Flat, backend_named
from distcomp.runtime.autodiff.first_order import WithDifferences

# A piece of this many numbers stays in cache while its derivatives are found. A GPU needs more
# work for each call.
PIECE_NUMBERS, GPU_PIECE_NUMBERS = 1 << 19, 1 << 23
# The function's own arrays may be far wider than its rows, and there is a copy for each product.
MOST_ROWS, MOST_PRODUCTS = 4096, 128
# Each size of a piece is compiled. After so many, the rest of a batch is cut into powers of BASE.
MOST_SIZES, BASE = 8, 8
# A worker's share of a mini-batch differs in each step. It is padded to a size of so many bits.
PADDED_BITS = 4


class Function:
    def __init__(self, library: str, flat: Flat, name: str) -> None:
        backend_named(library)
        self.library, self.flat, self.name = library, flat, name
        self.refresh()

    @property
    def backend(self) -> Backend:
        return backend_named(self.library)

    def refresh(self) -> None:
        """What the function closes over may have changed."""
        self._token = secrets.token_hex(8)

    def calling(self, flat: Flat, name: str) -> "Function":
        """The same user's function, which only learns in a problem how it is called and named."""
        other = copy(self)
        other.flat, other.name = flat, name
        return other

    def pieces(self, point: Vector, rows: Rows) -> Iterator[tuple[slice, WithDifferences]]:
        """Use each inside `explaining`."""
        backend, start = self.backend, 0
        for size in self.sizes(rows) if rows else [1]:
            piece = tuple(
                self._dense(row_range(each, start, start + size), point.dtype) for each in rows
            )
            bind = partial(backend.bind, self.flat, self._token, rows=piece)
            yield slice(start, start + size), WithDifferences(bind, point)
            start += size

    def value_of(self, bound: WithDifferences) -> Vector:
        value = bound.value()
        if value.dtype not in (np.dtype(np.float64), kind := bound.precision):
            raise OracleError(
                f"{self.name} returned {value.dtype} values, expected {kind}; its arguments are "
                f"{kind}, so leave them in that precision"
            )
        return value

    @contextmanager
    def explaining(self) -> Iterator[None]:
        try:
            yield
        except (DistcompError, MemoryError):
            raise
        except Exception as error:
            reason = shorten(str(error).strip().partition("\n")[0], 200)
            raise OracleError(
                f"{self.name} cannot be differentiated by {self.library}: "
                f"{type(error).__name__}: {reason.rstrip('.')}. {self.backend.advice}"
            ) from error

    def padded(self, rows: Rows) -> int:
        """A size for these rows that is one piece, where their own would be cut into many."""
        size, seen = int(rows[0].shape[0]), _sizes_seen(self._token)
        if (
            len(self.sizes(rows)) == 1
            or size > self.full_piece(rows)
            or namespace(rows[0]) is not np
        ):
            return size
        stride = 1 << max(0, size.bit_length() - PADDED_BITS)
        seen.add(size := math.ceil(size / stride) * stride)
        return size

    @staticmethod
    def full_piece(rows: Rows) -> int:
        width, on_host = sum(math.prod(each.shape[1:]) for each in rows), namespace(rows[0]) is np
        most = (PIECE_NUMBERS if on_host else GPU_PIECE_NUMBERS) // max(width, 1)
        return 1 << max(0, (min(most, MOST_ROWS) if on_host else most).bit_length() - 1)

    def sizes(self, rows: Rows) -> list[int]:
        """Of the pieces."""
        whole, left = divmod(rows[0].shape[0], most := self.full_piece(rows))
        sizes, seen = [most] * whole, _sizes_seen(self._token)
        if left and (left in seen or len(seen) < MOST_SIZES or not self.backend.compiles):
            seen.add(left)
            return [*sizes, left]
        while left:
            sizes.append(BASE ** int(math.log(left + 0.5, BASE)))
            left -= sizes[-1]
        return sizes

    def _dense(self, array: Array, kind: Any) -> Array:
        if array.dtype.kind not in "biuf":
            raise InputError(f"the rows of {self.name} hold {array.dtype} values; give numbers")
        return as_numbers(array, kind, dense=True)


def as_numbers(array: Array, kind: Any, dense: bool) -> Array:
    """With floating-point numbers of this kind."""
    array = array.toarray() if dense and is_sparse(array) else array
    return array.astype(kind, copy=False) if array.dtype.kind == "f" else array


@lru_cache
def _sizes_seen(token: str) -> set[int]:
    """A worker gets a new copy of the function with each task."""
    return set()


def in_groups(product: Callable[[Matrix], Matrix], vectors: Matrix) -> Matrix:
    """The products with a few of the vectors at a time."""
    groups = range(0, len(vectors), MOST_PRODUCTS)
    found = [product(np.asarray(vectors[k : k + MOST_PRODUCTS], np.float64)) for k in groups]
    return found[0] if len(found) == 1 else np.vstack(found)
