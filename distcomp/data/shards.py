"""Rows spread over tables, of which each worker loads its own part."""

import shutil
import socket
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import chain, pairwise
from typing import Any, Self

import numpy as np

from distcomp.core.arrays import Rows, Vector
from distcomp.core.source import Source
from distcomp.data import piecewise
from distcomp.data.checks import Checks
from distcomp.data.piecewise import PiecewiseSource, SpilledSource
from distcomp.data.source import ArraySource
from distcomp.data.stored import LOADING_THREADS, Stored
from distcomp.data.tables import Column, Layout, Table, Wanted, place_of, shares
from distcomp.data.weights import ColumnWeights

# A larger shard is left to the page cache, which the system can take back.
IN_MEMORY_BYTES = 128 << 20
# A scratch file is written only to a disk with this many times its size free.
SCRATCH_ROOM = 1.5

# Takes some rows, after the number of the first.
Write = Callable[[int, Rows], None]


class TableSource(PiecewiseSource):
    checks = Checks()
    # The `Request` that it was made for, until a model has described its table.
    request: Any = None
    # Its copy as arrays, if a level has made one.
    held: ArraySource | None = None

    def __init__(self, tables: Sequence[Table], layout: Layout) -> None:
        self.tables, self.layout, self.dtypes = tuple(tables), layout, layout.dtypes
        self.edges = np.cumsum([0, *(table.n_rows for table in tables)])
        self.n_rows = int(self.edges[-1])
        names = layout.names
        self.shapes = ((len(names),), *[()] * len(layout.labels))
        sizes = [dtype.itemsize for dtype in layout.dtypes]
        self.row_bytes = float(len(names) * sizes[0] + sum(sizes[1:]))
        self.group_columns = tuple(map(str, layout.labels[1:]))
        if any(isinstance(each, str) for each in layout.features):
            self.columns = tuple(names)

    def __repr__(self) -> str:
        return (
            f"<{self.n_rows:,} rows of {self.shapes[0][0]} {self.dtypes[0]} features "
            f"in {len(self.tables)} file(s)>"
        )

    def pieces(self, wanted: Wanted) -> Iterator[Rows]:
        for number, share in shares(wanted, self.edges):
            yield from self.tables[number].pieces(self.layout, share)

    def part(self, start: int, stop: int) -> Self:
        """It lists only the tables that it needs."""
        part = super().part(start, stop)
        ends = part.first_row, part.first_row + max(part.n_rows - 1, 0)
        first, last = np.searchsorted(self.edges, ends, side="right") - 1
        part.tables, part.edges = self.tables[first : last + 1], self.edges[first : last + 2]
        part.request = part.held = None
        return part

    def load(self) -> Source:
        size = self.n_rows * self.row_bytes
        if size <= IN_MEMORY_BYTES:
            return self.in_memory()
        warnings = []
        if not all(table.mappable for table in self.tables):
            folder = piecewise.scratch_folder()
            try:
                free = shutil.disk_usage(folder).free
                if free > SCRATCH_ROOM * size:
                    spilled = SpilledSource(self)
                    spilled.warnings = self._pour(spilled.write)
                    return spilled
                reason = f"{free / 1e6:,.0f} MB free"
            except OSError as error:
                reason = str(error.strerror)
            warnings.append(
                f"every pass will decode the rows again, which is much slower: {folder} on "
                f"{socket.gethostname()} cannot take a scratch file of {size / 1e6:,.0f} MB "
                f"({reason}). Make room, or set TMPDIR on the workers"
            )
        same = self.part(0, self.n_rows)
        same.warnings = (*warnings, *self._pour(lambda start, rows: None))
        return same

    def in_memory(self) -> ArraySource:
        """A copy even of a mapped file, which may be rewritten while a Cluster keeps these rows."""
        kinds = zip(self.shapes, self.dtypes, strict=True)
        arrays = [np.empty((self.n_rows, *shape), dtype) for shape, dtype in kinds]

        def write(start: int, rows: Rows) -> None:
            if self.tables[0].lends_rows:
                arrays[:] = rows
                return
            for array, values in zip(arrays, rows, strict=True):
                array[start : start + len(values)] = values

        warnings = self._pour(write)
        loaded = ArraySource(*arrays, columns=self.columns)
        loaded.warnings, loaded.group_columns = warnings, self.group_columns
        return loaded

    def _pour(self, write: Write) -> tuple[str, ...]:
        """Hand every row to `write`, and return the warnings about them."""
        first, stop = self.first_row, self.first_row + self.n_rows
        cuts = {
            edge + cut
            for edge, each in zip(self.edges, self.tables, strict=False)
            for cut in each.cuts
        }
        edges = [first, *sorted(int(cut) for cut in cuts if first < cut < stop), stop]
        names = [*self.layout.names, *map(str, self.layout.labels)]

        @cache
        def weights() -> Vector:
            return np.ones(self.n_rows) if self.weights is None else self.weights.values()

        def inspect(start: int, rows: Rows) -> list[str]:
            return self.checks.warnings(
                rows,
                names,
                lambda row: place_of(start + row, self.tables, self.edges),
                lambda: weights()[start - first :][: len(rows[0])],
            )

        def pour(bounds: tuple[int, int]) -> list[str]:
            start, found = bounds[0], []
            for rows in self.pieces(range(*bounds)):
                write(start - first, rows)
                found += inspect(start, rows)
                start += len(rows[0])
            return found

        with ThreadPoolExecutor(LOADING_THREADS) as pool:
            warnings = [*chain.from_iterable(pool.map(pour, pairwise(edges)))]
        return tuple({each.split(":")[0]: each for each in reversed(warnings)}.values())


def source_in(stored: Stored, layout: Layout, weights: Column | None = None) -> TableSource:
    source = TableSource(stored.tables_with({*layout.features, *layout.labels}), layout)
    if weights is not None:
        alone = Layout((weights,), (), (np.dtype(np.float64),))
        column = TableSource(stored.tables_with([weights]), alone)
        source.weights = ColumnWeights(column, f"the weights' column {weights!r}")
    return source
