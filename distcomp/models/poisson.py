"""The stochastic Poisson linear inverse problem, (4) of Liu and Davanloo Tajbakhsh."""

from typing import Any

import numpy as np

from distcomp.core import checks
from distcomp.core.arrays import Array, entries, is_sparse
from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.models import inputs
from distcomp.problems.affine.poisson import PoissonInverse
from distcomp.problems.problem import Problem

# The mean matrix is dense.
MAX_ENTRIES = 25_000_000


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
    return PoissonInverse(inputs.weighted(source, None, ["matrices"]), shape, mean)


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
