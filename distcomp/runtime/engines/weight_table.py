"""Find rows by their place in the running sum of the weights, which is how they are sampled."""

from typing import Protocol

import numpy as np

from distcomp.core.arrays import Indices, Matrix, Vector

# A positive float64 lies below one of these powers of two, or overflows when summed.
EXPONENTS = np.arange(-1073, 1024)
POWERS = np.ldexp(1.0, EXPONENTS)


class WeightLookup(Protocol):
    def histogram(self) -> Matrix:
        """For each of `EXPONENTS`, the number and the sum of the weights just below that power."""

    def locate(self, fractions: Vector, cap: float) -> tuple[Indices, Vector]:
        """The rows, with their weights, at fractions of the running sum of `min(weight, cap)`."""


class WeightTable:
    """The `WeightLookup` for weights in this process."""

    def __init__(self, values: Vector) -> None:
        self.values = values
        self._running: tuple[float, Vector] | None = None
        self._histogram: Matrix | None = None

    def histogram(self) -> Matrix:
        if self._histogram is None:
            positive = self.values[self.values > 0]
            bins = np.frexp(positive)[1] - EXPONENTS[0]
            counted = [np.bincount(bins, each, len(EXPONENTS)) for each in (None, positive)]
            self._histogram = np.stack(counted, dtype=np.float64)
        return self._histogram

    def locate(self, fractions: Vector, cap: float) -> tuple[Indices, Vector]:
        if self._running is None or self._running[0] != cap:
            self._running = cap, np.cumsum(np.minimum(self.values, cap))
        running = self._running[1]
        places = np.clip(fractions * running[-1], 0.0, np.nextafter(running[-1], 0.0))
        indices = np.searchsorted(running, places, side="right")
        return indices, self.values[indices]


def capped_sum(histogram: Matrix, cap: float) -> float:
    """The sum of `min(weight, cap)`, for a cap that is infinite or a power of two."""
    below = cap >= POWERS
    capped = histogram[0, ~below].sum()
    return float(histogram[1, below].sum() + (cap * capped if capped else 0.0))
