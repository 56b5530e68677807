"""Columns far from zero, such as years, are nearly the intercept's. A solve centres them."""

from dataclasses import replace

import numpy as np

from distcomp.arrays import Vector, is_sparse
from distcomp.data.source import Source
from distcomp.kernels.linear import LinearLoss
from distcomp.problem import Problem
from distcomp.tasks import Reader

SAMPLE_ROWS = 64
# A mean of this many standard deviations makes a column worth centring.
FAR = 5.0


def centred_loss(reader: Reader, source: Source, loss: LinearLoss) -> LinearLoss:
    """The intercept is not penalised, so it can make up for any shift of the columns."""
    if not loss.intercept:
        return loss
    count = min(SAMPLE_ROWS, source.n_rows)
    features = reader.gather(source, np.arange(count) * source.n_rows // count)[0]
    columns = np.arange(features.shape[1])
    if is_sparse(features):
        columns = np.flatnonzero(np.bincount(features.indices) > count // 2)
        features = features[:, columns].toarray()
    means, spreads = features.mean(axis=0, dtype=float), features.std(axis=0, dtype=float)
    # A constant column would be left with nothing but rounding error.
    far = (np.abs(means) > FAR * spreads) & (features != features[0]).any(axis=0)
    centres = np.zeros(source.shapes[0][0])
    centres[columns[far]] = means[far]
    return replace(loss, centres=centres) if far.any() else loss


class LinearModel(Problem):
    loss: LinearLoss

    def shown(self, x: Vector) -> Vector:
        return self.loss.uncentred(x)

    def taken(self, x: Vector) -> Vector:
        centres = self.loss.centres
        return x if centres is None else replace(self.loss, centres=-centres).uncentred(x)
