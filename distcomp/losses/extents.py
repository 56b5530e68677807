"""The ranges that a pass meets. Proofs need them, to bound rounding errors and the intercept."""

from dataclasses import dataclass

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.batch import blend


@dataclass(frozen=True)
class Targets:
    """Classes count as -1 and 1."""

    least: float
    greatest: float
    mean: float


@dataclass(frozen=True)
class DataRanges:
    weight: float
    # The largest size in each column.
    column_sizes: Vector
    targets: Targets

    def merged(self, other: "DataRanges") -> "DataRanges":
        mine, theirs = self.targets, other.targets
        targets = Targets(
            min(mine.least, theirs.least),
            max(mine.greatest, theirs.greatest),
            blend(mine.mean, self.weight, theirs.mean, other.weight),
        )
        sizes = np.maximum(self.column_sizes, other.column_sizes)
        return DataRanges(self.weight + other.weight, sizes, targets)


@dataclass(frozen=True)
class Extents:
    least_score: float
    greatest_score: float
    # The largest size of a loss's derivative in its score.
    steepest: float
    # Only a solve's first pass finds these, as they do not depend on x.
    data: DataRanges | None

    def merged(self, other: "Extents") -> "Extents":
        return Extents(
            min(self.least_score, other.least_score),
            max(self.greatest_score, other.greatest_score),
            max(self.steepest, other.steepest),
            self.data and other.data and self.data.merged(other.data),
        )
