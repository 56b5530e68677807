"""What all kinds of shards have in common: columns to choose from, and rows read in pieces."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from distcomp.core.arrays import Indices, Rows
from distcomp.core.errors import InputError

# Neighbouring rows, or sorted indices that may repeat.
Wanted: TypeAlias = range | Indices
# Columns have names in Parquet, and positions in .npy.
Column: TypeAlias = str | int


@dataclass(frozen=True)
class Layout:
    """The columns that make up each array of a source: the features, then one for each label."""

    features: tuple[Column, ...]
    labels: tuple[Column, ...]
    dtypes: tuple[np.dtype[Any], ...]
    # The column of the rows' weights, which is none of the arrays.
    weights: Column | None = None
    # The length of each feature that is a list.
    lengths: Mapping[Column, int] = field(default_factory=dict)
    # The features that are stored as integers.
    integers: frozenset[Column] = frozenset()
    # The number of columns, used or not.
    in_file: int = 0

    @property
    def names(self) -> list[str]:
        """One for each number in a row of features."""
        return [
            f"{column}[{place}]" if column in self.lengths else str(column)
            for column in self.features
            for place in range(self.lengths.get(column, 1))
        ]


@dataclass(frozen=True)
class Table(ABC):
    """One file, or one block of a data set."""

    # In messages.
    name: str
    n_rows: int

    @property
    def cuts(self) -> Sequence[int]:
        """The rows from which it can be read without decoding those before."""
        return (0,)

    @property
    def mappable(self) -> bool:
        """Whether a pass can use the file's own bytes."""
        return False

    def column(self, name: Column) -> Any:
        """All of it as it is stored, in a form that Arrow takes."""
        raise InputError(f"{self.name} has no named columns to keep")

    @abstractmethod
    def pieces(self, layout: Layout, wanted: Wanted) -> Iterator[Rows]:
        """The wanted rows in order, in pieces of modest size and of any dtype."""


# Each column's dtype, with a shape for a list, `object` for text, or else the name of a type that
# cannot be used.
# Dates and an index have None: they only count towards positions.
Schema: TypeAlias = Mapping[Column, np.dtype[Any] | str | None]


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
