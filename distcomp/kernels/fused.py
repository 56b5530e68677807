"""`LinearLoss.sums` in Numba: each row is read from memory once, and the GIL is released.

Dense rows arrive as one flat read-only array and a stride, so that every view, writable or not,
shares one compiled function. Offsets are unsigned, which lets the loops vectorise.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import uintp
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable
from numpy.lib.stride_tricks import as_strided

from distcomp.arrays import Array, Vector, entries, is_sparse
from distcomp.kernels.losses import CENTRED, EXPONENTIAL, Sums, Weighting, loss_and_slope, weigh

# Rows whose scores are found together, and which are still in cache when they are summed.
ROW_TILE, COLUMN_TILE, SPARSE_TILE = 16, 256, 32
CACHE_LINE = 64

for _shared in (loss_and_slope, weigh):
    register_jitable(error_model="numpy", forceinline=True)(_shared)


def _compiled(function: Callable[..., Any]) -> Any:
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # No folder can hold the cache.
        return numba.njit(**options)(function)


def _inlined(function: Callable[..., Any]) -> Any:
    return numba.njit(inline="always")(function)


def _prefetch_typing(context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        integer = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, integer, integer, integer])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, integer(0), integer(2), integer(1)])
        return context.get_dummy_value()

    return numba.void(array, index), generate


# A hint, harmless past the array's end. It keeps memory busy while exponentials are taken.
_prefetch: Any = intrinsic(_prefetch_typing)


@_inlined
def _fetch(flat: Array, first: Array, width: Array, third: int) -> None:
    """Ask for a third of a row. Each stage of a tile asks for its own, so memory never idles."""
    line = uintp(CACHE_LINE // flat.itemsize)
    for offset in range(uintp(third) * line, width, uintp(3) * line):
        _prefetch(flat, first + offset)


@_inlined
def _terms(tile: Array, start: Array, stop: Array, centre: float, job: Any, ahead: Any) -> float:
    """From scores in `tile[0]` to each sum's multiples of the rows. It returns the new centre."""
    targets, groups, loss, kind, rate, values, weights, total = job
    flat, first, stride, width = ahead
    top = -np.inf
    for row in range(start, stop):
        _fetch(flat, first + (row - start) * stride, width, 1)
        values[row], tile[0, row - start] = loss_and_slope(loss, tile[0, row - start], targets[row])
        top = max(top, values[row])
    if start == 0 and kind in (CENTRED, EXPONENTIAL):
        centre = values[0]
    if kind == EXPONENTIAL and top > centre:
        shrink = np.exp(rate * (centre - top))
        for entry in range(total.shape[1]):
            total[1, entry] *= shrink
        centre = top
    for row in range(start, stop):
        slope = tile[0, row - start]
        weights[row], multiple = weigh(kind, values[row], slope, targets[row], centre, rate)
        for slot in range(1, len(tile)):
            tile[slot, row - start] = multiple if slot == 1 + groups[row] else 0.0
        total[0, -1] += slope
        total[1 + groups[row], -1] += multiple
    return centre


@_compiled
def _row_major(flat: Array, stride: Array, x: Array, centre: float, job: Any) -> float:
    count, total = uintp(len(job[0])), job[-1]
    width, last, one = uintp(len(x) - 1), count - uintp(1), uintp(1)
    tile, lead = np.zeros((len(total), ROW_TILE)), uintp(2 * ROW_TILE) * stride
    for start in range(uintp(0), count, uintp(ROW_TILE)):
        stop = min(start + uintp(ROW_TILE), count)
        # Four rows at a time; past the end, the last one is repeated and counts for nothing.
        for row in range(start, stop, uintp(4)):
            a, b, c, d = _four(row, last, stride)
            for first in (a, b, c, d):
                _fetch(flat, first + lead, width, 0)
            p = q = r = s = x[width]
            for column in range(width):
                p += flat[a + column] * x[column]
                q += flat[b + column] * x[column]
                r += flat[c + column] * x[column]
                s += flat[d + column] * x[column]
            at = row - start
            tile[0, at], tile[0, at + one], tile[0, at + uintp(2)], tile[0, at + uintp(3)] = (
                p,
                q,
                r,
                s,
            )
        centre = _terms(
            tile, start, stop, centre, job, (flat, start * stride + lead, stride, width)
        )
        for slot in range(len(tile)):
            for spare in range(stop - start, uintp(ROW_TILE)):
                tile[slot, spare] = 0.0
            for row in range(start, stop, uintp(4)):
                a, b, c, d = _four(row, last, stride)
                for first in (a, b) if slot == 0 else (c, d):
                    _fetch(flat, first + lead, width, 2)
                at = row - start
                p, q = tile[slot, at], tile[slot, at + one]
                r, s = tile[slot, at + uintp(2)], tile[slot, at + uintp(3)]
                for column in range(width):
                    total[slot, column] += (p * flat[a + column] + q * flat[b + column]) + (
                        r * flat[c + column] + s * flat[d + column]
                    )
    return centre


@_inlined
def _four(first: Array, last: Array, stride: Array) -> tuple[Array, Array, Array, Array]:
    """Where four neighbouring rows or columns begin."""
    second, third, fourth = first + uintp(1), first + uintp(2), first + uintp(3)
    return (
        first * stride,
        min(second, last) * stride,
        min(third, last) * stride,
        min(fourth, last) * stride,
    )


@_compiled
def _column_major(flat: Array, stride: Array, x: Array, centre: float, job: Any) -> float:
    count, total, width, none = uintp(len(job[0])), job[-1], uintp(len(x) - 1), uintp(0)
    tile, line = np.zeros((len(total), COLUMN_TILE)), uintp(CACHE_LINE // flat.itemsize)
    for start in range(none, count, uintp(COLUMN_TILE)):
        rows = min(uintp(COLUMN_TILE), count - start)
        for row in range(rows):
            tile[0, row] = x[width]
        for column in range(width):
            first, factor = column * stride + start, x[column]
            for row in range(rows):
                tile[0, row] += flat[first + row] * factor
        centre = _terms(tile, start, start + rows, centre, job, (flat, none, none, none))
        for column in range(width):
            first = column * stride + start
            for offset in range(none, rows, line):
                _prefetch(flat, first + rows + offset)
            for slot in range(len(tile)):
                product = 0.0
                for row in range(rows):
                    product += tile[slot, row] * flat[first + row]
                total[slot, column] += product
    return centre


@_compiled
def _sparse(data: Array, columns: Array, ends: Array, x: Array, centre: float, job: Any) -> float:
    count, groups, total, none = uintp(len(job[0])), job[1], job[-1], uintp(0)
    tile = np.zeros((len(total), SPARSE_TILE))
    for start in range(none, count, uintp(SPARSE_TILE)):
        stop = min(start + uintp(SPARSE_TILE), count)
        for row in range(start, stop):
            score = x[-1]
            for entry in range(uintp(ends[row]), uintp(ends[row + uintp(1)])):
                score += data[entry] * x[uintp(columns[entry])]
            tile[0, row - start] = score
        centre = _terms(tile, start, stop, centre, job, (data, none, none, none))
        for row in range(start, stop):
            slot = uintp(1 + groups[row])
            slope, multiple = tile[0, row - start], tile[slot, row - start]
            for entry in range(uintp(ends[row]), uintp(ends[row + uintp(1)])):
                column, value = uintp(columns[entry]), data[entry]
                total[0, column] += slope * value
                total[slot, column] += multiple * value
    return centre


def accepts(features: Array) -> bool:
    if features.dtype not in (np.float32, np.float64) or not entries(features).flags.aligned:
        return False
    return is_sparse(features) or (min(features.strides) == features.itemsize)


def sums(
    features: Array,
    targets: Array,
    groups: Array,
    x: Vector,
    intercept: bool,
    loss: int,
    weighting: Weighting,
) -> Sums:
    count, width = features.shape
    values, weights = np.empty(count), np.empty(count)
    total = np.zeros((1 + weighting.groups, width + 1))
    targets = _read_only(values if targets is None else targets)
    groups = _read_only(np.zeros(count, np.int16) if groups is None else groups.astype(np.int16))
    job = (targets, groups, loss, weighting.kind, float(weighting.rate), values, weights, total)
    rest = (_read_only(x if intercept else np.append(x, 0.0)), float(weighting.centre), job)
    if is_sparse(features):
        parts = features.data, features.indices, features.indptr
        centre = _sparse(*map(_read_only, parts), *rest)
    else:
        down, across = (stride // features.itemsize for stride in features.strides)
        span = (count - 1) * down + (width - 1) * across + 1
        flat = as_strided(features, (span,), (features.itemsize,), writeable=False)
        kernel, stride = (_row_major, down) if across == 1 else (_column_major, across)
        centre = kernel(flat, np.uintp(stride), *rest)
    if weighting.kind == EXPONENTIAL:
        # Early rows were weighed against a centre that has risen since.
        weights, _ = weigh(EXPONENTIAL, values, 0.0, None, centre, weighting.rate)
    return Sums(values, weights, centre, total[:, : len(x)])


def _read_only(array: Array) -> Array:
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
