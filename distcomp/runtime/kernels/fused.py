"""`LinearLoss.sums` in Numba: each row is read from memory once, and the GIL is released.

Dense rows arrive as one flat read-only array and a stride, so that every view, writable or not,
shares one compiled function. Offsets are unsigned, which lets the loops vectorise.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import uintp
from numpy.lib.stride_tricks import as_strided

from distcomp.core.arrays import Array, Vector, entries, is_sparse
from distcomp.core.batch import Batch
from distcomp.runtime.kernels import tiles
from distcomp.runtime.kernels.compiling import cached_jit, inline_jit, read_only
from distcomp.runtime.kernels.intrinsics import (
    LANES,
    call,
    load,
    plus_product,
    prefetch,
    repeated,
    store,
    summed,
)
from distcomp.runtime.kernels.sums import CENTRE_ROWS, RowFunction, Sums, Transform

# Rows whose scores are found together, and which are still in cache when they are summed.
ROW_TILE, COLUMN_TILE, SPARSE_TILE = 32, 256, 64
# A tile of wide rows is cut to about this many numbers, so that it and the next fit in cache.
TILE_NUMBERS = 8192
Four = tuple[Any, ...]


class Job(NamedTuple):
    targets: Array
    # Empty where the rows have no groups, or no weights.
    groups: Array
    shares: Array
    # The tile functions' addresses and parameters, and the transform's rate.
    loss: int
    loss_parameters: Array
    transform: int
    transform_parameters: Array
    rate: float
    finds_centre: bool
    # The results: each row's loss, the gradients' sums with the intercept's entry last, and each
    # group's sums of the transform's value and slope.
    losses: Array
    total: Array
    moments: Array
    # As in `Sums`. The sizes are empty where they are not wanted.
    extremes: Array
    column_sizes: Array
    # Scratch: for each gradient, the multiples of the current rows; and the tile functions' output.
    tile: Array
    output: Array


@inline_jit
def moved_centre(
    job: Job, losses: Array, start: Array, rows: Array, centre: float, sums: Array
) -> float:
    """The centre after these rows. The moments and `sums` of exponentials are moved to it."""
    if start == 0:
        centre = losses[0]
        for row in range(min(rows, uintp(CENTRE_ROWS))):
            centre = losses[row] if abs(losses[row]) < abs(centre) else centre
    if job.rate > 0:
        top = centre
        for row in range(rows):
            top = max(top, losses[row])
        if top > centre:
            shrink, centre = np.exp(job.rate * (centre - top)), top
            for line in range(sums.shape[0]):
                for entry in range(sums.shape[1]):
                    sums[line, entry] *= shrink
            job.moments[0, 0] *= shrink
            job.moments[0, 1] *= shrink
    return centre


@cached_jit
def _terms(job: Job, start: Array, rows: Array, centre: float) -> float:
    """From scores in the tile to each sum's multiples of the rows. It returns the new centre."""
    tile, losses, targets = job.tile, job.losses[start:], job.targets[start:]
    slopes, values, factors = job.output[0], job.output[1], job.output[2]
    call(job.loss, tile[0], targets, losses, slopes, job.loss_parameters, 0.0, rows)
    least, greatest, steepest = job.extremes[0], job.extremes[1], job.extremes[2]
    for row in range(rows):
        least, greatest = min(least, tile[0, row]), max(greatest, tile[0, row])
        steepest = max(steepest, abs(slopes[row]))
    job.extremes[0], job.extremes[1], job.extremes[2] = least, greatest, steepest
    if job.finds_centre:
        centre = moved_centre(job, losses, start, rows, centre, job.total[1:2])
    call(job.transform, losses, targets, values, factors, job.transform_parameters, centre, rows)
    weighted, shares, groups = len(job.shares) > 0, job.shares[start:], job.groups[start:]
    for slot in range(len(tile) - 1, 0, -1):
        value = factor = intercept = 0.0
        for row in range(rows):
            share = shares[row] if weighted else 1.0
            if len(tile) > 2:
                share *= groups[row] == slot - 1
            tile[slot, row] = share * factors[row] * slopes[row]
            value, factor = value + share * values[row], factor + share * factors[row]
            intercept += tile[slot, row]
        job.moments[slot - 1, 0] += value
        job.moments[slot - 1, 1] += factor
        job.total[slot, -1] += intercept
    intercept = 0.0
    for row in range(rows):
        tile[0, row] = shares[row] * slopes[row] if weighted else slopes[row]
        intercept += tile[0, row]
    job.total[0, -1] += intercept
    return centre


@inline_jit
def four_lines(first: Array, last: Array, stride: Array, shift: Array) -> Four:
    """Where four neighbouring lines (rows or columns) begin. The last one fills in past the end."""
    second, third, fourth = first + uintp(1), first + uintp(2), first + uintp(3)
    return (
        first * stride + shift,
        min(second, last) * stride + shift,
        min(third, last) * stride + shift,
        min(fourth, last) * stride + shift,
    )


@inline_jit
def line_products(flat: Array, lines: Four, length: Array, vector: Array, ahead: Four) -> Four:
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


@inline_jit
def add_lines(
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


@inline_jit
def widen(flat: Array, lines: Four, sizes: Array) -> None:
    """Raise each of `sizes` to the size of the lines' entries at its place."""
    a, b, c, d = lines
    for at in range(uintp(len(sizes))):
        first = max(abs(flat[a + at]), abs(flat[b + at]))
        sizes[at] = max(sizes[at], max(first, max(abs(flat[c + at]), abs(flat[d + at]))))


@cached_jit
def _row_major(flat: Array, stride: Array, x: Array, centre: float, job: Job) -> float:
    """Every stage asks for its share of the next tile, so that memory never idles."""
    count, total, tile, none = uintp(len(job.losses)), job.total, job.tile, uintp(0)
    width, last = uintp(total.shape[1] - 1), count - uintp(1)
    length = uintp(min(ROW_TILE, 4 * (1 + TILE_NUMBERS // (4 * total.shape[1]))))
    lead = length * stride
    for start in range(none, count, length):
        rows = min(length, count - start)
        for at in range(none, rows, uintp(4)):
            lines = four_lines(start + at, last, stride, none)
            scores = line_products(flat, lines, width, x, (lines[0] + lead, lines[1] + lead))
            for k in range(4):
                tile[0, at + uintp(k)] = scores[k] + x[-1]
            widen(flat, lines, job.column_sizes)
        centre = _terms(job, start, rows, centre)
        for slot in range(len(tile)):
            for spare in range(rows, length):
                tile[slot, spare] = 0.0
            for at in range(none, rows, uintp(4)):
                lines = four_lines(start + at, last, stride, none)
                ahead = (lines[2] if slot == 0 else lines[3]) + lead
                add_lines(flat, lines, width, tile[slot, at:], total[slot], (ahead,))
    return centre


@cached_jit
def _column_major(flat: Array, stride: Array, x: Array, centre: float, job: Job) -> float:
    count, total, tile, none = uintp(len(job.losses)), job.total, job.tile, uintp(0)
    width, lead = uintp(total.shape[1] - 1), uintp(COLUMN_TILE)
    for start in range(none, count, lead):
        rows = min(lead, count - start)
        for row in range(rows):
            tile[0, row] = x[-1]
        for at in range(none, width, uintp(4)):
            lines = four_lines(at, width - uintp(1), stride, start)
            add_lines(flat, lines, rows, x[at:], tile[0], (lines[0] + lead, lines[1] + lead))
        centre = _terms(job, start, rows, centre)
        for at in range(none, width, uintp(4)):
            lines = four_lines(at, width - uintp(1), stride, start)
            for slot in range(len(tile)):
                ahead = (lines[2] if slot == 0 else lines[3]) + lead
                products = line_products(flat, lines, rows, tile[slot], (ahead,))
                for k in range(min(4, width - at)):
                    total[slot, at + uintp(k)] += products[k]
        for column in range(uintp(len(job.column_sizes))):
            size, first = job.column_sizes[column], column * stride + start
            for row in range(rows):
                size = max(size, abs(flat[first + row]))
            job.column_sizes[column] = size
    return centre


@cached_jit
def _sparse(data: Array, columns: Array, ends: Array, x: Array, centre: float, job: Job) -> float:
    count, total, tile, one = uintp(len(job.losses)), job.total, job.tile, uintp(1)
    sizes = job.column_sizes
    for start in range(uintp(0), count, uintp(SPARSE_TILE)):
        rows = uintp(min(uintp(SPARSE_TILE), count - start))
        for row in range(rows):
            score = x[-1]
            for entry in range(uintp(ends[start + row]), uintp(ends[start + row + one])):
                score += data[entry] * x[uintp(columns[entry])]
            tile[0, row] = score
        centre = _terms(job, start, rows, centre)
        for row in range(rows):
            slot = uintp(1 + job.groups[start + row] if len(tile) > 2 else 1)
            slope, multiple = tile[0, row], tile[slot, row]
            for entry in range(uintp(ends[start + row]), uintp(ends[start + row + one])):
                column, value = uintp(columns[entry]), data[entry]
                total[0, column] += slope * value
                total[slot, column] += multiple * value
        if len(sizes):
            for entry in range(uintp(ends[start]), uintp(ends[start + rows])):
                place = uintp(columns[entry])
                sizes[place] = max(sizes[place], abs(data[entry]))
    return centre


def accepts(features: Array) -> bool:
    if features.dtype not in (np.float32, np.float64) or not entries(features).flags.aligned:
        return False
    return is_sparse(features) or (min(features.strides) == features.itemsize)


def sums(
    batch: Batch,
    x: Vector,
    intercept: bool,
    loss: RowFunction,
    transform: Transform,
    sizes: bool = False,
) -> Sums | None:
    """The batch holds features, targets and groups. None where it needs array code."""
    features = batch.arrays[0]
    if not accepts(features):
        return None
    of_score, of_loss = tiles.compiled(loss), tiles.compiled(transform.function)
    if of_score is None or of_loss is None:
        return None
    job = new_job(batch, of_score, transform, of_loss, sizes, scores=1)
    width = features.shape[1]
    # The zeros go with the columns that fill in past the end.
    padded = np.concatenate([x[:width], np.zeros(3), x[width:] if intercept else [0.0]])
    found = launch((_row_major, _column_major, _sparse), batch, padded, transform, job)
    return found._replace(gradients=found.gradients[:, : len(x)])


def new_job(
    batch: Batch,
    of_score: tuple[int, Vector],
    transform: Transform,
    of_loss: tuple[int, Vector],
    sizes: bool,
    scores: int,
) -> Job:
    """For rows that have so many scores each."""
    features, targets, groups = batch.arrays
    count, width = features.shape
    losses, gradients = np.empty(count), 1 + transform.groups
    return Job(
        # A loss without targets ignores them.
        read_only(losses if targets is None else targets),
        read_only(np.zeros(0, np.int16) if groups is None else groups.astype(np.int16)),
        read_only(np.zeros(0) if batch.weights is None else batch.shares),
        *of_score,
        *of_loss,
        float(transform.rate),
        transform.centre is None,
        losses,
        np.zeros((gradients, scores * (width + 1))),
        np.zeros((transform.groups, 2)),
        np.array([np.inf, -np.inf, 0.0]),
        np.zeros(width * sizes),
        np.zeros((scores * gradients, COLUMN_TILE)),
        np.zeros((3, COLUMN_TILE)),
    )


def launch(
    kernels: tuple[Any, Any, Any], batch: Batch, x: Array, transform: Transform, job: Job
) -> Sums:
    """Run the one that suits the features, of those for row-major, column-major and sparse rows."""
    features, (by_rows, by_columns, sparse) = batch.arrays[0], kernels
    (count, width), rest = features.shape, (x, float(transform.centre or 0.0), job)
    if is_sparse(features):
        parts = features.data, features.indices, features.indptr
        centre = sparse(*map(read_only, parts), *rest)
    else:
        down, across = (stride // features.itemsize for stride in features.strides)
        span = (count - 1) * down + (width - 1) * across + 1
        flat = as_strided(features, (span,), (features.itemsize,), writeable=False)
        kernel, stride = (by_rows, down) if across == 1 else (by_columns, across)
        centre = kernel(flat, np.uintp(stride), *rest)
    total, moments = job.total, job.moments
    if batch.weights is None:
        total, moments = total / count, moments / count
    values, slopes = moments.T
    return Sums(job.losses, centre, values, slopes, total, job.extremes, job.column_sizes)
