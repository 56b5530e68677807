"""`LinearLoss.sums` in Numba: each row is read from memory once, and the GIL is released.

Dense rows arrive as one flat read-only array and a stride, so that every view, writable or not,
shares one compiled function. Offsets are unsigned, which lets the loops vectorise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import uintp
from numba.extending import register_jitable
from numpy.lib.stride_tricks import as_strided

from distcomp.arrays import Array, Vector, entries, is_sparse
from distcomp.kernels.intrinsics import (
    EXACT,
    LANES,
    load,
    plus_product,
    prefetch,
    repeated,
    store,
    summed,
)
from distcomp.kernels.losses import (
    CENTRED,
    EXPONENTIAL,
    LOGISTIC,
    Sums,
    Weighting,
    loss_and_slope,
    weigh,
)

# Rows whose scores are found together, and which are still in cache when they are summed.
ROW_TILE, COLUMN_TILE, SPARSE_TILE = 32, 256, 64
# The kernels allocate nothing, and counting references to their arrays would double their time.
OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}

for _shared in (loss_and_slope, weigh):
    register_jitable(**EXACT)(_shared)


Four = tuple[Any, ...]


class Job(NamedTuple):
    targets: Array
    groups: Array
    loss: int
    kind: int
    rate: float
    # The results: for each row, and the sums with the intercept's entry last.
    values: Array
    weights: Array
    total: Array
    # Scratch: for each sum, the multiples of the current rows.
    tile: Array


def _compiled(function: Callable[..., Any]) -> Any:
    options = {"fastmath": {"reassoc", "contract"}, **OPTIONS}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # No folder can hold the cache.
        return numba.njit(**options)(function)


def _inlined(function: Callable[..., Any]) -> Any:
    return numba.njit(forceinline=True, **OPTIONS)(function)


@_inlined
def _losses(loss: int, job: Job, start: Array, rows: Array) -> None:
    values, targets, tile = job.values, job.targets, job.tile
    for row in range(rows):
        values[start + row], tile[0, row] = loss_and_slope(loss, tile[0, row], targets[start + row])


@_inlined
def _weights(kind: int, job: Job, start: Array, rows: Array, centre: float) -> None:
    values, targets, tile, weights = job.values, job.targets, job.tile, job.weights
    for row in range(rows):
        weights[start + row], tile[1, row] = weigh(
            kind, values[start + row], tile[0, row], targets[start + row], centre, job.rate
        )


@_compiled
def _terms(job: Job, start: Array, rows: Array, centre: float) -> float:
    """From scores in the tile to each sum's multiples of the rows. It returns the new centre."""
    values, tile, total = job.values, job.tile, job.total
    # Named as constants, the costly cases get vectorised loops of their own.
    if job.loss == LOGISTIC:
        _losses(LOGISTIC, job, start, rows)
    else:
        _losses(job.loss, job, start, rows)
    if start == 0 and (job.kind == CENTRED) | (job.kind == EXPONENTIAL):
        centre = values[0]
    if job.kind == EXPONENTIAL:
        top = centre
        for row in range(start, start + rows):
            top = max(top, values[row])
        if top > centre:
            shrink, centre = np.exp(job.rate * (centre - top)), top
            for entry in range(total.shape[1]):
                total[1, entry] *= shrink
        _weights(EXPONENTIAL, job, start, rows, centre)
    else:
        _weights(job.kind, job, start, rows, centre)
    for slot in range(len(tile) - 1, -1, -1):
        if slot > 0 and len(tile) > 2:
            for row in range(rows):
                tile[slot, row] = tile[1, row] * (job.groups[start + row] == slot - 1)
        intercept = 0.0
        for row in range(rows):
            intercept += tile[slot, row]
        total[slot, -1] += intercept
    return centre


@_inlined
def _four(first: Array, last: Array, stride: Array, shift: Array) -> Four:
    """Where four neighbouring lines (rows or columns) begin. The last one fills in past the end."""
    second, third, fourth = first + uintp(1), first + uintp(2), first + uintp(3)
    return (
        first * stride + shift,
        min(second, last) * stride + shift,
        min(third, last) * stride + shift,
        min(fourth, last) * stride + shift,
    )


@_inlined
def _products(flat: Array, lines: Four, length: Array, vector: Array, ahead: Four) -> Four:
    """Each line's product with `vector`. The lines at `ahead` are asked for meanwhile."""
    a, b, c, d = lines
    whole = length - length % uintp(LANES)
    p = q = r = s = repeated(0.0)
    for at in range(uintp(0), whole, uintp(LANES)):
        for first in ahead:
            prefetch(flat, first + at)
        factor = load(vector, at)
        p, q = (
            plus_product(p, load(flat, a + at), factor),
            plus_product(q, load(flat, b + at), factor),
        )
        r, s = (
            plus_product(r, load(flat, c + at), factor),
            plus_product(s, load(flat, d + at), factor),
        )
    for first in ahead:
        prefetch(flat, first + whole)
    t, u, v, w = summed(p), summed(q), summed(r), summed(s)
    for at in range(whole, length):
        t, u = t + flat[a + at] * vector[at], u + flat[b + at] * vector[at]
        v, w = v + flat[c + at] * vector[at], w + flat[d + at] * vector[at]
    return t, u, v, w


@_inlined
def _add(
    flat: Array, lines: Four, length: Array, factors: Array, total: Array, ahead: Four
) -> None:
    """Add multiples of the lines to `total`, asking for those at `ahead` meanwhile."""
    a, b, c, d = lines
    t, u, v, w = factors[0], factors[1], factors[2], factors[3]
    whole = length - length % uintp(LANES)
    for at in range(uintp(0), whole, uintp(LANES)):
        for first in ahead:
            prefetch(flat, first + at)
        lanes = plus_product(load(total, at), load(flat, a + at), repeated(t))
        lanes = plus_product(lanes, load(flat, b + at), repeated(u))
        lanes = plus_product(lanes, load(flat, c + at), repeated(v))
        store(total, at, plus_product(lanes, load(flat, d + at), repeated(w)))
    for first in ahead:
        prefetch(flat, first + whole)
    for at in range(whole, length):
        total[at] += t * flat[a + at] + u * flat[b + at] + v * flat[c + at] + w * flat[d + at]


@_compiled
def _row_major(flat: Array, stride: Array, x: Array, centre: float, job: Job) -> float:
    """Every stage asks for its share of the next tile, so that memory never idles."""
    count, total, tile, none = uintp(len(job.values)), job.total, job.tile, uintp(0)
    width, last, lead = uintp(total.shape[1] - 1), count - uintp(1), uintp(ROW_TILE) * stride
    for start in range(none, count, uintp(ROW_TILE)):
        rows = min(uintp(ROW_TILE), count - start)
        for at in range(none, rows, uintp(4)):
            lines = _four(start + at, last, stride, none)
            scores = _products(flat, lines, width, x, (lines[0] + lead, lines[1] + lead))
            for k in range(4):
                tile[0, at + uintp(k)] = scores[k] + x[-1]
        centre = _terms(job, start, rows, centre)
        for slot in range(len(tile)):
            for spare in range(rows, uintp(ROW_TILE)):
                tile[slot, spare] = 0.0
            for at in range(none, rows, uintp(4)):
                lines = _four(start + at, last, stride, none)
                ahead = (lines[2] if slot == 0 else lines[3]) + lead
                _add(flat, lines, width, tile[slot, at:], total[slot], (ahead,))
    return centre


@_compiled
def _column_major(flat: Array, stride: Array, x: Array, centre: float, job: Job) -> float:
    count, total, tile, none = uintp(len(job.values)), job.total, job.tile, uintp(0)
    width, lead = uintp(total.shape[1] - 1), uintp(COLUMN_TILE)
    for start in range(none, count, lead):
        rows = min(lead, count - start)
        for row in range(rows):
            tile[0, row] = x[-1]
        for at in range(none, width, uintp(4)):
            lines = _four(at, width - uintp(1), stride, start)
            _add(flat, lines, rows, x[at:], tile[0], (lines[0] + lead, lines[1] + lead))
        centre = _terms(job, start, rows, centre)
        for at in range(none, width, uintp(4)):
            lines = _four(at, width - uintp(1), stride, start)
            for slot in range(len(tile)):
                ahead = (lines[2] if slot == 0 else lines[3]) + lead
                products = _products(flat, lines, rows, tile[slot], (ahead,))
                for k in range(min(4, width - at)):
                    total[slot, at + uintp(k)] += products[k]
    return centre


@_compiled
def _sparse(data: Array, columns: Array, ends: Array, x: Array, centre: float, job: Job) -> float:
    count, total, tile, one = uintp(len(job.values)), job.total, job.tile, uintp(1)
    for start in range(uintp(0), count, uintp(SPARSE_TILE)):
        rows = min(uintp(SPARSE_TILE), count - start)
        for row in range(rows):
            score = x[-1]
            for entry in range(uintp(ends[start + row]), uintp(ends[start + row + one])):
                score += data[entry] * x[uintp(columns[entry])]
            tile[0, row] = score
        centre = _terms(job, start, rows, centre)
        for row in range(rows):
            slot = uintp(1 + job.groups[start + row])
            slope, multiple = tile[0, row], tile[slot, row]
            for entry in range(uintp(ends[start + row]), uintp(ends[start + row + one])):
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
    tile = np.zeros((len(total), COLUMN_TILE))
    job = Job(
        targets, groups, loss, weighting.kind, weighting.rate + 0.0, values, weights, total, tile
    )
    # The zeros go with the columns that fill in past the end.
    padded = np.concatenate([x[:width], np.zeros(3), x[width:] if intercept else [0.0]])
    rest = (padded, float(weighting.centre), job)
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
