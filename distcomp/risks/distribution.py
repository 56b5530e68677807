"""Exact figures of the losses' distribution, wherever the rows are. No loss leaves its worker."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distcomp.core.arrays import LONG_ROUNDING, Matrix, Vector
from distcomp.core.batch import Batch
from distcomp.core.tasks import Partial, Task

BINS = 4096
# The relative error of a sum of many equal weights.
SUMMING = 1e-10
# A picture has so many bins, over twice the range between these quantiles.
OUTLINE_BINS, OUTLINE_TAIL = 80, 0.005
# A sample's quantile is taken to be within this many standard errors of the true one.
STANDARD_ERRORS = 4.0


class Bins(NamedTuple):
    """Of the losses in each bin. The first and the last bin take those outside the range."""

    weights: Vector
    sums: Vector
    least: Vector
    greatest: Vector


@dataclass(frozen=True)
class Histogram(Task[Matrix]):
    low: float
    high: float
    bins: int = BINS

    def compute(self, batch: Batch) -> Matrix:
        losses, size = batch.arrays[0], self.bins + 2
        scaled = (np.clip(losses, self.low, self.high) - self.low) / (self.high - self.low or 1.0)
        bins = np.minimum((scaled * self.bins).astype(np.int64), self.bins - 1)
        bins = np.where(losses > self.high, size - 1, (bins + 1) * (losses >= self.low))
        least, greatest = np.full(size, np.inf), np.full(size, -np.inf)
        np.minimum.at(least, bins, losses)
        np.maximum.at(greatest, bins, losses)
        weighted = losses if batch.weights is None else batch.weights * losses
        sums = (np.bincount(bins, each, size) for each in (batch.weights, weighted))
        return np.stack([*sums, least, greatest])

    def merge(self, earlier: Matrix, later: Matrix) -> Matrix:
        ends = np.minimum(earlier[2], later[2]), np.maximum(earlier[3], later[3])
        return np.vstack([earlier[:2] + later[:2], *ends])


@dataclass(frozen=True)
class Tilted:
    """Sums over the losses' `excess`, which is what they have above the largest, over `z`."""

    weight: float
    largest: float
    # Of `exp(excess)` times the excess's zeroth, first and second power.
    sums: Vector

    def around(self, largest: float, z: float) -> Vector:
        shift, (zeroth, first, second) = (self.largest - largest) / z, self.sums
        if not (factor := math.exp(shift)):
            return 0 * self.sums
        moved = zeroth, first + shift * zeroth, second + shift * (2 * first + shift * zeroth)
        return np.multiply(factor, moved, dtype=np.float64)


@dataclass(frozen=True)
class Tilt(Task[Tilted]):
    z: float

    def compute(self, batch: Batch) -> Tilted:
        largest = float(batch.arrays[0].max())
        excess = (batch.arrays[0] - largest) / self.z
        terms = np.exp(excess) if batch.weights is None else batch.weights * np.exp(excess)
        sums = terms.sum(), terms @ excess, (terms * excess) @ excess
        return Tilted(batch.total, largest, np.array(sums))

    def merge(self, earlier: Tilted, later: Tilted) -> Tilted:
        top = max(earlier.largest, later.largest)
        sums = earlier.around(top, self.z) + later.around(top, self.z)
        return Tilted(earlier.weight + later.weight, top, sums)


class Distribution(ABC):
    @abstractmethod
    def reduce(self, task: Task[Partial]) -> Partial:
        """The task gets batches of one array, the losses, on the host."""

    @abstractmethod
    def sample(self) -> Vector:
        """Some of the losses, to guess from."""

    def histogram(self, low: float, high: float, bins: int = BINS) -> Bins:
        return Bins(*self.reduce(Histogram(low, high, bins)))

    def outline(self) -> tuple[Vector, Vector]:
        """The edges of a histogram of the bulk and the near tails, and each bin's probability.

        The first and the last bin hold all that lies further out.
        """
        low, high = np.quantile(self.sample(), [OUTLINE_TAIL, 1 - OUTLINE_TAIL])
        margin = (high - low) / 2 or abs(high) or 1.0
        weights = self.histogram(low - margin, high + margin, OUTLINE_BINS).weights
        weights[[1, -2]] += weights[[0, -1]]
        return np.linspace(low - margin, high + margin, OUTLINE_BINS + 1), weights[1:-1] / weights[
            1:-1
        ].sum()

    def mean(self) -> float:
        bins = self.histogram(0.0, 0.0, 1)
        return float(bins.sums.sum() / bins.weights.sum())

    def largest(self) -> float:
        return float(self.histogram(0.0, 0.0, 1).greatest.max())

    def mean_excess(self, threshold: float) -> float:
        bins = self.histogram(threshold, threshold, 1)
        return float(max(bins.sums[-1] - threshold * bins.weights[-1], 0.0) / bins.weights.sum())

    def tail(self, confidence: float) -> tuple[float, float]:
        """The VaR, which is the least loss that at most `1 - confidence` of them exceed, and the
        CVaR. Each pass splits the one bin in which the tail ends.
        """
        sample = self.sample()
        doubt = STANDARD_ERRORS * math.sqrt(confidence * (1 - confidence) / len(sample))
        low, high = np.quantile(sample, np.clip([confidence - doubt, confidence + doubt], 0, 1))
        while True:
            bins = self.histogram(low, high)
            total, from_the_top = bins.weights.sum(), np.cumsum(bins.weights[::-1])[::-1]
            # Where the tail is a whole number of rows, rounding must not decide which is next.
            beyond = from_the_top > ((1 - confidence) * (1 + SUMMING) + LONG_ROUNDING) * total
            last = max(np.flatnonzero(beyond), default=np.argmax(bins.weights > 0))
            ends = bins.least[last], bins.greatest[last]
            if not ends[0] < ends[1] or ends == (low, high):
                excess = bins.sums[last + 1 :] - ends[1] * bins.weights[last + 1 :]
                return float(ends[1]), float(ends[1] + excess.sum() / total / (1 - confidence))
            low, high = ends


@dataclass(frozen=True)
class InMemory(Distribution):
    losses: Vector
    weights: Vector | None = None

    def reduce(self, task: Task[Partial]) -> Partial:
        return task.compute(Batch((self.losses,), self.weights))

    def sample(self) -> Vector:
        return self.losses
