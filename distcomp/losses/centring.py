"""Columns far from zero, such as years, are nearly the intercept's. A presolve centres them.

Checkpoints hold centred variables, so the centres that given rows get must not change.
"""

from dataclasses import dataclass

import numpy as np

from distcomp.core.arrays import Array, Vector, is_sparse, namespace
from distcomp.core.source import Source
from distcomp.core.tasks import TYPICAL_ROWS, Reader

# A mean of this many standard deviations makes a column worth centring.
FAR = 5.0


@dataclass(frozen=True)
class Centring:
    """With `centres` taken from the columns, the last entry of `x` is the score at those values."""

    centres: Vector | None = None

    def unscale(self, x: Vector) -> Vector:
        """The `x` that gives the same scores on the columns as they are."""
        return x if self.centres is None else np.append(x[:-1], x[-1] - self.centres @ x[:-1])

    def scale(self, x: Vector) -> Vector:
        return x if self.centres is None else Centring(-self.centres).unscale(x)

    def of_sums(self, sums: Array) -> Array:
        """Sums of multiples of the centred rows, from those of the rows as they are."""
        if self.centres is None:
            return sums
        return sums - sums[..., -1:] * np.append(self.centres, 0.0)

    def of_features(self, features: Array) -> Array:
        if self.centres is None:
            return features
        xp, count = namespace(features), features.shape[0]
        if not is_sparse(features):
            return features - xp.asarray(self.centres)
        columns = np.flatnonzero(self.centres).astype(np.int32)
        ends = np.arange(count + 1, dtype=np.int32) * len(columns)
        parts = np.tile(self.centres[columns], count), np.tile(columns, count), ends
        return features - type(features)(tuple(map(xp.asarray, parts)), features.shape)


def find_centring(reader: Reader, source: Source) -> Centring:
    features = reader.typical_rows(source, TYPICAL_ROWS)[0]
    count, columns = features.shape[0], np.arange(features.shape[1])
    if is_sparse(features):
        columns = np.flatnonzero(np.bincount(features.indices) > count // 2)
        features = features[:, columns].toarray()
    means, spreads = features.mean(axis=0, dtype=float), features.std(axis=0, dtype=float)
    # A constant column would be left with nothing but rounding error.
    far = (np.abs(means) > FAR * spreads) & (features != features[0]).any(axis=0)
    centres = np.zeros(source.shapes[0][0])
    centres[columns[far]] = means[far]
    return Centring(centres if far.any() else None)
