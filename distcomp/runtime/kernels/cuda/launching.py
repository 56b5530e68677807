"""`LinearLoss.sums` for rows on a GPU: one launch over them all, and one copy back."""

import math
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from distcomp.core.arrays import Array, Picked, Vector, is_sparse, namespace, on_host_together
from distcomp.core.batch import Batch
from distcomp.runtime.kernels.cuda.tracing import traced
from distcomp.runtime.kernels.sums import CENTRE_ROWS, MOST_PARAMETERS, RowFunction, Sums, Transform

THREADS, MOST_ROWS = 256, 128
# A tile's share of a block's shared memory, of which every architecture allows 48 KiB.
KEPT_BYTES = 26 << 10
# Enough blocks to hide the wait for memory. Each has sums of its own, within PARTIAL_BYTES in all.
BLOCKS_PER_PROCESSOR, PARTIAL_BYTES = 4, 256 << 20
# A tile has room for sparse rows of this many times the mean length.
LONG_ROW = 2
# Up to `exp(HEADROOM)`, products with the rows and their sums are far from overflow.
HEADROOM = 300.0
# As in pass.cu.
LOSS, CENTRES, SIZES, EXTRAS = 5, 6, 8, 3
INTEGERS = {1: "char", 2: "short", 4: "int", 8: "long long"}


class Plan(NamedTuple):
    tile_rows: int
    # The entries of each row that shared memory keeps. Odd, so that rows begin in different banks.
    stride: int
    # Where there are fewer columns than threads, each thread sums every so-manyth row.
    stripes: int
    blocks: int


def has_kernel(*functions: RowFunction) -> bool:
    return all(len(each.parameters) <= MOST_PARAMETERS and traced("f", each) for each in functions)


def source_of(loss: RowFunction, transform: RowFunction, values: Any, indices: Any = None) -> str:
    """For features of these dtypes. Dense ones have no `indices`."""
    constants = {
        "SPARSE": int(indices is not None),
        "THREADS": THREADS,
        "MOST_ROWS": MOST_ROWS,
        "KEPT": _room(values, indices),
        "PARAMETERS": MOST_PARAMETERS,
        "CENTRE_ROWS": CENTRE_ROWS,
        "HEADROOM": HEADROOM,
    }
    lines = [
        f"typedef {_c_type(values)} Value;",
        f"typedef {_c_type(np.int32 if indices is None else indices)} Index;",
        *(f"#define {name} {value}" for name, value in constants.items()),
        # An emulator may count the reads.
        "#ifndef READ\n#define READ(entry) (entry)\n#endif",
        str(traced("loss", loss)),
        str(traced("transform", transform)),
    ]
    return "\n".join([*lines, _body()])


def sums(
    batch: Batch, x: Vector, intercept: bool, loss: RowFunction, transform: Transform, sizes: bool
) -> Sums | None:
    """The batch holds features, targets and groups. None where it needs array code."""
    if not has_kernel(loss, transform.function):
        return None
    (features, targets, groups), xp = batch.arrays, namespace(batch.arrays[0])
    features, picked = features if isinstance(features, Picked) else (features, None)
    count, width, slots = batch.size, features.shape[1], 1 + transform.groups
    if is_sparse(features):
        stored = features.data, features.indices, features.indptr
        kinds, length = (features.dtype, features.indices.dtype), features.nnz / features.shape[0]
        length, dense = math.ceil(LONG_ROW * length), 0
    else:
        stored, kinds = (xp.ascontiguousarray(features), None, None), (features.dtype, None)
        length = dense = width
    plan = _plan(xp, count, length, _room(*kinds), dense + EXTRAS, slots)
    moves = transform.centre is None and transform.rate > 0
    numbers = [
        _padded(loss),
        _padded(transform.function),
        [transform.centre or 0.0, transform.rate],
    ]
    numbers += [x[:width], x[width:] if intercept else [0.0]]
    losses, peaks = xp.empty(count), xp.zeros(SIZES + width * sizes, np.uint64)
    partials = xp.zeros((1 + moves, plan.blocks * plan.stripes, slots, dense + EXTRAS))
    scattered = xp.zeros((1 + moves, slots, width - dense))
    arrays = (
        *stored,
        picked,
        targets if targets is None else xp.ascontiguousarray(targets),
        groups if groups is None else groups.astype(np.int64, copy=False),
        None if batch.weights is None else batch.shares,
        xp.asarray(np.concatenate(numbers, dtype=np.float64)),
        *(losses, partials, scattered, peaks),
    )
    settings = plan.tile_rows, plan.stride, slots, plan.stripes, transform.centre is None, sizes
    kernel = _kernel(xp, source_of(loss, transform.function, *kinds))
    for attempt in range(1 + moves):
        scalars = np.int64(count), np.int64(width), *map(np.int32, (*settings, attempt))
        kernel((plan.blocks,), (THREADS,), (*arrays, *scalars))
    found = on_host_together(scattered, partials.sum(axis=1), peaks)
    attempt = int(found[2][CENTRES + 1] > 0)
    totals, greatest = np.hstack([found[0][attempt], found[1][attempt]]), _unsorted(found[2])
    totals /= count if batch.weights is None else 1.0
    centre = float(greatest[CENTRES + attempt])
    if moves:
        totals[1] *= np.exp(transform.rate * (centre - greatest[LOSS]))
        centre = float(greatest[LOSS])
    return Sums(
        losses,
        centre,
        totals[1:, width + 1],
        totals[1:, width + 2],
        totals[:, : len(x)],
        greatest[:3] * [-1, 1, 1],
        # A column with no stored entry was never raised.
        np.where(found[2][SIZES:] > 0, greatest[SIZES:], 0.0),
        np.array([-greatest[3], greatest[4], totals[0, width + 1]]),
    )


def _plan(xp: Any, count: int, length: int, room: int, span: int, slots: int) -> Plan:
    fitting = min(MOST_ROWS, max(1, room // (length | 1)))
    tile_rows = 1 << (fitting.bit_length() - 1)
    stripes = min(tile_rows, max(1, THREADS // span))
    blocks = min(
        math.ceil(count / tile_rows),
        BLOCKS_PER_PROCESSOR * xp.cuda.Device().attributes["MultiProcessorCount"],
        PARTIAL_BYTES // (8 * stripes * slots * span),
    )
    return Plan(tile_rows, (room // tile_rows - 1) | 1, stripes, max(1, blocks))


def _room(values: Any, indices: Any) -> int:
    return KEPT_BYTES // sum(
        np.dtype(each).itemsize for each in (values, indices) if each is not None
    )


def _padded(function: RowFunction) -> Array:
    return [*function.parameters, *[0.0] * (MOST_PARAMETERS - len(function.parameters))]


def _unsorted(bits: Array) -> Vector:
    top = np.uint64(1 << 63)
    numbers: Vector = np.where(bits >= top, bits ^ top, ~bits).view(np.float64)
    return numbers


def _c_type(dtype: Any) -> str:
    kind, size = np.dtype(dtype).kind, np.dtype(dtype).itemsize
    if kind == "f":
        return {4: "float", 8: "double"}[size]
    return f"{'signed' if kind == 'i' else 'unsigned'} {INTEGERS[size]}"


@cache
def _body() -> str:
    return files(__package__).joinpath("pass.cu").read_text()


@cache
def _kernel(cupy: Any, source: str) -> Any:
    return cupy.RawKernel(source, "fused_pass")
