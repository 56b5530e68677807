"""The exact covariance of the assets and a benchmark, from which tracking errors follow."""

from dataclasses import dataclass

import numpy as np

from distcomp.core.arrays import EPSILON, Matrix, Vector, is_sparse, namespace, to_host
from distcomp.core.batch import Batch
from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.core.tasks import MeanTask, Reducer
from distcomp.problems.regions.mandate import Mandate

# Blocks of this size are centred and multiplied while they are in cache.
BLOCK_BYTES = 4 << 20


@dataclass(frozen=True)
class SecondMoments(MeanTask):
    """Around `centre`, of the rows with the benchmark's return as their last entry."""

    centre: Vector
    weights: Vector | None
    returns: Vector | None

    block_bytes = BLOCK_BYTES

    def means(self, batch: Batch) -> tuple[Vector, Matrix]:
        rows, xp = batch.arrays[0], namespace(batch.arrays[0])
        rows = (rows.toarray() if is_sparse(rows) else rows) - xp.asarray(self.centre)
        if self.weights is not None:
            benchmark = rows @ xp.asarray(self.weights)
        elif self.returns is not None:
            benchmark = xp.asarray(self.returns[np.asarray(batch.places)])
        else:
            benchmark = batch.arrays[1]
        roots = xp.sqrt(batch.shares * xp.ones(batch.size))
        both = xp.column_stack([rows, benchmark]) * roots[:, None]
        return to_host(roots @ both), to_host(both.T @ both)


def tracking_root(
    reader: Reducer, source: Source, mean: Vector, mandate: Mandate
) -> tuple[Matrix, Vector]:
    """`F` and `f` for which the norm of `F x - f` is the tracking error."""
    task = SecondMoments(mean, mandate.benchmark_weights, mandate.benchmark_returns)
    offset, second = reader.reduce(source, task).arrays
    if not np.isfinite(second).all():
        raise InputError("the benchmark's returns must be finite numbers")
    root = triangular_root(second - np.outer(offset, offset))
    return root[:, :-1], root[:, -1]


def triangular_root(matrix: Matrix) -> Matrix:
    """`F` with `F'F` the semidefinite matrix, as many rows as its rank, and half its entries 0."""
    from scipy.linalg import lapack

    lengths = np.sqrt(np.maximum(matrix.diagonal(), 0.0))
    scaled = matrix / np.where(np.outer(lengths, lengths) > 0, np.outer(lengths, lengths), np.inf)
    factor, order, rank, _ = lapack.dpstrf(scaled, tol=len(matrix) * EPSILON)
    root: Matrix = np.triu(factor)[:rank, np.argsort(order)] * lengths
    return root
