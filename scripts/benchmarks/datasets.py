"""The generated data of the speed benchmark."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, sparse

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


def many_classes(rows: int, columns: int, count: int) -> tuple[Array, NDArray[np.int64]]:
    """Labels from a softmax model, whose scores are as spread as those of two classes."""
    rng = np.random.default_rng(0)
    table = features(rows, columns, rng)
    scores = table @ rng.normal(size=(columns, count))
    return table, (2 * scores / scores.std() + rng.gumbel(size=scores.shape)).argmax(axis=1)


def sparse_classes(
    rows: int, columns: int, entries: int = 30, together: int = 1
) -> tuple[sparse.csr_array, Array]:
    """Each row counts `entries` draws of a column, the k-th having a chance of 1/k.

    Columns are correlated in runs of `together`: a draw is a run, of which four in five appear.
    """
    rng = np.random.default_rng(0)
    chances = np.cumsum(1 / np.arange(1, columns // together + 1))
    runs = np.searchsorted(chances, chances[-1] * rng.random(rows * entries // together))
    drawn = (together * runs[:, None] + np.arange(together)).astype(np.int32).ravel()
    present = np.ones(len(drawn)) if together == 1 else 1.0 * (rng.random(len(drawn)) < 0.8)
    ends = np.arange(0, len(drawn) + 1, entries, dtype=np.int32)
    table = sparse.csr_array((present, drawn, ends), (rows, columns))
    table.eliminate_zeros()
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


def decaying_classes(rows: int, columns: int) -> tuple[Array, Array]:
    """Columns of unit variance, whose covariance has eigenvalues that fall as k^-1.6."""
    rng = np.random.default_rng(0)
    spectrum = np.arange(1.0, columns + 1) ** -1.6
    lengths, signs = np.sqrt(spectrum / spectrum.mean()), rng.choice([-1.0, 1.0], columns)
    table = np.empty((rows, columns))
    for block in np.array_split(table, 1 + rows // 2000):
        # Two cosine transforms with signs between mix as well as a random rotation, far sooner.
        mixed = fft.dct(rng.standard_normal(block.shape, np.float32) * lengths, norm="ortho")
        block[:] = fft.dct(mixed * signs, norm="ortho")
    return table, labels(table @ rng.normal(size=columns), rng)


def pairwise_products(table: sparse.csr_array) -> sparse.csr_array:
    """Each column, and the product of each two."""
    first, second = np.triu_indices(table.shape[1])
    by_column = table.tocsc()
    return sparse.csr_array(by_column[:, first].multiply(by_column[:, second]))


def random_features(table: Array, columns: int) -> Array:
    """Rahimi and Recht's Fourier features of a Gaussian kernel, on the standardised columns."""
    rng = np.random.default_rng(0)
    scaled = (table - table.mean(axis=0)) / table.std(axis=0) / np.sqrt(table.shape[1])
    phases = rng.uniform(0, 2 * np.pi, columns)
    return np.cos(scaled @ rng.normal(size=(table.shape[1], columns)) + phases) * np.sqrt(
        2 / columns
    )
