"""Rows of a Parquet file, decoded a few megabytes at a time however large its row groups are."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet, types

from distcomp.core.arrays import Array, Rows
from distcomp.core.errors import InputError
from distcomp.data.listing import File
from distcomp.data.tables import Column, Layout, Schema, Table, Wanted, shares, within

BATCH_CELLS = 1 << 20
# Dates are also stored as text, and as numbers such as 20240131.
DATE_NAMES = ("date", "datetime", "timestamp")


@dataclass(frozen=True)
class ParquetTable(Table):
    # The first row of each row group, and the number of rows.
    edges: tuple[int, ...]

    def pieces(self, layout: Layout, wanted: Wanted) -> Iterator[Rows]:
        columns = list(dict.fromkeys(layout.features + layout.labels))
        size = max(1024, BATCH_CELLS // len(columns))
        with self.file.open() as stream:
            reader = parquet.ParquetFile(stream, buffer_size=1 << 16, pre_buffer=False)
            for group, share in shares(wanted, self.edges):
                start = 0
                for batch in reader.iter_batches(size, [group], columns, use_threads=False):
                    rows = within(share, start, start + len(batch))
                    if len(rows):
                        yield self._decoded(batch, layout, rows, self.edges[group] + start)
                    start += len(batch)
                    if start > share[-1]:
                        break

    def _decoded(self, batch: Any, layout: Layout, rows: Wanted, first_row: int) -> Rows:
        batch = batch.slice(rows.start, len(rows)) if isinstance(rows, range) else batch.take(rows)
        features = np.empty((len(layout.features), len(rows)), layout.dtypes[0])
        for values, name in zip(features, layout.features, strict=True):
            values[:] = _numbers(batch[name])
        labels = []
        for name, dtype in zip(layout.labels, layout.dtypes[1:], strict=True):
            column = batch[name]
            if column.null_count and dtype.kind != "f":
                row = first_row + rows[column.is_null().index(True).as_py()]
                raise InputError(
                    f"{self.file.path} has no value at row {row}, column {name!r}, counting "
                    "from 0; drop or fill it"
                )
            labels.append(_text(column) if dtype.hasobject else _numbers(column))
        return features.T, *labels


def describe_parquet(file: File, stream: Any) -> tuple[Table, Schema]:
    reader = parquet.ParquetFile(stream)
    metadata, fields = reader.metadata, reader.schema_arrow
    index = (fields.pandas_metadata or {}).get("index_columns", [])
    schema: dict[Column, np.dtype[Any] | str | None] = {}
    # pandas stores its index last, and shows it first.
    for field in sorted(fields, key=lambda field: field.name not in index):
        if field.name in schema:
            raise InputError(f"{file.path} has two columns named {field.name!r}")
        schema[field.name] = None if field.name in index or _is_date(field) else _dtype(field.type)
    sizes = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
    return ParquetTable(file, sum(sizes), tuple(np.cumsum([0, *sizes]).tolist())), schema


def _is_date(field: Any) -> bool:
    named = field.name.lower() in DATE_NAMES and not types.is_floating(field.type)
    # pandas' periods are an extension type, which has another form until pandas registers it.
    extension = f"{field.type} {(field.metadata or {}).get(b'ARROW:extension:name')}"
    moment = types.is_temporal(field.type) and not types.is_duration(field.type)
    return bool(named or moment or "pandas.period" in extension)


def _dtype(kind: Any) -> np.dtype[Any] | str:
    if types.is_dictionary(kind):
        return _dtype(kind.value_type)
    if types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind):
        return np.dtype(object)
    if types.is_decimal(kind):
        return np.dtype(np.float64)
    if types.is_null(kind):
        return np.dtype(np.float32)
    if types.is_boolean(kind):
        return np.dtype(bool)
    if types.is_floating(kind) or types.is_integer(kind):
        letter = "f" if types.is_floating(kind) else "i" if types.is_signed_integer(kind) else "u"
        return np.dtype(f"{letter}{kind.byte_width}")
    return str(kind)


def _numbers(column: Any) -> Array:
    """Nulls become NaN."""
    if column.null_count or not types.is_primitive(column.type):
        column = column.cast(pa.float64(), safe=False)
    return column.to_numpy(zero_copy_only=False)


def _text(column: Any) -> Array:
    """Equal labels share one string."""
    coded = column.dictionary_encode()
    return np.array(coded.dictionary.to_pylist(), dtype=object)[coded.indices.to_numpy()]
