"""From Arrow's columns to rows of numbers, whatever holds the batches."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import types

from distcomp.core.arrays import Array, Rows
from distcomp.core.errors import InputError
from distcomp.data.tables import Column, Layout, Schema, Table, Wanted, within

# No powers of two: columns that far apart evict each other from the cache when turned into rows.
BATCH_CELLS, LEAST_BATCH_ROWS = 1_000_000, 1000
# The first list among so many rows gives the length of all.
HEAD_ROWS = 16
# Dates are also stored as text, and as numbers such as 20240131.
DATE_NAMES = ("date", "datetime", "timestamp")


@dataclass(frozen=True)
class ArrowTable(Table):
    @abstractmethod
    def batches(
        self, columns: list[Column], size: int, wanted: Wanted
    ) -> Iterator[tuple[int, Any]]:
        """Record batches that cover the wanted rows, each with the number of its first row."""

    def column(self, name: Column) -> Any:
        batches = self.batches([name], BATCH_CELLS, range(self.n_rows))
        return pa.chunked_array([batch[name] for _, batch in batches])

    def pieces(self, layout: Layout, wanted: Wanted) -> Iterator[Rows]:
        columns = list(dict.fromkeys(layout.features + layout.labels))
        size = max(LEAST_BATCH_ROWS, BATCH_CELLS // (len(columns) + sum(layout.lengths.values())))
        for start, batch in self.batches(columns, size, wanted):
            rows = within(wanted, start, start + len(batch))
            if len(rows):
                yield self._decoded(batch, layout, rows, start)
            if start + len(batch) > wanted[-1]:
                return

    def _decoded(self, batch: Any, layout: Layout, rows: Wanted, first_row: int) -> Rows:
        def refuse(name: Column, faulty: Any, fault: str) -> InputError:
            row = first_row + rows[int(np.argmax(faulty))]
            return InputError(
                f"{self.name} has {fault} at row {row}, column {name!r}, counting from 0; "
                "drop or fill it"
            )

        batch = (
            batch.slice(rows.start, len(rows)) if isinstance(rows, range) else _take(batch, rows)
        )
        parts = [np.empty((len(rows), 0), layout.dtypes[0])] if not layout.features else []
        for are_lists, names in groupby(layout.features, layout.lengths.__contains__):
            if not are_lists:
                parts.append(_side_by_side(batch.select(list(names)), layout.dtypes[0]))
            for name in names if are_lists else ():
                column, length = _stored(batch[name]), layout.lengths[name]
                if (uneven := _numbers(column.value_lengths()) != length).any():
                    raise refuse(name, uneven, f"no list of {length} numbers")
                parts.append(_numbers(column.flatten()).reshape(len(rows), length))
        labels = []
        for name, dtype in zip(layout.labels, layout.dtypes[1:], strict=True):
            column = batch[name]
            if column.null_count and dtype.kind != "f":
                raise refuse(name, column.is_null(), "no value")
            labels.append(_text(column) if dtype.hasobject else _numbers(column))
        return parts[0] if len(parts) == 1 else np.hstack(parts), *labels


def in_batches(table: Any, columns: list[Column], size: int) -> Iterator[tuple[int, Any]]:
    return numbered(table.select(columns).to_batches(size))


def numbered(batches: Any, start: int = 0) -> Iterator[tuple[int, Any]]:
    for batch in batches:
        yield start, batch
        start += len(batch)


def schema_of(name: str, fields: Any, head: Callable[[str], Any]) -> Schema:
    """`head` reads a column's first rows, which only a list of unstated length needs."""
    index = (fields.pandas_metadata or {}).get("index_columns", [])
    schema: dict[Column, np.dtype[Any] | str | None] = {}
    # pandas stores its index last, and shows it first.
    for field in sorted(fields, key=lambda field: field.name not in index):
        if field.name in schema:
            raise InputError(f"{name} has two columns named {field.name!r}")
        kind = getattr(field.type, "storage_type", field.type)
        if field.name in index or _is_date(field):
            schema[field.name] = None
        elif types.is_fixed_size_list(kind):
            schema[field.name] = _list_dtype(kind, kind.list_size)
        elif types.is_list(kind) or types.is_large_list(kind):
            first: Any = next(
                (each for each in head(field.name).to_pylist() if each is not None), []
            )
            schema[field.name] = _list_dtype(kind, int(np.size(np.array(first, object))))
        else:
            schema[field.name] = _dtype(field.type)
    return schema


def _is_date(field: Any) -> bool:
    named = field.name.lower() in DATE_NAMES and not types.is_floating(field.type)
    # pandas' periods are an extension type, which has another form until pandas registers it.
    extension = f"{field.type} {(field.metadata or {}).get(b'ARROW:extension:name')}"
    moment = types.is_temporal(field.type) and not types.is_duration(field.type)
    return bool(named or moment or "pandas.period" in extension)


def _list_dtype(kind: Any, length: int) -> np.dtype[Any] | str:
    entry = _dtype(kind.value_type)
    usable = length and not isinstance(entry, str) and not entry.hasobject
    return np.dtype((entry, (length,))) if usable else str(kind)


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


def _stored(column: Any) -> Any:
    """Tensors are lists under an extension type."""
    return getattr(column, "storage", column)


def _take(batch: Any, rows: Wanted) -> Any:
    """Arrow cannot take from views of strings."""
    columns = [
        each.cast(pa.large_string()) if types.is_string_view(each.type) else each
        for each in batch.columns
    ]
    return pa.record_batch(columns, names=batch.schema.names).take(rows)


def _side_by_side(batch: Any, dtype: np.dtype[Any]) -> Array:
    kind = pa.from_numpy_dtype(dtype)
    if any(each != kind for each in batch.schema.types):
        columns = [each.cast(kind, safe=False) for each in batch.columns]
        batch = pa.record_batch(columns, names=batch.schema.names)
    # By column: whoever keeps the rows copies them anyway, and NumPy transposes faster.
    return batch.to_tensor(null_to_nan=True, row_major=False).to_numpy()


def _numbers(column: Any) -> Array:
    """Nulls become NaN."""
    if column.null_count or not types.is_primitive(column.type):
        column = column.cast(pa.float64(), safe=False)
    return column.to_numpy(zero_copy_only=False)


def _text(column: Any) -> Array:
    """Equal labels share one string."""
    coded = column.dictionary_encode()
    return np.array(coded.dictionary.to_pylist(), dtype=object)[coded.indices.to_numpy()]
