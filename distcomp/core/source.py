"""What a source of rows, and its rows' weights, must offer."""

from abc import ABC, abstractmethod
from copy import copy
from typing import ClassVar, Self

from distcomp.core.arrays import Indices, Rows, Vector


class RowWeights(ABC):
    """A weight for each row of a source. Like the source, it is a description."""

    # Whether a formula gives them, so that their last bits depend on the processor.
    is_computed: ClassVar[bool] = False

    @abstractmethod
    def part(self, start: int, stop: int) -> "RowWeights": ...

    @abstractmethod
    def values(self) -> Vector:
        """Finite and not negative. Called where the rows are loaded."""


class Source(ABC):
    """Numbered rows. A source is a description: engines decide where it is loaded."""

    n_rows: int
    # The shape of one row of each array.
    shapes: tuple[tuple[int, ...], ...]
    row_bytes: float
    # The stored numbers in a row of the first array, on average, where that is sparse.
    nonzeros: float | None = None
    # Names of the first array's columns, where it has any.
    columns: tuple[str, ...] | None = None
    # Names of the arrays after the targets, which hold groups.
    group_columns: tuple[str, ...] = ()
    # False where the rows are only a sample of a distribution.
    exact: bool = True
    # None where all rows count alike. Engines split and load these beside the rows.
    weights: RowWeights | None = None
    # What `load` found that the user should be told. Each names its kind before a colon.
    warnings: tuple[str, ...] = ()

    @abstractmethod
    def part(self, start: int, stop: int) -> "Source":
        """These rows alone, numbered from 0: what is sent to one worker."""

    def load(self) -> "Source":
        """The same rows, made ready for many passes. Called where the passes will run."""
        return self

    @abstractmethod
    def read(self, start: int, stop: int) -> Rows: ...

    @abstractmethod
    def take(self, indices: Indices) -> Rows:
        """The given rows in the given order; an index may repeat."""

    def weighted(self, weights: RowWeights | None) -> Self:
        source = copy(self)
        source.weights = weights
        return source
