"""Rows of a .npy file, mapped one window at a time so that resident memory stays small."""

import mmap
from collections.abc import Iterator
from dataclasses import dataclass
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy

from distcomp.core.arrays import Array, Rows
from distcomp.core.errors import InputError
from distcomp.data.listing import File
from distcomp.data.source import BLOCK_BYTES
from distcomp.data.tables import Column, Layout, Schema, Table, Wanted, within


@dataclass(frozen=True)
class RawMatrix:
    """Where a matrix lies in a stream of bytes."""

    offset: int
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    by_column: bool = False

    def pieces(self, stream: Any, wanted: Wanted) -> Iterator[Array]:
        # A block of a pass should fit in one window, or it would have to be copied.
        step = max(1, 2 * BLOCK_BYTES // (self.shape[1] * self.dtype.itemsize))
        for start in range(int(wanted[0]), int(wanted[-1]) + 1, step):
            share = within(wanted, start, start + step)
            if len(share):
                window = self._window(stream, start + int(share[0]), int(share[-1] - share[0]) + 1)
                yield window if isinstance(share, range) else window[share - share[0]]

    def _window(self, stream: Any, start: int, count: int) -> Array:
        rows, width = self.shape
        if not self.by_column:
            return self._numbers(stream, start * width, count * width).reshape(count, width)
        window = np.empty((width, count), self.dtype)
        for column in range(width):
            window[column] = self._numbers(stream, column * rows + start, count)
        return window.T

    def _numbers(self, stream: Any, first: int, count: int) -> Array:
        offset, size = self.offset + first * self.dtype.itemsize, count * self.dtype.itemsize
        if hasattr(stream, "read_at"):
            return np.frombuffer(stream.read_at(size, offset), self.dtype, count)
        lead = offset % mmap.ALLOCATIONGRANULARITY
        mapped = mmap.mmap(
            stream.fileno(), lead + size, access=mmap.ACCESS_READ, offset=offset - lead
        )
        return np.frombuffer(mapped, self.dtype, count, lead)


@dataclass(frozen=True)
class NpyTable(Table):
    file: File
    matrix: RawMatrix

    @property
    def mappable(self) -> bool:
        return self.file.filesystem is None and not self.matrix.by_column

    def batches(
        self, columns: list[Column], size: int, wanted: Wanted
    ) -> Iterator[tuple[int, Any]]:
        import pyarrow as pa

        start, native = int(wanted[0]), self.matrix.dtype.newbyteorder("=")
        kind = np.dtype(np.float64) if native.itemsize > 8 else native
        with self.file.open() as stream:
            for piece in self.matrix.pieces(stream, range(start, int(wanted[-1]) + 1)):
                by_column = np.array(_columns(piece, list(map(int, columns))).T, kind, order="C")
                yield start, pa.record_batch(list(by_column), names=list(map(str, columns)))
                start += len(piece)

    def pieces(self, layout: Layout, wanted: Wanted) -> Iterator[Rows]:
        labels = [int(column) for column in layout.labels]
        features = [int(column) for column in layout.features]
        with self.file.open() as stream:
            for piece in self.matrix.pieces(stream, wanted):
                yield _columns(piece, features), *(piece[:, column] for column in labels)


def describe_npy(file: File, stream: Any) -> tuple[Table, Schema]:
    major, _ = npy.read_magic(stream)
    read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    try:
        shape, by_column, dtype = read_header(stream)
    except (TokenError, SyntaxError):
        raise InputError(f"cannot read {file.path}: its header is damaged") from None
    if dtype.hasobject:
        raise InputError(f"{file.path} holds pickled objects, which are never loaded; save floats")
    if len(shape) not in (1, 2) or dtype.kind not in "biuf":
        raise InputError(
            f"{file.path} must hold rows and columns of real numbers, not {dtype} of shape {shape}"
        )
    rows, width = (*shape, 1)[:2]
    if rows and not width:
        raise InputError(f"{file.path} has rows but no columns")
    matrix = RawMatrix(stream.tell(), (rows, width), dtype, by_column)
    if file.size < matrix.offset + rows * width * dtype.itemsize:
        raise InputError(f"{file.path} is cut short: it lacks some of its {rows:,} rows")
    return NpyTable(file.path, rows, file, matrix), dict.fromkeys(range(width), dtype)


def _columns(matrix: Array, columns: list[int]) -> Array:
    """A view where they are neighbours, and otherwise a copy."""
    breaks = np.flatnonzero(np.diff(columns) != 1) + 1
    runs = [
        matrix[:, run[0] : run[-1] + 1] for run in np.split(np.array(columns), breaks) if len(run)
    ]
    return runs[0] if len(runs) == 1 else np.hstack([matrix[:, :0], *runs])
