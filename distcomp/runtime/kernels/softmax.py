"""`SoftmaxLoss.sums` in Numba: a tile of rows stays in cache for every class's score and sums.

The job's tile has a line of scores for each class, which become the multiples of the rows in the
losses' gradient, and then a line for each class in the transform's gradient.
"""

import math

import numpy as np
from numba import uintp

from distcomp.core.arrays import Array, Matrix, is_sparse
from distcomp.core.batch import Batch
from distcomp.runtime.kernels import fused, tiles
from distcomp.runtime.kernels.compiling import cached_jit
from distcomp.runtime.kernels.elementary import exp
from distcomp.runtime.kernels.fused import (
    COLUMN_TILE,
    ROW_TILE,
    SPARSE_TILE,
    TILE_NUMBERS,
    Job,
    add_lines,
    four_lines,
    line_products,
    moved_centre,
    widen,
)
from distcomp.runtime.kernels.intrinsics import call
from distcomp.runtime.kernels.sums import MOST_PARAMETERS, Sums, Transform


@cached_jit
def _softmax(job: Job, start: Array, rows: Array) -> None:
    """From the tile's scores to their slopes and the rows' losses, as `SoftmaxLoss.of_scores`."""
    tile, losses, targets = job.tile, job.losses[start:], job.targets[start:]
    classes, top, others, inverse = len(tile) // 2, job.output[0], job.output[1], job.output[2]
    least, greatest, steepest = job.extremes[0], job.extremes[1], job.extremes[2]
    for row in range(rows):
        top[row], others[row] = tile[0, row], 0.0
    for k in range(classes):
        for row in range(rows):
            top[row], least = max(top[row], tile[k, row]), min(least, tile[k, row])
    for row in range(rows):
        losses[row] = top[row] - tile[uintp(targets[row]), row]
    for k in range(classes):
        line = tile[k]
        for row in range(rows):
            line[row] = (targets[row] != k) * exp(line[row] - top[row])
            others[row] += line[row]
    for row in range(rows):
        excess = math.expm1(-losses[row]) + others[row]
        losses[row] += math.log1p(excess)
        tile[uintp(targets[row]), row], inverse[row] = -others[row], 1 / (1 + excess)
        greatest, steepest = max(greatest, top[row]), max(steepest, others[row] * inverse[row])
    for k in range(classes):
        for row in range(rows):
            tile[k, row] *= inverse[row]
    job.extremes[0], job.extremes[1], job.extremes[2] = least, greatest, steepest


@cached_jit
def _terms(job: Job, start: Array, rows: Array, centre: float, total: Array) -> float:
    """From scores in the tile to the multiples for each line of `total`. It returns the centre."""
    _softmax(job, start, rows)
    tile, losses, targets = job.tile, job.losses[start:], job.targets[start:]
    classes, shares, values, factors = len(tile) // 2, job.output[0], job.output[1], job.output[2]
    if job.finds_centre:
        centre = moved_centre(job, losses, start, rows, centre, total[classes:])
    call(job.transform, losses, targets, values, factors, job.transform_parameters, centre, rows)
    value = factor = 0.0
    for row in range(rows):
        shares[row] = job.shares[start + row] if len(job.shares) else 1.0
        value, factor = value + shares[row] * values[row], factor + shares[row] * factors[row]
    job.moments[0, 0] += value
    job.moments[0, 1] += factor
    for k in range(classes):
        plain, shaped, first, second = tile[k], tile[classes + k], 0.0, 0.0
        for row in range(rows):
            plain[row] *= shares[row]
            shaped[row] = factors[row] * plain[row]
            first, second = first + plain[row], second + shaped[row]
        total[k, -1] += first
        total[classes + k, -1] += second
    return centre


@cached_jit
def _row_major(flat: Array, stride: Array, model: Array, centre: float, job: Job) -> float:
    x, total = model
    count, tile, none = uintp(len(job.losses)), job.tile, uintp(0)
    width, last = uintp(total.shape[1] - 1), count - uintp(1)
    length = uintp(min(ROW_TILE, 4 * (1 + TILE_NUMBERS // (4 * total.shape[1]))))
    lead = length * stride
    for start in range(none, count, length):
        rows = min(length, count - start)
        for at in range(none, rows, uintp(4)):
            lines = four_lines(start + at, last, stride, none)
            for k in range(len(x)):
                scores = line_products(flat, lines, width, x[k], (lines[k % 4] + lead,))
                for row in range(4):
                    tile[k, at + uintp(row)] = scores[row] + x[k, -1]
            widen(flat, lines, job.column_sizes)
        centre = _terms(job, start, rows, centre, total)
        for slot in range(len(tile)):
            for spare in range(rows, length):
                tile[slot, spare] = 0.0
        for at in range(none, rows, uintp(4)):
            lines = four_lines(start + at, last, stride, none)
            for slot in range(len(tile)):
                add_lines(flat, lines, width, tile[slot, at:], total[slot], (lines[3] + lead,))
    return centre


@cached_jit
def _column_major(flat: Array, stride: Array, model: Array, centre: float, job: Job) -> float:
    x, total = model
    count, tile, none = uintp(len(job.losses)), job.tile, uintp(0)
    width, lead = uintp(total.shape[1] - 1), uintp(COLUMN_TILE)
    for start in range(none, count, lead):
        rows = min(lead, count - start)
        for k in range(len(x)):
            for row in range(rows):
                tile[k, row] = x[k, -1]
        for at in range(none, width, uintp(4)):
            lines = four_lines(at, width - uintp(1), stride, start)
            for k in range(len(x)):
                add_lines(flat, lines, rows, x[k, at:], tile[k], (lines[k % 4] + lead,))
        centre = _terms(job, start, rows, centre, total)
        for at in range(none, width, uintp(4)):
            lines = four_lines(at, width - uintp(1), stride, start)
            for slot in range(len(tile)):
                products = line_products(flat, lines, rows, tile[slot], (lines[3] + lead,))
                for column in range(min(4, width - at)):
                    total[slot, at + uintp(column)] += products[column]
        for column in range(uintp(len(job.column_sizes))):
            size, first = job.column_sizes[column], column * stride + start
            for row in range(rows):
                size = max(size, abs(flat[first + row]))
            job.column_sizes[column] = size
    return centre


@cached_jit
def _sparse(
    data: Array, columns: Array, ends: Array, model: Array, centre: float, job: Job
) -> float:
    """Here `x` and the sums have a line for each column, so that an entry meets few cache lines."""
    x, total, own = model
    count, tile, sizes, one = uintp(len(job.losses)), job.tile, job.column_sizes, uintp(1)
    classes = x.shape[1]
    for start in range(uintp(0), count, uintp(SPARSE_TILE)):
        rows = uintp(min(uintp(SPARSE_TILE), count - start))
        for row in range(rows):
            for k in range(classes):
                own[k] = x[-1, k]
            for entry in range(uintp(ends[start + row]), uintp(ends[start + row + one])):
                weights, value = x[uintp(columns[entry])], data[entry]
                for k in range(classes):
                    own[k] += value * weights[k]
            for k in range(classes):
                tile[k, row] = own[k]
        centre = _terms(job, start, rows, centre, total.T)
        for row in range(rows):
            for slot in range(len(tile)):
                own[slot] = tile[slot, row]
            for entry in range(uintp(ends[start + row]), uintp(ends[start + row + one])):
                sums, value = total[uintp(columns[entry])], data[entry]
                for slot in range(len(tile)):
                    sums[slot] += value * own[slot]
        if len(sizes):
            for entry in range(uintp(ends[start]), uintp(ends[start + rows])):
                place = uintp(columns[entry])
                sizes[place] = max(sizes[place], abs(data[entry]))
    return centre


def sums(batch: Batch, table: Matrix, transform: Transform, sizes: bool) -> Sums | None:
    """As `fused.sums`. `table` and both gradients have a line for each class."""
    features = batch.arrays[0]
    of_loss = tiles.compiled(transform.function) if fused.accepts(features) else None
    if of_loss is None:
        return None
    (classes, size), width = table.shape, features.shape[1]
    job = fused.new_job(batch, (0, np.zeros(MOST_PARAMETERS)), transform, of_loss, sizes, classes)
    # The zeros go with the columns that fill in past the end.
    x = np.zeros((classes, width + 4))
    x[:, :width], x[:, -1] = table[:, :width], table[:, width:].sum(axis=1)
    if is_sparse(features):
        total = job.total.reshape(width + 1, 2 * classes)
        model: Array = np.ascontiguousarray(x.T), total, np.zeros(2 * classes)
    else:
        model = x, job.total.reshape(2 * classes, width + 1)
    found = fused.launch((_row_major, _column_major, _sparse), batch, model, transform, job)
    lines = found.gradients.reshape(model[1].shape)
    lines = lines.T if is_sparse(features) else lines
    return found._replace(gradients=lines.reshape(2, classes, width + 1)[:, :, :size])
