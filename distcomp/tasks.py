"""Work that an engine runs over blocks of rows and merges into one small result."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from distcomp.arrays import Indices, Rows, entries, is_sparse, namespace, row_count, to_host
from distcomp.data.source import Source
from distcomp.errors import InputError

Partial = TypeVar("Partial")


class Task(ABC, Generic[Partial]):
    """A task is sent to the workers, so it holds no rows, and its results are on the host."""

    block_bytes: int = 32 << 20

    @abstractmethod
    def compute(self, rows: Rows) -> Partial: ...

    @abstractmethod
    def merge(self, earlier: Partial, later: Partial) -> Partial:
        """The result for two neighbouring runs of rows. It must be associative."""


class Reducer(Protocol):
    """An engine, as the models see it."""

    def reduce(self, source: Source, task: Task[Partial]) -> Partial: ...


class Reader(Protocol):
    """Counted access to the rows, wherever they live."""

    def reduce(self, source: Source, task: Task[Partial], sample: int | None = None) -> Partial:
        """The task's result over all rows, or over `sample` rows drawn at random."""

    def gather(self, source: Source, indices: Indices) -> Rows: ...


@dataclass(frozen=True)
class Means:
    count: int
    arrays: tuple[Any, ...]


class MeanTask(Task[Means]):
    """A task whose results are means over the rows."""

    @abstractmethod
    def means(self, rows: Rows) -> tuple[Any, ...]: ...

    def compute(self, rows: Rows) -> Means:
        return Means(row_count(rows), self.means(rows))

    def merge(self, earlier: Means, later: Means) -> Means:
        count = earlier.count + later.count
        share = later.count / count
        pairs = zip(earlier.arrays, later.arrays, strict=True)
        return Means(count, tuple(first + share * (second - first) for first, second in pairs))


@dataclass(frozen=True)
class BadEntry:
    row: int
    array: int
    column: int
    value: float


class FindNonFinite(Task[tuple[int, BadEntry | None]]):
    """The number of rows seen, and the first NaN or infinity among them."""

    def compute(self, rows: Rows) -> tuple[int, BadEntry | None]:
        found = []
        for position, array in enumerate(rows):
            if array.dtype.kind != "f" or namespace(array).isfinite(entries(array)).all():
                continue
            array = to_host(array)
            values = entries(array).ravel()
            first = int(np.argmin(np.isfinite(values)))
            if is_sparse(array):
                row = int(np.searchsorted(array.indptr, first, side="right")) - 1
                column = int(array.indices[first])
            else:
                row, column = divmod(first, values.size // array.shape[0])
            found.append(BadEntry(row, position, column, float(values[first])))
        return row_count(rows), min(found, key=lambda entry: entry.row, default=None)

    def merge(
        self, earlier: tuple[int, BadEntry | None], later: tuple[int, BadEntry | None]
    ) -> tuple[int, BadEntry | None]:
        (offset, entry), (count, other) = earlier, later
        if entry is None and other is not None:
            entry = BadEntry(other.row + offset, other.array, other.column, other.value)
        return offset + count, entry


def non_finite_error(entry: BadEntry, source: Source, array_name: str) -> InputError:
    place = f"row {entry.row}"
    if source.shapes[entry.array]:
        place += f", column {entry.column}"
        if entry.array == 0 and source.columns is not None:
            place += f" ({source.columns[entry.column]!r})"
    value = "NaN" if np.isnan(entry.value) else "infinity"
    return InputError(f"{array_name} has {value} at {place}, counting from 0; drop or fill it")
