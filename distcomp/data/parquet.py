"""Rows of a Parquet file, decoded a few megabytes at a time however large its row groups are."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyarrow import parquet

from distcomp.data.arrow import HEAD_ROWS, ArrowTable, numbered, schema_of
from distcomp.data.listing import File
from distcomp.data.tables import Column, Schema, Table, Wanted, shares

# Row groups are read in runs of about this size. From an object store, where each request costs a
# round trip, a run of up to MOST_FETCHED is fetched whole, and a larger one in buffers that add up
# to that.
RUN_BYTES, MOST_FETCHED = 32 << 20, 128 << 20
LOCAL_BUFFER = 1 << 16


@dataclass(frozen=True)
class ParquetTable(ArrowTable):
    file: File
    # The first row of each row group, and the number of rows.
    edges: tuple[int, ...]

    @property
    def cuts(self) -> Sequence[int]:
        starts = np.array(self.edges[:-1])
        runs = np.floor(starts * (self.file.size / self.n_rows / RUN_BYTES))
        return [int(each) for each in starts[np.unique(runs, return_index=True)[1]]]

    def batches(
        self, columns: list[Column], size: int, wanted: Wanted
    ) -> Iterator[tuple[int, Any]]:
        cuts, metadata = [*self.cuts, self.n_rows], None
        with self.file.open() as stream:
            for run, share in shares(wanted, cuts):
                ends = cuts[run] + np.array([share[0], share[-1]])
                first, last = np.searchsorted(self.edges, ends, side="right") - 1
                fetched = (self.edges[last + 1] - self.edges[first]) / self.n_rows * self.file.size
                options = self._buffering(fetched, len(columns))
                reader = parquet.ParquetFile(stream, metadata=metadata, **options)
                metadata, groups = reader.metadata, range(first, last + 1)
                batches = reader.iter_batches(size, groups, columns, use_threads=False)
                yield from numbered(batches, self.edges[first])

    def _buffering(self, size: float, columns: int) -> dict[str, Any]:
        if self.file.is_local:
            return {"pre_buffer": False, "buffer_size": LOCAL_BUFFER}
        if size <= MOST_FETCHED:
            return {"pre_buffer": True}
        return {"pre_buffer": False, "buffer_size": max(LOCAL_BUFFER, MOST_FETCHED // columns)}


def describe_parquet(file: File, stream: Any) -> tuple[Table, Schema]:
    reader = parquet.ParquetFile(stream, buffer_size=LOCAL_BUFFER, pre_buffer=False)
    metadata, fields = reader.metadata, reader.schema_arrow

    def head(name: str) -> Any:
        batches = reader.iter_batches(HEAD_ROWS, columns=[name])
        return next(batches, fields.empty_table())[name]

    sizes = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
    table = ParquetTable(file.path, sum(sizes), file, tuple(np.cumsum([0, *sizes]).tolist()))
    return table, schema_of(file.path, fields, head)
