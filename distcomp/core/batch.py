"""Some rows of a data set, with their weights."""

from copy import copy

import numpy as np

from distcomp.core.arrays import (
    Array,
    Indices,
    Rows,
    Vector,
    row_count,
    row_range,
    take_rows,
    to_host,
)


class Batch:
    """`arrays` agree in their first dimension. Without `weights`, all rows count alike."""

    __slots__ = ("arrays", "host_weights", "places", "shares", "size", "total", "weights")

    def __init__(
        self,
        arrays: Rows,
        weights: Array | None = None,
        places: Indices | range | None = None,
        host_weights: Vector | None = None,
    ) -> None:
        """A block of a pass has its rows' `places` in the source. `host_weights` is a copy of
        weights that are on a GPU.
        """
        self.arrays, self.weights, self.places = arrays, weights, places
        self.host_weights = weights if host_weights is None else host_weights
        # A level without rows is evaluated once, as if on one row.
        self.size = row_count(arrays) if arrays else 1
        self.total = float(self.size if self.host_weights is None else self.host_weights.sum())
        # Each row's part in a mean: one number for all of them where there are no weights.
        self.shares: Array = (1.0 if weights is None else weights) / (self.total or 1.0)

    def mean(self, values: Array) -> float:
        """The weighted mean of one number for each row."""
        return float(self.mean_in_place(values))

    def mean_in_place(self, values: Array) -> Array:
        """The same, left on the rows' device."""
        return values.mean() if self.weights is None else self.shares @ values

    def with_arrays(self, *arrays: Array) -> "Batch":
        """Other arrays for the same rows."""
        other = copy(self)
        other.arrays, other.places = arrays, None
        return other

    def on_host(self) -> "Batch":
        weights = None if self.weights is None else to_host(self.host_weights)
        return Batch(tuple(map(to_host, self.arrays)), weights)

    def part(self, start: int, stop: int) -> "Batch":
        weights = None if self.weights is None else self.weights[start:stop]
        return Batch(tuple([row_range(array, start, stop) for array in self.arrays]), weights)

    def without_zero_weights(self) -> "Batch":
        if self.weights is None or self.weights.all():
            return self
        return self.taken(np.flatnonzero(self.weights))

    def taken(self, indices: Indices) -> "Batch":
        weights = None if self.weights is None else take_rows(self.weights, indices)
        places = None if self.places is None else np.asarray(self.places)[indices]
        return Batch(tuple(take_rows(array, indices) for array in self.arrays), weights, places)


NO_ROWS = Batch(())


def blend(first: Array, first_weight: float, second: Array, second_weight: float) -> Array:
    """The weighted mean of two means. It starts from the heavier, which so keeps its digits."""
    if first_weight < second_weight:
        return blend(second, second_weight, first, first_weight)
    return first + second_weight / (first_weight + second_weight) * (second - first)
