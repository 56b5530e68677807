"""The KL divergence of a mean linear map from counts."""

import numpy as np

from distcomp import geometry, regularizers
from distcomp.core.arrays import Array, Matrix, Rows, Vector, is_sparse, to_host
from distcomp.core.batch import Batch
from distcomp.core.errors import InputError
from distcomp.core.snapshot import Hessian, HessianRequest, Snapshot
from distcomp.core.source import Source
from distcomp.core.tasks import Reader
from distcomp.core.updates import PoolLayout
from distcomp.problems.affine.problem import AffineLevel, AffineProblem
from distcomp.problems.estimators import AffineEstimator, CompiledEstimator
from distcomp.problems.levels.level import Level
from distcomp.runtime.kernels.sums import RowFunction

# A step goes at most this share of the way to a rate of zero, as in interior-point methods.
FRACTION_TO_BOUNDARY = 0.99


class Intensity(AffineLevel):
    """A row is one matrix; sparse ones are flattened."""

    name = "mean intensity"

    def __init__(self, source: Source, shape: tuple[int, ...]) -> None:
        self.source, self.shape = source, shape

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        return self.coefficients(batch)[1] @ x

    def rank_one_terms(self, rows: Rows) -> tuple[Array, Array]:
        from scipy import sparse

        outputs, inputs = self.shape
        lines = rows[0].reshape((-1, inputs))
        units = sparse.eye_array(outputs, format="csr")[np.arange(lines.shape[0]) % outputs]
        return units, lines.tocsr() if is_sparse(lines) else lines

    def coefficients(self, batch: Batch) -> tuple[Vector, Matrix]:
        matrices = batch.arrays[0]
        if is_sparse(matrices):
            total = matrices.astype(np.float64, copy=False).sum(axis=0)
        else:
            total = matrices.sum(axis=0, dtype=np.float64)
        return np.zeros(self.shape[0]), to_host(total).reshape(self.shape) / matrices.shape[0]


def divergence_slopes(rates: Array, counts: Array) -> tuple[Array, Array]:
    """As a row function, of which a step needs no value. A count of 0 has the slope 1."""
    return rates, 1 - counts / (rates + (counts == 0) * (rates == 0))


class Divergence(Level):
    name = "KL divergence"

    def __init__(self, counts: Vector) -> None:
        self.counts, self.seen = counts, counts > 0
        self.kernel = geometry.burg(float(counts.max()))

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        counts, rates = self.counts[self.seen], u[self.seen]
        if not (rates > 0).all():
            return np.array([np.inf])
        # In this form a near fit keeps its digits.
        excess = (rates - counts) / counts
        logarithm = np.where(
            excess > -0.5, np.log1p(np.maximum(excess, -0.5)), np.log(rates / counts)
        )
        return np.array([counts @ (excess - logarithm) + u[~self.seen].sum()])

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Matrix:
        slopes = divergence_slopes(u, self.counts)[1]
        return np.concatenate([np.zeros(x.size), slopes])[None]

    def step_limit(self, at: Snapshot, step: Vector) -> float:
        """A rate that has all but vanished would come back only by doubling, a step at a time."""
        rates, matrix = at.inner()
        steepest = float(np.max(-(matrix @ step)[self.seen] / rates[self.seen]))
        return FRACTION_TO_BOUNDARY / max(FRACTION_TO_BOUNDARY, steepest)


class PoissonInverse(AffineProblem):
    array_names = ("matrices",)
    has_hessian = True

    def __init__(self, source: Source, shape: tuple[int, ...], counts: Vector) -> None:
        self.counts = counts
        levels = Intensity(source, shape), Divergence(counts)
        super().__init__(*levels, shape[1], regularizers.box(0.0), x0=np.ones(shape[1]))

    def prepare(self, reader: Reader, presolve: bool) -> AffineProblem:
        prepared = super().prepare(reader, presolve)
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

    def compiled_estimator(
        self, at: Snapshot, layout: PoolLayout, whole: Batch | None
    ) -> CompiledEstimator | None:
        function = RowFunction(divergence_slopes)
        return AffineEstimator.of(
            self.first.rank_one_terms, function, self.counts, at.levels[0], layout
        )

    def hessian(self, reader: Reader, at: Snapshot, request: HessianRequest) -> Hessian:
        u, matrix = at.inner()
        scaled = matrix * (np.sqrt(self.counts) / np.where(self.counts > 0, u, 1.0))[:, None]
        diagonal = np.sum(scaled**2, axis=0)
        return Hessian(scaled.T @ scaled if request.full else diagonal, diagonal)
