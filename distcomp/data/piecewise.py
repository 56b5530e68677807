"""Sources whose rows are read from storage at each use."""

import os
import tempfile
import threading
import weakref
from abc import abstractmethod
from collections.abc import Iterator
from copy import copy
from typing import Any, Self

import numpy as np

from distcomp.core.arrays import Array, Indices, Rows, row_count
from distcomp.core.source import Source
from distcomp.data.npy import RawMatrix
from distcomp.data.tables import Wanted

# /tmp is often held in memory.
DISK_SCRATCH = "/var/tmp"


class PiecewiseSource(Source):
    dtypes: tuple[np.dtype[Any], ...]
    first_row: int = 0

    @abstractmethod
    def pieces(self, wanted: Wanted) -> Iterator[Rows]:
        """The wanted rows in order, numbered as stored: this source's start at `first_row`."""

    def part(self, start: int, stop: int) -> Self:
        part = copy(self)
        part.first_row, part.n_rows = self.first_row + start, stop - start
        return part

    def read(self, start: int, stop: int) -> Rows:
        return self._joined(range(self.first_row + start, self.first_row + stop), None)

    def take(self, indices: Indices) -> Rows:
        order = np.argsort(indices, kind="stable") if (np.diff(indices) < 0).any() else None
        return self._joined((indices if order is None else indices[order]) + self.first_row, order)

    def _joined(self, wanted: Wanted, order: Indices | None) -> Rows:
        """Filled in place: stacking the pieces would hold the rows twice."""
        kinds = zip(self.shapes, self.dtypes, strict=True)
        arrays, filled = tuple(np.empty((len(wanted), *shape), dtype) for shape, dtype in kinds), 0
        for piece in self.pieces(wanted) if len(wanted) else ():
            places = slice(filled, filled + row_count(piece))
            if order is None and row_count(piece) == len(wanted):
                return tuple(map(_row_by_row, piece, self.dtypes))
            for array, values in zip(arrays, piece, strict=True):
                array[places if order is None else order[places]] = values
            filled = places.stop
        return arrays


def _row_by_row(array: Array, dtype: np.dtype[Any]) -> Array:
    """Gaps between the rows cost a pass nothing, so they are not worth a copy."""
    usable = array.dtype == dtype and array.strides[-1] == dtype.itemsize
    return array if usable else np.ascontiguousarray(array, dtype)


class SpilledSource(PiecewiseSource):
    """Decoded features in a scratch file that has no name, and so cannot outlive the process.

    Labels stay in memory. An `OSError` means that the disk has no room.
    """

    def __init__(self, like: PiecewiseSource) -> None:
        self.n_rows, self.shapes, self.dtypes = like.n_rows, like.shapes, like.dtypes
        self.row_bytes, self.columns = like.row_bytes, like.columns
        self._matrix = RawMatrix(0, (self.n_rows, self.shapes[0][0]), self.dtypes[0])
        self._labels = [np.empty(self.n_rows, dtype) for dtype in self.dtypes[1:]]
        self._scratch = _Scratch()

    def write(self, start: int, rows: Rows) -> None:
        features = np.ascontiguousarray(rows[0], self.dtypes[0])
        with self._scratch.lock:
            self._scratch.stream.seek(start * features[0].nbytes)
            self._scratch.stream.write(features.data)
            self._scratch.stream.flush()
        for array, values in zip(self._labels, rows[1:], strict=True):
            array[start : start + len(values)] = values

    def pieces(self, wanted: Wanted) -> Iterator[Rows]:
        done = 0
        for features in self._matrix.pieces(self._scratch.stream, wanted):
            rows = wanted[done : done + len(features)]
            places = slice(rows.start, rows.stop) if isinstance(rows, range) else rows
            yield features, *(array[places] for array in self._labels)
            done += len(features)


class _Scratch:
    def __init__(self) -> None:
        self.stream = tempfile.TemporaryFile(dir=scratch_folder())  # noqa: SIM115
        self.lock = threading.Lock()
        # Closing the raw file drops what a full disk has left in the buffer.
        weakref.finalize(self, self.stream.raw.close)


def scratch_folder() -> str:
    on_disk = "TMPDIR" not in os.environ and os.access(DISK_SCRATCH, os.W_OK)
    return DISK_SCRATCH if on_disk else tempfile.gettempdir()
