"""Which rows a sample takes. With weights, a row's chance is in proportion to its weight."""

from typing import NamedTuple

import numpy as np

from distcomp.core.arrays import Indices, Matrix, Vector
from distcomp.runtime.engines.weight_table import POWERS, WeightLookup, capped_sum

# A row whose weight spans this many strata covers one of them whole, and so is sure to be drawn.
CERTAIN_STRATA = 2


class Sample(NamedTuple):
    """Distinct rows in order, with weights that make their means stand for those of all rows."""

    indices: Indices
    weights: Vector | None


def stratified(rng: np.random.Generator, count: int) -> Vector:
    """A random fraction from each of `count` equal strata: sorted data is covered evenly."""
    return (np.arange(count) + rng.random(count)) / count


def draw_sample(
    rng: np.random.Generator, population: int, count: int, weights: WeightLookup | None
) -> Sample:
    """Up to `count` rows. Heavy ones are taken once each, so that they cannot crowd out the rest.

    This is sampling in proportion to size with certainty units, as in surveys.
    """
    if weights is None:
        edges = (np.arange(count + 1) * (population / count)).astype(np.int64)
        edges[-1] = population
        return Sample(edges[:-1] + (rng.random(count) * np.diff(edges)).astype(np.int64), None)
    histogram = weights.histogram()
    cap = _certain_weight(histogram, count)
    drawn, own = weights.locate(stratified(rng, count), cap)
    indices, first, hits = np.unique(drawn, return_index=True, return_counts=True)
    stratum = capped_sum(histogram, cap) / count
    return Sample(indices, np.where(own[first] >= cap, own[first], hits * stratum))


def _certain_weight(histogram: Matrix, count: int) -> float:
    """The least power of two from which rows are certain, were no weight larger than it."""
    counts, sums = histogram
    above = counts.sum() - np.cumsum(counts)
    # A capped sum is what lies below the cap, and the cap for each row above it.
    with np.errstate(over="ignore"):
        certain = POWERS * (count / CERTAIN_STRATA - above) >= np.cumsum(sums)
    # A cap below every weight would give the same sample, but from subnormal numbers.
    return float(POWERS[max(np.argmax(certain), np.argmax(counts > 0) - 1)])
