"""The generated data of the speed benchmark."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

import distcomp as dc

Array = NDArray[np.float64]


def returns(rows: int, assets: int = 100) -> Array:
    """Five factors and noise, all heavy-tailed."""
    return dc.data.factor_returns(rows, assets).read(0, rows)[0]


def features(rows: int, columns: int, rng: np.random.Generator) -> Array:
    """Rotated, so that scaling the columns does not help; the covariance's condition is 10,000."""
    rotation = np.linalg.qr(rng.normal(size=(columns, columns)))[0]
    mixing = np.geomspace(1, 0.01, columns)[:, None] * rotation
    table = np.empty((rows, columns))
    for block in np.array_split(table, 1 + rows // 50_000):
        block[:] = rng.normal(size=block.shape) @ mixing
    return table


def labels(scores: Array, rng: np.random.Generator) -> Array:
    """-1 and 1 from a logistic model that is right about four times in five."""
    scores = 2 * (scores - scores.mean()) / scores.std()
    return np.where(scores > rng.logistic(size=len(scores)), 1.0, -1.0)


def classes(rows: int, columns: int = 100) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    table = features(rows, columns, rng)
    return table, labels(table @ rng.normal(size=columns), rng)


def sparse_classes(rows: int, columns: int, entries: int = 30) -> tuple[sparse.csr_array, Array]:
    """Each row counts `entries` draws of a column, the k-th having a chance of 1/k."""
    rng = np.random.default_rng(0)
    chances = np.cumsum(1 / np.arange(1, columns + 1))
    drawn = np.searchsorted(chances, chances[-1] * rng.random(rows * entries)).astype(np.int32)
    ends = np.arange(0, len(drawn) + 1, entries, dtype=np.int32)
    table = sparse.csr_array((np.ones(len(drawn)), drawn, ends), (rows, columns))
    table.sum_duplicates()
    return table, labels(table @ rng.normal(size=columns), rng)


def transitions(rows: int, columns: int = 100) -> tuple[Array, Array, Array]:
    rng = np.random.default_rng(0)
    now, following = features(rows, columns, rng), features(rows, columns, rng)
    following *= 0.6
    for block, source in zip(
        *(np.array_split(each, 100) for each in (following, now)), strict=True
    ):
        block += 0.8 * source
    return now, following, now @ rng.normal(size=columns) + rng.normal(size=rows)
