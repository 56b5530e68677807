"""The Hessian of an objective of a linear loss: a Gram matrix with a factor for each row."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas

from distcomp.core.arrays import (
    Array,
    Indices,
    Matrix,
    Vector,
    is_sparse,
    namespace,
    on_host_together,
)
from distcomp.core.batch import Batch
from distcomp.core.tasks import MeanTask
from distcomp.losses.linear import LinearLoss, as_double

# Blocks of this size stay in cache. They are larger where merging their results would cost more:
# at least twice a full matrix's size, or 32 times a diagonal's.
CACHED_BYTES, BYTES_PER_ENTRY, BYTES_PER_COLUMN = 1 << 20, 16, 256
# The columns of a sparse product found at a time, so that none is large.
PRODUCT_COLUMNS = 512


class RowTerms(NamedTuple):
    """Each row's target, loss, the loss's two derivatives, and a bound on the second."""

    targets: Array
    losses: Array
    slopes: Array
    curvatures: Array
    curvature_bounds: Array


@dataclass(frozen=True)
class GramTask(MeanTask):
    """The means of a Hessian's terms: a weighted Gram matrix, its size, and any further sums.

    Without `full`, the matrix is its diagonal.
    """

    linear: LinearLoss
    x: Vector
    full: bool

    @property
    def block_bytes(self) -> int:  # type: ignore[override]
        size = self.x.size
        return max(
            CACHED_BYTES, BYTES_PER_ENTRY * size**2 if self.full else BYTES_PER_COLUMN * size
        )

    @abstractmethod
    def factors(
        self, batch: Batch, terms: RowTerms
    ) -> tuple[Array, Array, list[Array], list[Array]]:
        """Each row's factor and a positive bound on it. Then what else is wanted from these rows:
        multiples of them, and numbers, to take means of.
        """

    def _terms(self, batch: Batch) -> tuple[Array, tuple[Array, Array, list[Array], list[Array]]]:
        # Squares are where a large mean costs digits, so the rows themselves are centred.
        features = self.linear.centring.of_features(as_double(batch.arrays[0]))
        linear = self.linear.without_centres()
        scores, targets, loss = linear.scores(features, self.x), linear.targets(batch), linear.loss
        curvatures = loss.curvature(scores, targets), loss.curvature_bound(scores, targets)
        terms = RowTerms(targets, *loss.row_function(scores, targets), *curvatures)
        return features, self.factors(batch, terms)

    def root(self, batch: Batch, dtype: Any) -> Array:
        """Rows `F` for which `F'F` is the Gram matrix without its negative factors, on the host."""
        batch = batch.on_host()
        features, (factors, *_) = self._terms(batch)
        multiples = np.sqrt(np.maximum(factors, 0.0) * batch.shares)
        return self.linear.scaled_rows(features, multiples, dtype)

    def products(self, batch: Batch, directions: Matrix) -> Matrix:
        """`F'F` times each row of `directions`."""
        root = self.root(batch, np.float64)
        products: Matrix = (root.T @ (root @ directions.T)).T
        return products

    def blend_into(self, matrix: Matrix, batch: Batch, share: float, coupled: Indices) -> None:
        """Give `F'F` this share of the upper triangle of a column-major matrix.

        For sparse rows, the matrix has the `coupled` variables only.
        """
        if not is_sparse(batch.arrays[0]):
            syrk = blas.get_blas_funcs("syrk", [matrix])
            syrk(share, self.root(batch, matrix.dtype).T, 1 - share, matrix, overwrite_c=True)
            return
        # A sparse product adds term after term, which float32 is too coarse for.
        rows = self.root(batch, np.float64)[:, coupled]
        by_column = rows.T.tocsr()
        for start in range(0, len(matrix), PRODUCT_COLUMNS):
            stop = start + PRODUCT_COLUMNS
            part = matrix[:stop, start:stop]
            part *= 1 - share
            part += share * (by_column[start:stop] @ rows[:, :stop]).toarray().T

    def means(self, batch: Batch) -> tuple[Any, ...]:
        features, (factors, bounds, multiples, numbers) = self._terms(batch)
        linear, xp, loss = self.linear.without_centres(), namespace(features), self.linear.loss
        if not self.full:
            return tuple(linear.squares(features, xp.stack([factors, bounds]) * batch.shares))
        if xp is not np and not is_sparse(features):
            return self._in_one_product(batch, features, factors, bounds, multiples, numbers)
        matrix = linear.gram(features, factors * batch.shares)
        # A linear loss's factors are their own bounds.
        sizes = (
            matrix.diagonal() if loss.is_linear else linear.squares(features, bounds * batch.shares)
        )
        if not multiples:
            return matrix, sizes
        vectors = linear.combine(features, xp.stack(multiples) * batch.shares)
        return matrix, sizes, vectors, np.array(list(map(batch.mean, numbers)))

    def _in_one_product(
        self,
        batch: Batch,
        rows: Array,
        factors: Array,
        bounds: Array,
        multiples: list[Array],
        numbers: list[Array],
    ) -> tuple[Any, ...]:
        """On a GPU, waiting for a result costs more than the half of a product that is spared."""
        xp, size, shares = namespace(rows), self.x.size, batch.shares
        if self.linear.intercept:
            rows = xp.concatenate([rows, xp.full((batch.size, 1), 1.0)], axis=1)
        others = [(each * shares)[:, None] for each in multiples]
        scaled = xp.concatenate([rows * (factors * shares)[:, None], *others], axis=1)
        sizes = (rows * rows * (bounds * shares)[:, None]).sum(axis=0)
        means = [(each * shares).sum() for each in numbers]
        product, sizes, *means = on_host_together(scaled.T @ rows, sizes, *means)
        matrix = (product[:size] + product[:size].T) / 2
        found = matrix, matrix.diagonal() if self.linear.loss.is_linear else sizes
        return (*found, product[size:], np.array(means)) if multiples else found


@dataclass(frozen=True)
class GramProducts(MeanTask):
    """`F'F` times each row of `directions`, for the rows `F` of `GramTask.root`."""

    gram: GramTask
    directions: Matrix

    def means(self, batch: Batch) -> tuple[Matrix]:
        return (self.gram.products(batch, self.directions),)
