"""A Cholesky factor of a matrix that is positive definite but for rounding."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from distcomp.core.arrays import EPSILON, Array, Matrix, Vector

# A factorisation that rounding breaks is tried again with this many times the ridge.
RIDGE_GROWTH = 100.0


def with_ridge(factor: Callable[[Vector], Any], diagonal: Vector) -> Any:
    """`factor` takes the matrix's diagonal, which is raised until that succeeds."""
    ridge = EPSILON
    while True:
        try:
            return factor((1 + ridge) * diagonal)
        except linalg.LinAlgError:
            if ridge > 1:
                raise
            ridge *= RIDGE_GROWTH


def dense_solver(matrix: Matrix) -> Callable[[Array], Array]:
    """It reads the upper triangle of a column-major matrix, and changes the diagonal."""

    def factor(diagonal: Vector) -> Any:
        np.fill_diagonal(matrix, diagonal)
        return linalg.cho_factor(matrix, check_finite=False)

    return partial(
        linalg.cho_solve, with_ridge(factor, matrix.diagonal().copy()), check_finite=False
    )
