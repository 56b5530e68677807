"""Rows spread over tables, of which each worker loads its own part."""

import shutil
import socket
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from distcomp.core.arrays import Array, Rows
from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.data import doubts, piecewise
from distcomp.data.columns import layout_of
from distcomp.data.implausible import impossible_returns
from distcomp.data.partitions import with_keys
from distcomp.data.piecewise import PiecewiseSource, SpilledSource
from distcomp.data.source import ArraySource
from distcomp.data.tables import Layout, Schema, Table, Wanted, shares
from distcomp.data.weights import ColumnWeights

# A larger shard is left to the page cache, which the system can take back.
IN_MEMORY_BYTES = 128 << 20
# A scratch file is written only to a disk with this many times its size free.
SCRATCH_ROOM = 1.5
# Some wait for storage while others decode.
LOADING_THREADS = 4

# Takes some rows, after the number of the first.
Write = Callable[[int, Rows], None]


class TableSource(PiecewiseSource):
    # Whether loading warns of codes for missing values, and of prices. A model settles None.
    checks_sentinels = True
    holds_returns: bool | None = None

    def __init__(self, tables: Sequence[Table], layout: Layout) -> None:
        self.tables, self.layout, self.dtypes = tuple(tables), layout, layout.dtypes
        self.edges = np.cumsum([0, *(table.n_rows for table in tables)])
        self.n_rows = self.all_rows = int(self.edges[-1])
        names = layout.names
        self.shapes = ((len(names),), *[()] * len(layout.labels))
        sizes = [dtype.itemsize for dtype in layout.dtypes]
        self.row_bytes = float(len(names) * sizes[0] + sum(sizes[1:]))
        self.group_columns = tuple(map(str, layout.labels[1:]))
        if isinstance(layout.features[0], str):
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
            for array, values in zip(arrays, rows, strict=True):
                array[start : start + len(values)] = values

        warnings = self._pour(write)
        loaded = ArraySource(*arrays, columns=self.columns)
        loaded.warnings = warnings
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
        # The first rows, which small files give a few at a time.
        head: dict[int, Array] = {}
        impossible: dict[int, str] = {}

        def pour(bounds: tuple[int, int]) -> dict[int, float]:
            start, sentinels = bounds[0], dict[int, float]()
            for rows in self.pieces(range(*bounds)):
                write(start - first, rows)
                if first == 0 and start < doubts.HEAD_ROWS:
                    head[start] = rows[0][: doubts.HEAD_ROWS - start].copy()
                if self.checks_sentinels:
                    sentinels |= doubts.sentinel_columns(rows[0])
                    if rows[1:] and rows[1].dtype.kind in "fi":
                        found = doubts.sentinel_columns(rows[1][:, None]).values()
                        sentinels |= dict(zip(self.shapes[0], found, strict=False))
                    if self.holds_returns and (odd := impossible_returns(rows[0])):
                        impossible[start] = odd.described(rows[0], names, start)
                start += len(rows[0])
            return sentinels

        with ThreadPoolExecutor(LOADING_THREADS) as pool:
            codes = {
                k: code for each in pool.map(pour, pairwise(edges)) for k, code in each.items()
            }
        warnings = self._doubts(np.vstack([head[k] for k in sorted(head)])) if head else []
        if codes:
            warnings.append(doubts.of_sentinels(codes, names))
        elif impossible and not warnings:
            warnings.append(impossible[min(impossible)])
        return tuple(warnings)

    def _doubts(self, head: Array) -> list[str]:
        names, integers = self.layout.names, set(map(str, self.layout.integers))
        suspects = [
            name
            for name, column in zip(names, head.T, strict=True)
            if name in integers and doubts.is_identifier(name, column, self.all_rows)
        ]
        # A row's number is as smooth as a price, but needs other advice.
        others = [k for k, name in enumerate(names) if name not in suspects]
        found = []
        if self.holds_returns:
            found += doubts.of_prices(head[:, others], [names[k] for k in others])
        if suspects:
            found.append(
                f"an identifier is used as a feature: {doubts.listed(suspects)}. Leave it out with "
                "exclude= (--exclude), or choose the features with columns= (--columns)"
            )
        return found


def source_of(
    described: Sequence[tuple[Table, Schema]], labels: dict[str, Any], columns: Any, exclude: Any
) -> TableSource:
    """`labels` has what was given for "target", "groups" and "weights". No table is empty."""
    if labels.get("groups") is not None and labels["target"] is None:
        raise InputError("groups needs a target too")
    labels = {keyword: given for keyword, given in labels.items() if given is not None}
    if isinstance(several := labels.get("groups"), list | tuple):
        del labels["groups"]
        labels |= {f"groups[{place}]": each for place, each in enumerate(several)}
    tables, keys = with_keys([each[0] for each in described], described[0][1], [*labels.values()])
    schemas = [(table.name, schema) for table, schema in described]
    layout = layout_of(schemas, labels, keys, columns, exclude)
    if not layout.features:
        raise InputError(f"{tables[0].name} has no columns to use as features")
    if columns is not None:
        # Features that were chosen by name are meant.
        layout = replace(layout, integers=frozenset())
    source = TableSource(tables, layout)
    if layout.weights is None:
        return source
    column = TableSource(tables, Layout((layout.weights,), (), (np.dtype(np.float64),)))
    return source.weighted(ColumnWeights(column, f"the weights' column {layout.weights!r}"))
