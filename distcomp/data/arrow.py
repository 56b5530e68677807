"""From Arrow's columns to rows of numbers, whatever holds the batches."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import types

from distcomp.core.arrays import Array, Rows
from distcomp.core.errors import InputError
from distcomp.core.names import label_text
from distcomp.data.columns import not_numbers
from distcomp.data.tables import (
    Column,
    Layout,
    Schema,
    Table,
    Wanted,
    entry_names,
    length_of,
    within,
)

# No powers of two: columns that far apart evict each other from the cache when turned into rows.
BATCH_CELLS, LEAST_BATCH_ROWS = 1_000_000, 1000
# The first list among so many rows gives the length of all.
HEAD_ROWS = 16
NULL = pa.scalar(None)
# Dates are also stored as text, and as numbers such as 20240131.
DATE_NAMES = ("date", "datetime", "timestamp")
UNNAMED_INDEX = re.compile(r"__index_level_\d+__")


@dataclass(frozen=True)
class ArrowTable(Table):
    def pieces(self, layout: Layout, wanted: Wanted) -> Iterator[Rows]:
        columns = list(dict.fromkeys(layout.features + layout.labels))
        size = max(LEAST_BATCH_ROWS, BATCH_CELLS // (len(layout.names) + len(layout.labels)))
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
                f"missing values: {self.name} has {fault} at row {row}, column {name!r}, counting "
                "from 0; fill it, or pass --missing drop-rows (missing='drop-rows')"
            )

        def expanded(name: Column) -> Array:
            if name in layout.lengths:
                column, length = _stored(batch[str(name)]), layout.lengths[name]
                if (uneven := _numbers(column.value_lengths()) != length).any():
                    raise refuse(name, uneven, f"no list of {length} numbers")
                return _numbers(column.flatten()).reshape(len(rows), length)
            if (known := layout.categories[name]) is None:
                raise not_numbers(name, self.name, "text")
            values, codes = _coded(batch[str(name)])
            places = np.array([known.places.get(each, -1) for each in values])[codes]
            if places.min() < 0:
                raise refuse(name, places < 0, "no value")
            return np.eye(len(known.names), dtype=layout.dtypes[0])[places]

        batch = (
            batch.slice(rows.start, len(rows)) if isinstance(rows, range) else _take(batch, rows)
        )
        parts = [np.empty((len(rows), 0), layout.dtypes[0])] if not layout.features else []
        are_wide = {*layout.lengths, *layout.categories}.__contains__
        for is_wide, names in groupby(layout.features, are_wide):
            if is_wide:
                parts += map(expanded, names)
            else:
                parts.append(_side_by_side(batch.select(list(map(str, names))), layout.dtypes[0]))
        labels = []
        for name, dtype in zip(layout.labels, layout.dtypes[1:], strict=True):
            column = batch[str(name)]
            if dtype.hasobject:
                # Equal labels share one string.
                values, codes = _coded(column)
                texts = np.array([label_text(each) for each in values], dtype=object)
                if (blank := np.array([each is None for each in texts])[codes]).any():
                    raise refuse(name, blank, "no value")
            elif column.null_count and dtype.kind != "f":
                raise refuse(name, column.is_null(), "no value")
            labels.append(texts[codes] if dtype.hasobject else _numbers(column))
        return parts[0] if len(parts) == 1 else np.hstack(parts), *labels


@dataclass(frozen=True)
class HeldTable(ArrowTable):
    """In this process's memory."""

    held: Any

    def batches(
        self, columns: list[Column], size: int, wanted: Wanted
    ) -> Iterator[tuple[int, Any]]:
        return in_batches(self.held, columns, size)


@dataclass(frozen=True)
class KeyedTable(ArrowTable):
    """With further columns that hold one Arrow scalar each: a partition's keys, or nulls."""

    inner: Table
    values: Mapping[Column, Any]

    @property
    def cuts(self) -> Sequence[int]:
        return self.inner.cuts

    def batches(
        self, columns: list[Column], size: int, wanted: Wanted
    ) -> Iterator[tuple[int, Any]]:
        own = [name for name in columns if name not in self.values]
        start, stop = int(wanted[0]), int(wanted[-1]) + 1
        empty = (
            (k, pa.record_batch({"": pa.nulls(min(size, stop - k))}))
            for k in range(start, stop, size)
        )
        for first, batch in self.inner.batches(own, size, wanted) if own else empty:
            for name in filter(self.values.__contains__, columns):
                batch = batch.append_column(str(name), pa.repeat(self.values[name], len(batch)))
            yield first, batch


def joined(parts: Sequence[Any], names: Sequence[str]) -> Any:
    """One table of those that `names` name. A column's type may differ among them."""
    if all(each.schema.equals(parts[0].schema) for each in parts):
        return pa.concat_tables(parts)
    columns = {}
    for name in parts[0].column_names:
        found = {each[name].type: path for each, path in zip(parts, names, strict=False)}
        kinds = [kind for kind in found if not types.is_null(kind)] or [pa.null()]
        widest = {_widest(kind): kind for kind in kinds}
        if len(widest) > 1:
            one, other, *_ = widest.values()
            raise InputError(
                f"column {name!r} holds {one} in {found[one]}, but {other} in {found[other]}; "
                "store it alike"
            )
        common = kinds[0] if len(kinds) == 1 else next(iter(widest))
        cast = (each[name].cast(common, safe=False) for each in parts)
        columns[name] = pa.chunked_array([chunk for each in cast for chunk in each.chunks], common)
    return pa.table(columns, metadata=parts[0].schema.metadata)


def _widest(kind: Any) -> Any:
    if types.is_timestamp(kind) or types.is_date(kind):
        return pa.timestamp("us", "UTC" if getattr(kind, "tz", None) else None)
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        return pa.large_list(_widest(kind.value_type))
    if isinstance(dtype := dtype_of(kind), str):
        return kind
    return pa.large_string() if dtype.hasobject else pa.float64()


def flattened(table: Any, schema: Schema) -> tuple[Any, list[Column]]:
    """In the schema's order and with a column for each entry of a list, and where each came from.

    A list of another length gives gaps.
    """
    arrays, names, origins, present = [], [], [], set(table.column_names)
    for column, kind in ((k, kind) for k, kind in schema.items() if str(k) in present):
        length = length_of(kind)
        if length is None:
            arrays.append(table[str(column)])
        else:
            lists = _stored(table[str(column)].combine_chunks())
            fits, entries = (
                _numbers(lists.value_lengths()) == length,
                np.full((length, len(table)), np.nan),
            )
            entries[:, fits] = _numbers(lists.filter(fits).flatten()).reshape(-1, length).T
            arrays += list(entries)
        names += entry_names(column, length)
        origins += [column] * (length or 1)
    return pa.table(arrays, names=names), origins


def in_batches(table: Any, columns: list[Column], size: int) -> Iterator[tuple[int, Any]]:
    return numbered(table.select(list(map(str, columns))).to_batches(size))


def numbered(batches: Any, start: int = 0) -> Iterator[tuple[int, Any]]:
    for batch in batches:
        yield start, batch
        start += len(batch)


def schema_of(name: str, fields: Any, head: Callable[[str], Any]) -> Schema:
    """`head` reads a column's first rows, which only a list of unstated length needs."""
    index, stated = index_columns(fields), (fields.pandas_metadata or {}).get("index_columns", [])
    schema: dict[Column, np.dtype[Any] | str | None] = {}
    # pandas stores its index last, and shows it first.
    for field in sorted(fields, key=lambda field: field.name not in stated):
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
            schema[field.name] = dtype_of(field.type)
    return schema


def index_columns(fields: Any) -> list[str]:
    """Those of a pandas index. Other libraries keep its name, but lose the metadata."""
    stated = (fields.pandas_metadata or {}).get("index_columns", [])
    return [name for name in fields.names if name in stated or UNNAMED_INDEX.fullmatch(name)]


def _is_date(field: Any) -> bool:
    named = field.name.lower() in DATE_NAMES and not types.is_floating(field.type)
    # pandas' periods are an extension type, which has another form until pandas registers it.
    extension = f"{field.type} {(field.metadata or {}).get(b'ARROW:extension:name')}"
    moment = types.is_temporal(field.type) and not types.is_duration(field.type)
    return bool(named or moment or "pandas.period" in extension)


def _list_dtype(kind: Any, length: int) -> np.dtype[Any] | str:
    entry = dtype_of(kind.value_type)
    usable = length and not isinstance(entry, str) and not entry.hasobject
    return np.dtype((entry, (length,))) if usable else str(kind)


def dtype_of(kind: Any) -> np.dtype[Any] | str:
    if types.is_dictionary(kind):
        return dtype_of(kind.value_type)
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


def _coded(column: Any) -> tuple[list[Any], Array]:
    """The distinct values, and None if there are nulls, and each row's place among them."""
    coded = column.dictionary_encode()
    if not coded.null_count:
        return coded.dictionary.to_pylist(), coded.indices.to_numpy()
    places = coded.indices.cast(pa.int64()).fill_null(len(coded.dictionary))
    return [*coded.dictionary.to_pylist(), None], places.to_numpy()
