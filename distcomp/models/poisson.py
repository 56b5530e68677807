"""The stochastic Poisson linear inverse problem, (4) of Liu and Davanloo Tajbakhsh."""

from typing import Any

import numpy as np

from distcomp import checks, geometry, regularizers
from distcomp.arrays import Array, Matrix, Rows, Vector, entries, is_sparse, to_host
from distcomp.data.source import Source
from distcomp.errors import InputError
from distcomp.models import inputs
from distcomp.models.affine import AffineLevel, AffineProblem
from distcomp.problem import Curvature, Problem, Snapshot
from distcomp.tasks import Reader

# The mean matrix is dense.
MAX_ENTRIES = 25_000_000


class Intensity(AffineLevel):
    """A row is one matrix; sparse ones are flattened."""

    name = "mean intensity"

    def __init__(self, source: Source, shape: tuple[int, ...]) -> None:
        self.source, self.shape = source, shape

    def value(self, x: Vector, u: Vector, rows: Rows) -> Vector:
        return self.coefficients(rows)[1] @ x

    def coefficients(self, rows: Rows) -> tuple[Vector, Matrix]:
        matrices = rows[0]
        if is_sparse(matrices):
            total = matrices.astype(np.float64, copy=False).sum(axis=0)
        else:
            total = matrices.sum(axis=0, dtype=np.float64)
        return np.zeros(self.shape[0]), to_host(total).reshape(self.shape) / matrices.shape[0]


class Divergence(geometry.RelativelySmooth):
    name = "KL divergence"

    def __init__(self, counts: Vector) -> None:
        self.counts, self.seen = counts, counts > 0
        self.kernel = geometry.burg(float(counts.max()))

    def value(self, x: Vector, u: Vector, rows: Rows) -> Vector:
        counts, rates = self.counts[self.seen], u[self.seen]
        if not (rates > 0).all():
            return np.array([np.inf])
        # In this form a near fit keeps its digits.
        excess = (rates - counts) / counts
        logarithm = np.where(
            excess > -0.5, np.log1p(np.maximum(excess, -0.5)), np.log(rates / counts)
        )
        return np.array([counts @ (excess - logarithm) + u[~self.seen].sum()])

    def jacobian(self, x: Vector, u: Vector, rows: Rows) -> Matrix:
        slopes = 1 - self.counts / np.where(self.seen, u, 1.0)
        return np.concatenate([np.zeros(x.size), slopes])[None]


class PoissonInverse(AffineProblem):
    array_names = ("matrices",)

    def __init__(self, source: Source, shape: tuple[int, ...], counts: Vector) -> None:
        self.counts = counts
        levels = [Intensity(source, shape), Divergence(counts)]
        super().__init__(levels, shape[1], regularizers.box(0.0), x0=np.ones(shape[1]))

    def prepare(self, reader: Reader) -> AffineProblem:
        prepared = super().prepare(reader)
        assert prepared.coefficients is not None
        matrix = prepared.coefficients[1]
        if (matrix < 0).any():
            row, column = np.argwhere(matrix < 0)[0]
            raise InputError(f"the mean of matrices is negative at row {row}, column {column}")
        unexplained = (self.counts > 0) & ~matrix.any(axis=1)
        if unexplained.any():
            raise InputError(
                f"count {np.argmax(unexplained)} is positive, but that row of every matrix is "
                "zero, so the divergence is infinite for every x"
            )
        if np.isfinite(matrix).all():
            # The best multiple of ones.
            prepared.x0 = self.x0 * (self.counts.sum() / matrix.sum())
        return prepared

    def safe_share(self, at: Snapshot, step: Vector) -> float:
        """A rate that has all but vanished would come back only by doubling, a step at a time."""
        rates, matrix = at.inner()
        seen = self.counts > 0
        return 0.99 / max(0.99, float(np.max(-(matrix @ step)[seen] / rates[seen])))

    def curvature(
        self, reader: Reader, at: Snapshot, weights: Vector | None, sample: int | None, full: bool
    ) -> Curvature:
        u, matrix = at.inner()
        scaled = matrix * (np.sqrt(self.counts) / np.where(self.counts > 0, u, 1.0))[:, None]
        diagonal = np.sum(scaled**2, axis=0)
        return Curvature(scaled.T @ scaled if full else diagonal, diagonal)


@checks.keywords
def poisson_inverse(matrices: Any, counts: Any) -> Problem:
    """The `x >= 0` with the least KL divergence of `mean(matrices) @ x` from the mean counts.

    `matrices` is one matrix, a stack or list of them, dense or sparse, or a source whose rows are
    matrices. `counts` has an entry for each row of a matrix, or is a stack of such vectors.
    """
    source, shape = _matrices(matrices)
    observed = inputs.numeric(counts, "counts")
    if observed.shape == (shape[0], 1):
        observed = observed[:, 0]
    if observed.ndim > 2 or observed.shape[-1] != shape[0]:
        raise InputError(
            f"each matrix has {shape[0]} rows, so counts must have shape ({shape[0]},) or "
            f"(samples, {shape[0]}), not {observed.shape}"
        )
    if not (np.isfinite(entries(observed)) & (entries(observed) >= 0)).all():
        raise InputError(
            "counts must be finite and not negative, but hold NaN, infinity or a negative number"
        )
    mean = observed.reshape(-1, shape[0]).astype(np.float64).mean(axis=0)
    if not mean.any():
        raise InputError("every count is zero, so the answer is x = 0")
    return PoissonInverse(source, shape, mean)


def _matrices(matrices: Any) -> tuple[Source, tuple[int, ...]]:
    if isinstance(matrices, Source):
        if [len(shape) for shape in matrices.shapes] != [2]:
            raise InputError("a source of matrices must give one array whose rows are matrices")
        return matrices, matrices.shapes[0]
    listed = matrices if isinstance(matrices, list | tuple) else [matrices]
    if any(map(is_sparse, listed)):
        stack, shape = _flattened(listed)
    else:
        stack = inputs.numeric(matrices, "matrices")
        stack = stack[None] if stack.ndim == 2 else stack
        shape = stack.shape[1:]
    if len(shape) != 2 or 0 in shape:
        raise InputError(f"matrices must have shape (samples, rows, columns), not {stack.shape}")
    return inputs.array_source({"matrices": stack}, None), shape


def _flattened(matrices: Any) -> tuple[Array, tuple[int, ...]]:
    from scipy import sparse

    parts = [sparse.coo_array(each) for each in matrices]
    shapes = {part.shape[-2:] for part in parts}
    if len(shapes) > 1:
        raise InputError(f"matrices must all have one shape, not {sorted(shapes)[:2]}")
    shape = shapes.pop()
    size = int(np.prod(shape))
    if size > MAX_ENTRIES:
        raise InputError(
            f"poisson_inverse holds the mean matrix dense, so it may have at most "
            f"{MAX_ENTRIES:,} entries, not {size:,}"
        )
    stack = sparse.vstack([part.reshape((-1, size)) for part in parts], format="csr")
    return inputs.numeric(stack, "matrices"), shape
