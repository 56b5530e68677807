"""Whole epochs of the variance-reduced methods in Numba, on dense or CSR rows.

The methods' own loops read like their papers, and a test holds these to the same iterates. Here
each estimate is multiplied out, to a multiple of each sampled row and of two exact gradients.
"""

from typing import NamedTuple

import numpy as np

from distcomp.core.arrays import EPSILON, Array, Indices, Matrix, Vector, is_sparse
from distcomp.core.updates import Coupling
from distcomp.runtime.kernels.compiling import cached_jit, inline_jit, read_only
from distcomp.runtime.kernels.intrinsics import call

# Newton's method finds a budget's multiplier in a few steps. Bisection needs at most this many.
MULTIPLIER_STEPS = 200
SUM_ROUNDING = 4 * EPSILON
VALUE, JACOBIAN, SPREAD, OUTER = range(4)


class RowData(NamedTuple):
    """A CSR matrix's arrays, or with no `ends`, a dense one's rows one after another."""

    data: Array
    columns: Array
    ends: Array
    width: int


class Loop(NamedTuple):
    """The iterates, which are changed in place, and what moves them."""

    x: Vector
    y: Vector
    z: Vector
    total: Vector
    gradient: Vector
    anchor: Vector
    centre: Vector
    # Each step's length. Without any, the steps are those of `coupling`.
    lengths: Vector
    coupling: Coupling
    l1: Vector
    l2: Vector
    lower: Vector
    upper: Vector
    # NaN for none. The last multiplier of each of a step's two proxes is the next one's guess.
    budget: float
    multipliers: Vector
    scratch: Vector


class RiskJob(NamedTuple):
    """The estimator of a risk of a linear loss, around one snapshot."""

    # The addresses and parameters of the loss, the shape and the outer function.
    loss: int
    loss_parameters: Vector
    shape: int
    shape_parameters: Vector
    outer: int
    outer_parameters: Vector
    two_levels: bool
    mean_weight: float
    mean: float
    spread: float
    mean_gradient: Vector
    spread_gradient: Vector
    # The start and the size of each batch among a step's rows, in the order of VALUE to OUTER.
    starts: Indices
    sizes: Indices
    # The outer batch's rows' shares, where they are not equal.
    shares: Vector
    # Scratch: for a step's rows, at x and at the snapshot, scores, losses, slopes and two shapes.
    work: Array
    targets: Vector
    multiples: Vector


@inline_jit
def _dot(rows: RowData, row: int, x: Vector) -> float:
    total = x[-1] if len(x) > rows.width else 0.0
    if len(rows.ends):
        for entry in range(rows.ends[row], rows.ends[row + 1]):
            total += rows.data[entry] * x[rows.columns[entry]]
    else:
        line = rows.data[row * rows.width : (row + 1) * rows.width]
        for column in range(len(line)):
            total += line[column] * x[column]
    return float(total)


@inline_jit
def _add(rows: RowData, row: int, multiple: float, total: Vector) -> None:
    if len(total) > rows.width:
        total[-1] += multiple
    if len(rows.ends):
        for entry in range(rows.ends[row], rows.ends[row + 1]):
            total[rows.columns[entry]] += multiple * rows.data[entry]
    else:
        line = rows.data[row * rows.width : (row + 1) * rows.width]
        for column in range(len(line)):
            total[column] += multiple * line[column]


@cached_jit
def _prox(loop: Loop, point: Vector, step: float, result: Vector, slot: int) -> None:
    """The sum is piecewise linear in the budget's multiplier: safeguarded Newton finds that."""
    has_budget = loop.budget == loop.budget
    shift, low, high = loop.multipliers[slot], -np.inf, np.inf
    for _ in range(MULTIPLIER_STEPS):
        total = size = slope = reach = 0.0
        for k in range(len(point)):
            moved, threshold = point[k] - shift, step * loop.l1[k]
            shrink = 1 / (1 + step * loop.l2[k])
            free = (moved - min(max(moved, -threshold), threshold)) * shrink
            result[k] = min(max(free, loop.lower[k]), loop.upper[k]) + 0 * moved
            total, size = total + result[k], size + abs(result[k])
            slope += shrink * ((result[k] == free) & (abs(moved) >= threshold))
            reach += abs(moved) + threshold
        excess = total - loop.budget
        if not has_budget or not abs(excess) > SUM_ROUNDING * size:
            break
        low, high = (shift, high) if excess > 0 else (low, shift)
        following = shift + (excess / slope if slope else np.sign(excess) * (reach + abs(excess)))
        if following != shift and not low < following < high:
            following = (low + high) / 2
        if not low < following < high:
            break
        shift = following
    loop.multipliers[slot] = shift


@cached_jit
def _before_step(loop: Loop) -> None:
    tau1, tau2 = loop.coupling.tau1, loop.coupling.tau2
    for k in range(len(loop.x)):
        if len(loop.lengths):
            loop.total[k] += loop.x[k]
        else:
            loop.x[k] = tau1 * loop.z[k] + tau2 * loop.anchor[k] + (1 - tau1 - tau2) * loop.y[k]


@cached_jit
def _take_step(loop: Loop, number: int) -> None:
    x, point, coupling = loop.x, loop.scratch, loop.coupling
    if len(loop.lengths):
        for k in range(len(x)):
            point[k] = x[k] - loop.lengths[number] * loop.gradient[k]
        _prox(loop, point, loop.lengths[number], x, 0)
        return
    for slot in range(2):
        start, step, result = (
            (loop.z, coupling.alpha, loop.z) if slot else (x, coupling.eta, loop.y)
        )
        shrink = 1 / (1 + step * (coupling.moved + coupling.added))
        for k in range(len(x)):
            gradient = loop.gradient[k] - coupling.moved * (x[k] - loop.centre[k])
            point[k] = loop.centre[k] + shrink * (start[k] - step * gradient - loop.centre[k])
        _prox(loop, point, step * shrink, result, slot)
    for k in range(len(x)):
        loop.total[k] = loop.total[k] / coupling.theta + loop.y[k]


@inline_jit
def _mean_change(job: RiskJob, quantity: int, batch: int) -> float:
    total = 0.0
    for row in range(job.starts[batch], job.starts[batch] + job.sizes[batch]):
        total += job.work[0, quantity, row] - job.work[1, quantity, row]
    return float(total / job.sizes[batch])


@cached_jit
def _multiples(job: RiskJob) -> tuple[float, float]:
    """From a step's scores, the multiples of its rows; it returns those of the exact gradients."""
    work, targets, multiples, count = job.work, job.targets, job.multiples, len(job.multiples)
    for at in range(2):
        call(
            job.loss,
            work[at, 0],
            targets,
            work[at, 1],
            work[at, 2],
            job.loss_parameters,
            0.0,
            count,
        )
    mean = job.mean + _mean_change(job, 1, VALUE)
    for at in range(2):
        centre = job.mean if at else mean
        call(
            job.shape,
            work[at, 1],
            targets,
            work[at, 3],
            work[at, 4],
            job.shape_parameters,
            centre,
            count,
        )
    multiples[0] = job.spread + (0.0 if job.two_levels else _mean_change(job, 3, SPREAD))
    call(job.outer, multiples, targets, work[0, 3], work[1, 3], job.outer_parameters, 0.0, 1)
    outer_slope, now, then = work[1, 3, 0], 0.0, 0.0
    for row in range(count):
        multiples[row] = 0.0
    for k in range(job.sizes[OUTER]):
        row = job.starts[OUTER] + k
        share = job.shares[k] if len(job.shares) else 1 / job.sizes[OUTER]
        now, then = now + share * work[0, 4, row], then + share * work[1, 4, row]
        shaped = work[0, 4, row] * work[0, 2, row] - work[1, 4, row] * work[1, 2, row]
        plain = work[0, 2, row] - work[1, 2, row] if job.two_levels else 0.0
        multiples[row] += share * (job.mean_weight * plain + outer_slope * shaped)
    direct = 0.0 if job.two_levels else job.mean_weight
    through_mean = (direct - outer_slope * now) / job.sizes[JACOBIAN]
    for row in range(job.starts[JACOBIAN], job.starts[JACOBIAN] + job.sizes[JACOBIAN]):
        multiples[row] += through_mean * (work[0, 2, row] - work[1, 2, row])
    return job.mean_weight + outer_slope * (then - now), outer_slope


@cached_jit
def risk_gradient(
    rows: RowData,
    targets: Vector,
    places: Array,
    x: Vector,
    anchor: Vector,
    job: RiskJob,
    gradient: Vector,
) -> None:
    for k, row in enumerate(places):
        job.work[0, 0, k], job.work[1, 0, k] = _dot(rows, row, x), _dot(rows, row, anchor)
        job.targets[k] = targets[row]
    of_mean, of_spread = _multiples(job)
    for k in range(len(x)):
        gradient[k] = of_mean * job.mean_gradient[k] + of_spread * job.spread_gradient[k]
    # Backwards, as the last rows are the likeliest to be in cache still.
    for k in range(len(places) - 1, -1, -1):
        if job.multiples[k] != 0:
            _add(rows, places[k], job.multiples[k], gradient)


@cached_jit
def risk_epoch(
    loop: Loop,
    first: int,
    places: Array,
    rows: RowData,
    targets: Vector,
    job: RiskJob,
) -> None:
    """A step for each row of `places`, which lists that step's rows."""
    for number in range(len(places)):
        _before_step(loop)
        risk_gradient(rows, targets, places[number], loop.x, loop.anchor, job, loop.gradient)
        _take_step(loop, first + number)


class AffineJob(NamedTuple):
    """The estimator of a function, entry by entry, of a mean affine map."""

    function: int
    parameters: Vector
    targets: Vector
    value: Vector
    jacobian: Matrix
    # Scratch: the map's estimate, and the function's values and slopes.
    work: Matrix


@cached_jit
def affine_epoch(
    loop: Loop,
    first: int,
    places: Array,
    left: RowData,
    right: RowData,
    job: AffineJob,
    share: float,
) -> None:
    """The map's linear part is a mean of products of a row of `left` and one of `right`."""
    u, slopes, move = job.work[0], job.work[2], loop.scratch
    for number in range(len(places)):
        _before_step(loop)
        for k in range(len(move)):
            move[k], loop.gradient[k] = loop.x[k] - loop.anchor[k], 0.0
        for k in range(len(u)):
            u[k] = job.value[k]
        for row in places[number]:
            _add(left, row, share * _dot(right, row, move), u)
        call(job.function, u, job.targets, job.work[1], slopes, job.parameters, 0.0, len(u))
        for output in range(len(u)):
            for k in range(len(move)):
                loop.gradient[k] += slopes[output] * job.jacobian[output, k]
        _take_step(loop, first + number)


def row_data(matrix: Array) -> RowData:
    """It shares the memory of CSR or C-ordered floats. Dense rows compile as the usual CSR does."""
    if is_sparse(matrix):
        data, columns, ends = matrix.data, matrix.indices, matrix.indptr
    else:
        data, columns, ends = np.ravel(matrix), np.zeros(0, np.int32), np.zeros(0, np.int32)
    data = data if data.dtype == np.float32 else data.astype(np.float64, copy=False)
    return RowData(read_only(data), read_only(columns), read_only(ends), matrix.shape[1])
