"""What all kinds of shards have in common: columns to choose from, and rows read in pieces."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from distcomp.core.arrays import Indices, Rows

# Neighbouring rows, or sorted indices that may repeat.
Wanted: TypeAlias = range | Indices
# Columns have names in Parquet, and positions in .npy.
Column: TypeAlias = str | int


class Categories(NamedTuple):
    """The features that a column of text becomes, and the one that each stored value sets."""

    names: Sequence[str]
    places: Mapping[Any, int]


@dataclass(frozen=True)
class Layout:
    """The columns that make up each array of a source: the features, then one for each label."""

    features: tuple[Column, ...]
    labels: tuple[Column, ...]
    dtypes: tuple[np.dtype[Any], ...]
    # The length of each feature that is a list.
    lengths: Mapping[Column, int] = field(default_factory=dict)
    # The features that hold categories. None until a model has looked at the table.
    categories: Mapping[Column, Categories | None] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """One for each number in a row of features."""
        names: list[str] = []
        for column in self.features:
            if known := self.categories.get(column):
                names += (f"{column}={each}" for each in known.names)
            else:
                names += entry_names(column, self.lengths.get(column))
        return names


def entry_names(column: Column, length: int | None) -> list[str]:
    return [str(column)] if length is None else [f"{column}[{place}]" for place in range(length)]


@dataclass(frozen=True)
class Table(ABC):
    """One file, or one block of a data set."""

    # In messages.
    name: str
    n_rows: int
    # Whether several may be read at once.
    takes_threads = True
    # Whether its one piece is the user's own array, which needs no copy.
    lends_rows = False

    @property
    def cuts(self) -> Sequence[int]:
        """The rows from which it can be read without decoding those before."""
        return (0,)

    @property
    def mappable(self) -> bool:
        """Whether a pass can use the file's own bytes."""
        return False

    def excerpt(self, columns: list[Column], rows: int) -> Any:
        """An Arrow table of these columns as they are stored, in so many first rows."""
        import pyarrow as pa

        found = []
        for start, batch in self.batches(columns, rows, range(rows)):
            found.append(batch.slice(0, rows - start))
            if start + len(batch) >= rows:
                break
        return pa.Table.from_batches(found).select(list(map(str, columns)))

    @abstractmethod
    def batches(
        self, columns: list[Column], size: int, wanted: Wanted
    ) -> Iterator[tuple[int, Any]]:
        """Record batches that cover the wanted rows, each with the number of its first row."""

    @abstractmethod
    def pieces(self, layout: Layout, wanted: Wanted) -> Iterator[Rows]:
        """The wanted rows in order, in pieces of modest size and of any dtype."""


# Each column's dtype, with a shape for a list, `object` for text, or else the name of a type that
# cannot be used.
# Dates and an index have None: they only count towards positions.
Schema: TypeAlias = Mapping[Column, np.dtype[Any] | str | None]


def length_of(kind: np.dtype[Any] | str | None) -> int | None:
    """None unless the column holds lists."""
    return kind.shape[0] if isinstance(kind, np.dtype) and kind.shape else None


def place_of(row: int, tables: Sequence[Table], edges: Indices) -> str:
    number = int(np.searchsorted(edges, row, side="right")) - 1
    return f"row {row - edges[number]} (from 0) of {tables[number].name}"


def within(wanted: Wanted, start: int, stop: int) -> Wanted:
    """The wanted rows from `start` to `stop`, numbered from `start`."""
    if isinstance(wanted, range):
        return range(max(wanted.start, start) - start, min(wanted.stop, stop) - start)
    first, last = np.searchsorted(wanted, (start, stop))
    return wanted[first:last] - start


def shares(wanted: Wanted, edges: Sequence[int] | Indices) -> Iterator[tuple[int, Wanted]]:
    """Each stretch between `edges` that has wanted rows, and those rows numbered within it."""
    if not len(wanted):
        return
    first, last = np.searchsorted(edges, (wanted[0], wanted[-1]), side="right") - 1
    for stretch in range(first, last + 1):
        share = within(wanted, int(edges[stretch]), int(edges[stretch + 1]))
        if len(share):
            yield stretch, share
