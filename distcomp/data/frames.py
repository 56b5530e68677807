"""Rows of Polars and pyarrow tables, pyarrow datasets and Ray Datasets."""

import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from distcomp.core.errors import InputError
from distcomp.data import ray_blocks
from distcomp.data.arrow import HEAD_ROWS, ArrowTable, in_batches, numbered, schema_of
from distcomp.data.listing import LISTING_THREADS, File, file_at, refusing
from distcomp.data.tables import Column, Schema, Table, Wanted


@dataclass(frozen=True)
class HeldTable(ArrowTable):
    """In this process's memory, or in Ray's object store."""

    held: Any

    def batches(
        self, columns: list[Column], size: int, wanted: Wanted
    ) -> Iterator[tuple[int, Any]]:
        table = ray_blocks.fetched(self.held) if ray_blocks.is_reference(self.held) else self.held
        return in_batches(_as_arrow(table), columns, size)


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


def described(data: Any) -> tuple[list[tuple[Table, Schema]], bool]:
    """Its parts, and whether they are in this process's memory."""
    if ray_blocks.is_ray_dataset(data):
        return list(_blocks(data)), False
    dataset: Any = getattr(sys.modules.get("pyarrow.dataset"), "Dataset", ())
    if isinstance(data, dataset):
        if (fragments := _fragments(data)) is not None:
            return fragments, False
        with refusing("the dataset"):
            data = data.to_table()
    table = _as_arrow(data.collect() if hasattr(type(data), "collect") else data)
    rows, head = _outline(table)
    return [(HeldTable("the table", rows, table), _schema("the table", head))], True


def _as_arrow(data: Any) -> Any:
    if isinstance(data, pa.Table):
        return data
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
        yield HeldTable(f"block {number} of the dataset", found[0], reference), found[1]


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
