"""Preconditioners for wide problems, from the rows whose Gram matrix is nearly the Hessian."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from distcomp.core.arrays import Array, Indices, Matrix, Vector, is_sparse, wave
from distcomp.losses.gram import GramProducts, GramTask
from distcomp.solver.curvature.costs import FACTOR_BYTES, SKETCH_ROUNDS, Choice
from distcomp.solver.linalg.metric import RIDGE
from distcomp.solver.linalg.preconditioners import Cholesky, LowRank, Preconditioner
from distcomp.solver.run import Run

# This share of the scaling is added to a measured diagonal, which may vanish.
DIAGONAL_RIDGE = 1e-4
# The same for a Hessian's exact rows. Woodbury's identity loses the inverse of it in digits.
ROWS_RIDGE = 1e-9
# A sketch's own errors are as large as this share of a column's curvature, so that much is left.
LEAST_RESIDUAL = 1e-3
# Rounding in a float32 Gram matrix and its factor, relative to the diagonal. The factor is used
# only where no direction has less than SINGLE_MARGIN times that, which some inverse iterations
# find.
SINGLE_RIDGE, SINGLE_MARGIN, INVERSE_ITERATIONS = 1e-6, 10.0, 4
# The rows behind the scaling of dense data.
SCALING_ROWS = 500


class Ingredients(NamedTuple):
    gram: GramTask
    # The l2 weights.
    ridge: Vector
    # From the Hessian's diagonal and the bound on it, to a positive curvature for each variable.
    scaling_from: Callable[[Vector], Vector]
    gradient: Vector
    # As in `Effort`.
    tight: bool


def preconditioner(
    run: Run, parts: Ingredients, choice: Choice, single: bool
) -> Preconditioner | None:
    """None where float32 proves too coarse, or the rows' curvature is not finite."""
    (source,) = run.problem.sources
    whole = choice.kind == "diagonal" or source.nonzeros
    rows = choice.rows if whole or choice.kind == "sketch" else SCALING_ROWS
    diagonal, bounds = run.reduce(source, parts.gram, rows).arrays
    if rows < run.size(source) and parts.gradient[bounds == 0].any():
        # A column with a slope and no curvature is a rare one that the sample did not meet.
        choice = choice._replace(rows=run.size(source))
        diagonal, bounds = run.reduce(source, parts.gram).arrays
    if not np.isfinite(diagonal.sum() + bounds.sum()):
        return None
    diagonal = np.abs(diagonal)
    scaling = parts.scaling_from((diagonal if parts.tight else bounds) + parts.ridge)
    if choice.kind == "diagonal":
        return LowRank.of_diagonal(diagonal + DIAGONAL_RIDGE * scaling, parts.ridge)
    if choice.kind == "sketch":
        return _sketch(run, parts, choice, diagonal + DIAGONAL_RIDGE * scaling)
    with run.on_all_cores():
        if choice.kind == "full":
            scores = run.problem.scores_per_row
            occupied = np.tile(bounds.reshape(scores, -1).any(axis=0), scores)
            coupled = np.flatnonzero(occupied) if source.nonzeros else np.arange(len(diagonal))
            if len(coupled) ** 2 * 8 / (1 + single) > FACTOR_BYTES:
                return None
            return _full(run, parts, choice, coupled, scaling, np.float32 if single else np.float64)
        blocks = [
            (each.total, parts.gram.root(each, np.float64))
            for each in run.blocks(source, choice.rows)
        ]
        total = sum(weight for weight, _ in blocks)
        blocks = [(weight, _dense(rows)) for weight, rows in blocks]
        factor = np.vstack([rows[rows.any(axis=1)] * math.sqrt(w / total) for w, rows in blocks])
        del blocks
        exact = LowRank(factor, parts.ridge + ROWS_RIDGE * scaling, 0 * scaling)
        exact.solve(scaling)
        return exact


def _sketch(run: Run, parts: Ingredients, choice: Choice, diagonal: Vector) -> LowRank | None:
    """Frangella, Tropp and Udell's randomized Nystrom approximation, of the scaled Hessian."""
    (source,), lengths = run.problem.sources, np.sqrt(diagonal + parts.ridge)
    images = run.rng.standard_normal((choice.rank, len(lengths)))
    for _ in range(SKETCH_ROUNDS):
        basis = _orthonormal(images)
        task = GramProducts(parts.gram, basis / lengths)
        images = run.reduce(source, task, choice.rows).arrays[0] / lengths
        if not np.isfinite(images.sum()):
            return None
    factor = _inverse_root(basis @ images.T) @ images * lengths
    residual = np.maximum(
        diagonal - np.einsum("ij,ij->j", factor, factor), LEAST_RESIDUAL * diagonal
    )
    return LowRank(factor, parts.ridge, residual)


def _orthonormal(rows: Matrix) -> Matrix:
    return _inverse_root(rows @ rows.T) @ rows


def _inverse_root(matrix: Matrix) -> Matrix:
    """`R` with `R matrix R'` the identity, in the directions where the matrix is above rounding."""
    values, vectors = linalg.eigh(matrix, check_finite=False)
    kept = values > RIDGE * values[-1]
    root: Matrix = (vectors[:, kept] / np.sqrt(values[kept])).T
    return root


def _full(
    run: Run, parts: Ingredients, choice: Choice, coupled: Indices, scaling: Vector, dtype: Any
) -> Cholesky | None:
    (source,), size = run.problem.sources, len(coupled)
    if not size:
        return None
    matrix, total = np.zeros((size, size), dtype, order="F"), 0.0
    potrf = lapack.get_lapack_funcs("potrf", [matrix])
    for batch in run.blocks(source, choice.rows):
        total += batch.total
        parts.gram.blend_into(matrix, batch, batch.total / total, coupled)
    diagonal = np.zeros(len(scaling))
    diagonal[coupled] = matrix.diagonal()
    if choice.rows < run.size(source) and parts.gradient[diagonal == 0].any():
        # The sample did not meet a rare column.
        del matrix
        return _full(run, parts, choice._replace(rows=run.size(source)), coupled, scaling, dtype)
    rounding = SINGLE_RIDGE * diagonal if dtype is np.float32 else 0.0
    lengths = np.sqrt(diagonal + parts.ridge + rounding + RIDGE * np.maximum(scaling, diagonal))
    inverse = (1 / lengths[coupled]).astype(dtype)
    matrix *= inverse
    matrix *= inverse[:, None]
    np.fill_diagonal(matrix, 1.0)
    root, failed = potrf(matrix, overwrite_a=True)
    found = Cholesky(root, coupled, lengths)
    if failed or not np.isfinite(lengths.sum() + root.diagonal().sum()):
        return None
    return (
        found
        if dtype is np.float64 or _least_curvature(found) > SINGLE_MARGIN * SINGLE_RIDGE
        else None
    )


def _least_curvature(found: Cholesky) -> float:
    """Relative to the diagonal."""
    vector, length = wave(len(found.lengths)), 1.0
    for _ in range(INVERSE_ITERATIONS):
        vector = found.lengths * found.solve(found.lengths * vector / np.linalg.norm(vector))
        length = float(np.linalg.norm(vector))
    return 1 / length


def _dense(rows: Array) -> Matrix:
    dense: Matrix = rows.toarray() if is_sparse(rows) else rows
    return dense
