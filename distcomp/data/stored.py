"""One table, whether its rows lie in files, in Ray's object store or in this process."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np

from distcomp.data.columns import check_agreement, find_column, several
from distcomp.data.doubts import HEAD_ROWS
from distcomp.data.tables import Column, Schema, Table, length_of, place_of

# So many cells take about as long to read as a few of them. A larger table is judged by its first
# rows: as many as fill these cells, but no fewer than the second number.
SAMPLE_CELLS, LEAST_SAMPLE_ROWS = 1 << 18, 500
# Some wait for storage while others decode.
LOADING_THREADS = 4


class Stored:
    """Its columns are those of all its shards, and last the partitions' keys."""

    # A pandas frame of numbers, which is read without a detour through Arrow.
    frame: Any = None
    # In a Delta table, files written before a column was added lack it.
    columns_may_differ = False

    def __init__(
        self,
        name: str,
        described: Sequence[tuple[Table, Schema]],
        keys: Sequence[Mapping[str, Any]] = (),
        *,
        is_here: bool = False,
        disorder: str | None = None,
    ) -> None:
        """`keys` has Arrow scalars for each shard. `disorder` says why the shards have no order."""
        self.name, self.is_here = name, is_here
        self.disorder = disorder if len(described) > 1 else None
        self.tables = [table for table, _ in described]
        self.edges = np.cumsum([0, *(table.n_rows for table in self.tables)])
        self.n_rows = self.rows_read = int(self.edges[-1])
        self.schemas = [(table.name, schema) for table, schema in described]
        self.has_names = 0 not in described[0][1]
        if any(0 in schema for _, schema in described):
            check_agreement(self.schemas)
        self.schema = dict(described[0][1])
        for _, schema in described:
            if schema.keys() != described[0][1].keys():
                self.schema |= {k: kind for k, kind in schema.items() if k not in self.schema}
        self.keys = [k for k in {k: 0 for each in keys for k in each} if k not in self.schema]
        self._values = [dict(each) for each in keys] or [{} for _ in described]
        if any(keys):
            self._add_keys()
        self.columns_read = list(self.schema)

    def _add_keys(self) -> None:
        from distcomp.data.arrow import dtype_of

        for k, ((path, own), values) in enumerate(zip(self.schemas, self._values, strict=True)):
            kinds: Schema = {key: dtype_of(each.type) for key, each in values.items()}
            self.schemas[k] = path, {**kinds, **own}
            self.schema |= {key: kind for key, kind in kinds.items() if key not in self.schema}
            self._values[k] = {key: each for key, each in values.items() if key not in own}

    def find(self, keyword: str, given: Any) -> Column:
        own = [column for column in self.schema if column not in self.keys]
        return find_column(own, self.keys, keyword, given)

    def find_all(self, keyword: str, given: Any) -> list[Column]:
        return list(dict.fromkeys(self.find(keyword, k) for k in several(given, self.schema)))

    def place(self, row: int) -> str:
        return place_of(row, self.tables, self.edges)

    @cached_property
    def _entries(self) -> list[Column]:
        """The columns, and a list's once for each of its entries."""
        return [k for k, kind in self.schema.items() for _ in range(length_of(kind) or 1)]

    def positions(self, columns: Iterable[Column]) -> list[int]:
        """Where these are among the columns that `read` gives, once lists are flattened."""
        places = defaultdict(list)
        for position, column in enumerate(self._entries):
            places[column].append(position)
        return [position for column in columns for position in places[column]]

    @property
    def _sample_rows(self) -> int:
        rows = max(SAMPLE_CELLS // len(self._entries), LEAST_SAMPLE_ROWS)
        return self.n_rows if self.n_rows <= rows else min(rows, HEAD_ROWS)

    @property
    def is_small(self) -> bool:
        return self._sample_rows == self.n_rows

    def sample(self) -> Self:
        """What its description is decided from: all of it if it is small, or its first rows."""
        if self.is_small:
            return self
        head = copy(self)
        head.rows_read = self._sample_rows
        return head

    def only(self, columns: Collection[Column]) -> Self:
        """These columns of all rows."""
        narrow = copy(self)
        narrow.rows_read = self.n_rows
        narrow.columns_read = [column for column in self.schema if column in columns]
        return narrow

    def tables_with(self, columns: Collection[Column]) -> list[Table]:
        """The shards, each with all these columns. One that a shard lacks is null there."""
        if "_whole" in vars(self):
            from distcomp.data.arrow import HeldTable

            return [HeldTable(self.name, self.n_rows, self._whole)]
        tables = self.tables.copy()
        for k, ((_, schema), values) in enumerate(zip(self.schemas, self._values, strict=True)):
            is_even = len(schema) == len(self.schema)
            lacking = [] if is_even else [each for each in columns if each not in schema]
            if lacking or any(key in columns for key in values):
                from distcomp.data.arrow import NULL, KeyedTable

                added = {**dict.fromkeys(lacking, NULL), **values}
                tables[k] = KeyedTable(tables[k].name, tables[k].n_rows, tables[k], added)
        return tables

    def read(self) -> Any:
        """An Arrow table, in this process. A small one is read only once."""
        if self.is_small:
            return self._whole.select(list(map(str, self.columns_read)))
        return self._joined(self.columns_read)

    @cached_property
    def _whole(self) -> Any:
        return self._joined(list(self.schema))

    def _joined(self, columns: list[Column]) -> Any:
        from distcomp.data.arrow import joined

        return joined(list(self._excerpts(columns)), [table.name for table in self.tables])

    def _excerpts(self, columns: list[Column]) -> Iterator[Any]:
        left = [int(rows) for rows in self.rows_read - self.edges[:-1] if rows > 0]
        with ThreadPoolExecutor(LOADING_THREADS if self.tables[0].takes_threads else 1) as pool:
            yield from pool.map(
                lambda table, rows: table.excerpt(columns, min(rows, table.n_rows)),
                self.tables_with(columns),
                left,
            )

    def distinct(self, column: Column, most: int) -> list[Any]:
        """A column's values, read a few shards at a time until there are over `most`."""
        found: dict[Any, None] = {}
        for part in self._excerpts([column]):
            found |= dict.fromkeys(part.column(0).unique().to_pylist())
            if len(found) > most:
                break
        return list(found)

    def remarks(self) -> str:
        """What to add to a refusal: how many rows were seen, and a shard that lacks a column."""
        found = [f"; judged by the first {self.rows_read:,} rows"] * (self.rows_read < self.n_rows)
        for path, schema in (each for each in self.schemas if len(each[1]) < len(self.schema)):
            if lacking := [
                k for k, kind in self.schema.items() if k not in schema and kind is not None
            ]:
                return "".join([*found, f"; {path} lacks {lacking[:10]}"])
        return "".join(found)
