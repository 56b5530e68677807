"""Rows of Polars and pyarrow tables, pyarrow datasets and Ray Datasets."""

import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from distcomp.core.arrays import Rows
from distcomp.core.errors import InputError
from distcomp.core.names import numbered as distinct_names
from distcomp.data import ray_blocks
from distcomp.data.arrow import (
    HEAD_ROWS,
    UNNAMED_INDEX,
    ArrowTable,
    HeldTable,
    in_batches,
    numbered,
    schema_of,
)
from distcomp.data.files import why_unordered
from distcomp.data.listing import LISTING_THREADS, File, file_at, refusing
from distcomp.data.stored import Stored
from distcomp.data.tables import Column, Layout, Schema, Table, Wanted


@dataclass(frozen=True)
class BlockTable(HeldTable):
    """In Ray's object store."""

    # Each task that runs beside another needs a process.
    takes_threads = False

    def batches(
        self, columns: list[Column], size: int, wanted: Wanted
    ) -> Iterator[tuple[int, Any]]:
        return in_batches(_as_arrow(ray_blocks.fetched(self.held)), columns, size)

    def excerpt(self, columns: list[Column], rows: int) -> Any:
        """It is cut out where the block lies."""
        return pa.Table.from_batches(ray_blocks.applied(_excerpt, self.held, columns, rows))


def _excerpt(block: Any, columns: list[Column], rows: int) -> Any:
    # A slice alone would be pickled with all the rows behind it.
    cut = _as_arrow(block).select(columns).slice(0, rows)
    stream = pa.BufferOutputStream()
    with pa.ipc.new_stream(stream, cut.schema) as writer:
        writer.write_table(cut)
    return list(pa.ipc.open_stream(stream.getvalue()))


@dataclass(frozen=True)
class FrameTable(Table):
    """A pandas frame whose features are read whole, and share its memory where they can."""

    frame: Any
    positions: dict[Column, int]
    lends_rows = True

    def batches(
        self, columns: list[Column], size: int, wanted: Wanted
    ) -> Iterator[tuple[int, Any]]:
        return in_batches(_as_arrow(self._chosen(columns).set_axis(columns, axis=1)), columns, size)

    def pieces(self, layout: Layout, wanted: Wanted) -> Iterator[Rows]:
        frame = self._chosen(list(layout.features))
        is_plain = all(isinstance(each, np.dtype) for each in set(frame.dtypes))
        gaps = {} if is_plain else {"na_value": np.nan}
        yield (frame.to_numpy(layout.dtypes[0], **gaps)[wanted[0] : wanted[-1] + 1],)

    def _chosen(self, columns: list[Column]) -> Any:
        is_all = columns == list(self.positions)
        return self.frame if is_all else self.frame.iloc[:, [self.positions[k] for k in columns]]


@dataclass(frozen=True)
class FragmentTable(ArrowTable):
    fragment: Any
    fields: Any
    # None for a fragment of a buffer.
    file: File | None

    def batches(
        self, columns: list[Column], size: int, wanted: Wanted
    ) -> Iterator[tuple[int, Any]]:
        with refusing(self.name):
            if self.file is not None:
                self.file.check_unchanged()
            batches = self.fragment.to_batches(self.fields, columns, batch_size=size)
            yield from numbered(batches)


def stored_table(data: Any, name: str) -> Stored:
    parts: list[tuple[Table, Schema]] | None = None
    disorder: str | None = None
    dataset: Any = getattr(sys.modules.get("pyarrow.dataset"), "Dataset", ())
    if ray_blocks.is_ray_dataset(data):
        parts, disorder = list(_blocks(data)), "Ray Data keeps its blocks in no order"
    elif isinstance(data, dataset):
        paths = getattr(data, "files", [])
        parts, disorder = _fragments(data), why_unordered(paths)
        # A dataset lists part-10 before part-2.
        if paths != sorted(paths, key=lambda path: (len(path), path)):
            disorder = disorder or "the dataset's files are out of sequence"
        if parts is None:
            with refusing("the dataset"):
                data = data.to_table()
    if is_here := parts is None:
        table = _as_arrow(data.collect() if hasattr(type(data), "collect") else data)
        rows, head = _outline(table)
        parts = [(HeldTable("the table", rows, table), _schema("the table", head))]
    if not (filled := [(part, schema) for part, schema in parts or () if part.n_rows]):
        raise InputError(f"{name} has no rows")
    return Stored(name, filled, is_here=is_here, disorder=disorder)


def stored_frame(frame: Any, name: str) -> Stored | None:
    """None unless this pandas frame holds only numbers and dates, and no saved index among them."""
    dtypes = list(frame.dtypes)
    if frame.empty or any(each.kind not in "biufM" for each in set(dtypes)):
        return None
    names = distinct_names(list(map(str, frame.columns)))
    if any(map(UNNAMED_INDEX.fullmatch, names)):
        return None
    kinds = {k: None if k.kind == "M" else np.dtype(k.type) for k in set(dtypes)}
    table = FrameTable("the table", len(frame), frame, {k: n for n, k in enumerate(names)})
    schema: Schema = {column: kinds[dtype] for column, dtype in zip(names, dtypes, strict=True)}
    stored = Stored(name, [(table, schema)], is_here=True)
    stored.frame = frame
    return stored


def _as_arrow(data: Any) -> Any:
    if isinstance(data, pa.Table):
        return data
    if hasattr(type(data), "iloc") and data.columns.inferred_type.startswith("mixed"):
        data = data if data.columns.nlevels > 1 else data.rename(columns=str)
    try:
        # Polars' own conversion avoids the view types, which few of Arrow's kernels take.
        return pa.table(data.to_arrow() if hasattr(data, "to_arrow") else data)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(f"cannot read this {type(data).__name__} as a table: {error}") from error


def _outline(block: Any) -> tuple[int, Any]:
    table = _as_arrow(block)
    return table.num_rows, table.slice(0, HEAD_ROWS)


def _schema(name: str, head: Any) -> Schema:
    return schema_of(name, head.schema, head.column)


def _block_outline(block: Any) -> tuple[int, Schema]:
    rows, head = _outline(block)
    return rows, _schema("the dataset", head)


def _blocks(dataset: Any) -> Iterator[tuple[Table, Schema]]:
    for number, (reference, found) in enumerate(ray_blocks.each_block(dataset, _block_outline)):
        yield BlockTable(f"block {number} of the dataset", found[0], reference), found[1]


def _fragments(dataset: Any) -> list[tuple[Table, Schema]] | None:
    """None unless it is files without a filter, which workers can read by themselves."""
    try:
        fragments = list(dataset.get_fragments()) if hasattr(dataset, "files") else None
    except ValueError:
        return None
    if fragments is None:
        return None

    def table(fragment: Any) -> Table:
        with refusing(fragment.path):
            path, filesystem = fragment.path, fragment.filesystem
            file = None if filesystem is None else file_at(path, filesystem)
            return FragmentTable(path, fragment.count_rows(), fragment, dataset.schema, file)

    with refusing("the dataset"):
        schema = schema_of("the dataset", dataset.schema, lambda k: dataset.head(HEAD_ROWS, [k])[k])
    with ThreadPoolExecutor(LISTING_THREADS) as pool:
        return [(each, schema) for each in pool.map(table, fragments)]
