"""Rows spread over .npy or Parquet files, of which each worker reads its own part."""

import os
import shutil
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np

from distcomp.core import checks
from distcomp.core.arrays import Rows
from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.data.columns import layout_of
from distcomp.data.listing import URI, WILDCARD, File, list_files
from distcomp.data.npy import describe_npy
from distcomp.data.piecewise import PiecewiseSource, SpilledSource, scratch_folder
from distcomp.data.source import ArraySource
from distcomp.data.tables import Layout, Schema, Table, Wanted, shares
from distcomp.data.weights import ColumnWeights

# A larger shard is left to the page cache, which the system can take back.
IN_MEMORY_BYTES = 128 << 20
# Metadata on an object store costs a round trip for each file.
LISTING_THREADS = 16


class FileSource(PiecewiseSource):
    def __init__(self, tables: Sequence[Table], layout: Layout) -> None:
        self.tables, self.layout, self.dtypes = tuple(tables), layout, layout.dtypes
        self.edges = np.cumsum([0, *(table.n_rows for table in tables)])
        self.n_rows, width = int(self.edges[-1]), len(layout.features)
        self.shapes = ((width,), *[()] * len(layout.labels))
        sizes = [dtype.itemsize for dtype in layout.dtypes]
        self.row_bytes = float(width * sizes[0] + sum(sizes[1:]))
        if isinstance(layout.features[0], str):
            self.columns = tuple(map(str, layout.features))

    def __repr__(self) -> str:
        return (
            f"<{self.n_rows:,} rows of {self.shapes[0][0]} {self.dtypes[0]} features "
            f"in {len(self.tables)} file(s)>"
        )

    def pieces(self, wanted: Wanted) -> Iterator[Rows]:
        for number, share in shares(wanted, self.edges):
            yield from self.tables[number].pieces(self.layout, share)

    def load(self) -> Source:
        size = self.n_rows * self.row_bytes
        if size <= IN_MEMORY_BYTES:
            # A copy of a mapped file, which may be rewritten while a Cluster keeps these rows.
            arrays = (np.require(array, requirements="O") for array in self.read(0, self.n_rows))
            return ArraySource(*arrays, columns=self.columns)
        if not all(table.mappable for table in self.tables):
            # Without room on the disk, each pass decodes the files again.
            with suppress(OSError):
                if shutil.disk_usage(scratch_folder()).free > 1.5 * size:
                    return SpilledSource(self)
        return self


@checks.keywords
def from_files(
    pattern: Any,
    target: str | int | None = None,
    *,
    groups: str | int | None = None,
    weights: str | int | None = None,
) -> Source:
    """The rows of .npy or Parquet files. Only their metadata is read here.

    `pattern` is a path, a glob, a folder, a pyarrow filesystem URI, or a list of these; every
    worker must be able to reach it. `target`, `groups` and `weights` each name a column, or give
    its position (-1 is the last). The others are the features, except dates and a pandas index.
    """
    if groups is not None and target is None:
        raise InputError("groups needs a target too")
    files = list_files(pattern)
    with ThreadPoolExecutor(LISTING_THREADS) as pool:
        described = pool.map(_describe, [file for file in files if file.size])
        filled = [(table, schema) for table, schema in described if table.n_rows]
    if not filled:
        others = f" and the {len(files) - 1} other file(s) hold" if len(files) > 1 else " holds"
        raise InputError(f"{files[0].path}{others} no rows")
    labels = {"target": target, "groups": groups, "weights": weights}
    layout = layout_of(
        [(table.file.path, schema) for table, schema in filled],
        {keyword: given for keyword, given in labels.items() if given is not None},
    )
    tables = [table for table, _ in filled]
    if layout.weights is None:
        return FileSource(tables, layout)
    column = FileSource(tables, Layout((layout.weights,), (), (np.dtype(np.float64),)))
    name = f"the weights' column {layout.weights!r}"
    return FileSource(tables, layout).weighted(ColumnWeights(column, name))


def is_pattern(text: str) -> bool:
    """Whether `text` is a glob, a folder or a URI, as against one ordinary file."""
    path = os.path.expanduser(text)
    if os.path.exists(path):
        return os.path.isdir(path)
    return bool(URI.match(text) or WILDCARD.search(text))


def _describe(file: File) -> tuple[Table, Schema]:
    with file.open() as stream:
        magic = stream.read(6)
        stream.seek(0)
        if magic == np.lib.format.MAGIC_PREFIX:
            return describe_npy(file, stream)
        if magic.startswith(b"PAR1"):
            from distcomp.data.parquet import describe_parquet

            return describe_parquet(file, stream)
    raise InputError(f"{file.path} is neither a .npy nor a Parquet file")
