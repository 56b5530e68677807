"""Hive's partition keys: a folder named `year=2024` gives all the rows inside that value."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any
from urllib.parse import unquote

import numpy as np

from distcomp.core.arrays import Rows
from distcomp.core.errors import InputError
from distcomp.data.tables import Column, Layout, Schema, Table, Wanted

NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class KeyedTable(Table):
    inner: Table
    values: Mapping[Column, Any]

    @property
    def cuts(self) -> Sequence[int]:
        return self.inner.cuts

    @property
    def mappable(self) -> bool:
        return self.inner.mappable

    def column(self, name: Column) -> Any:
        return self.inner.column(name)

    def pieces(self, layout: Layout, wanted: Wanted) -> Iterator[Rows]:
        dtypes = dict(zip(layout.labels, layout.dtypes[1:], strict=True))
        stored = {name: dtype for name, dtype in dtypes.items() if name not in self.values}
        own = replace(layout, labels=(*stored,), dtypes=(layout.dtypes[0], *stored.values()))
        for features, *labels in self.inner.pieces(own, wanted):
            found = dict(zip(stored, labels, strict=True))
            for name in dtypes.keys() - stored.keys():
                found[name] = np.full(len(features), self.values[name], dtypes[name])
            yield features, *(found[name] for name in layout.labels)


def keys_of(path: str) -> dict[str, str]:
    folders = (part.partition("=") for part in PurePath(path).parts[:-1])
    return {unquote(key): unquote(value) for key, equals, value in folders if key and equals}


def with_keys(
    tables: Sequence[Table], schema: Schema, wanted: Sequence[Any]
) -> tuple[list[Table], dict[Column, np.dtype[Any]]]:
    """The tables with those of the `wanted` labels that are keys, and the keys' dtypes."""
    found = [keys_of(table.name) for table in tables]
    names = [
        name
        for name in wanted
        if isinstance(name, str) and name not in schema and any(name in each for each in found)
    ]
    columns: dict[Column, Any] = {}
    for name in names:
        for table, keys in zip(tables, found, strict=True):
            if keys.get(name, NO_VALUE) == NO_VALUE:
                raise InputError(f"{table.name} is in no folder that gives {name!r} a value")
        columns[name] = _typed([each[name] for each in found])
    keyed: list[Table] = [
        KeyedTable(table.name, table.n_rows, table, {name: columns[name][k] for name in names})
        for k, table in enumerate(tables)
    ]
    return keyed if names else list(tables), {name: columns[name].dtype for name in names}


def _typed(texts: list[str]) -> Any:
    if set(texts) <= {"true", "false"}:
        return np.array(texts) == "true"
    for dtype in (np.int64, np.float64):
        with suppress(ValueError, OverflowError):
            numbers = np.array(texts).astype(dtype)
            # 01 and 1 are two partitions.
            if np.isfinite(numbers).all() and len(set(numbers)) == len(set(texts)):
                return numbers
    return np.array(texts, object)
