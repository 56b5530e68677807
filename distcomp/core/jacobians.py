"""The three forms of a Jacobian: dense, sparse, or an operator that is known by its products.

All three take `@` with dense arrays on either side, `+` and `-`. A small one is always dense.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from distcomp.core.arrays import Array, Matrix, Vector, entries, is_sparse
from distcomp.core.errors import InputError

Jacobian: TypeAlias = Any
# From vectors to their products, both as the rows of a matrix.
Product: TypeAlias = Callable[[Matrix], Matrix]

# Up to 2 MB, or with rows that take no more room than L-BFGS's pairs, the dense form is the best.
SMALL_ENTRIES, FEW_ROWS = 250_000, 32
# The entries of the vectors that are multiplied at once, and of a matrix that may be formed at all.
CHUNK_ENTRIES, MOST_ENTRIES = 2_000_000, 100_000_000


class Operator:
    """It keeps its latest product on each side, as one may cost a pass over the rows."""

    # NumPy then leaves `array @ operator` to this class.
    __array_ufunc__ = None

    def __init__(
        self, shape: tuple[int, int], left: Product, right: Product, exact: bool = True
    ) -> None:
        """Unless it is `exact`, the product on the right is found by differences."""
        self.shape, self.exact = shape, exact
        self._left, self._right = _remembering(left), _remembering(right)
        self._formed: Matrix | None = None

    def __rmatmul__(self, rows: Array) -> Array:
        return self._left(rows) if rows.ndim == 2 else self._left(rows[None])[0]

    def __matmul__(self, columns: Array) -> Array:
        return self._right(columns.T).T if columns.ndim == 2 else self._right(columns[None])[0]

    def __add__(self, other: Jacobian) -> "Operator":
        return self._plus(1.0, other)

    __radd__ = __add__

    def __sub__(self, other: Jacobian) -> "Operator":
        return self._plus(-1.0, other)

    def _plus(self, sign: float, other: Jacobian) -> "Operator":
        return Operator(
            self.shape,
            lambda rows: rows @ self + sign * (rows @ other),
            lambda rows: (self @ rows.T + sign * (other @ rows.T)).T,
            _exact([self, other]),
        )

    def formed(self) -> Matrix:
        if self._formed is None:
            (outputs, inputs), matrix = self.shape, np.empty(_formable(self.shape))
            forward = self.exact and inputs < outputs
            for part, units in unit_vectors(inputs if forward else outputs, max(self.shape)):
                if forward:
                    matrix[:, part] = self @ units.T
                else:
                    matrix[part] = units @ self
            self._formed = matrix
        return self._formed


def is_small(outputs: int, inputs: int) -> bool:
    return outputs <= FEW_ROWS or outputs * inputs <= SMALL_ENTRIES


def is_dense(jacobian: Jacobian) -> bool:
    return isinstance(jacobian, np.ndarray)


def formed(jacobian: Jacobian) -> Array:
    """Dense or sparse."""
    return jacobian.formed() if isinstance(jacobian, Operator) else jacobian


def dense(jacobian: Jacobian) -> Matrix:
    if is_sparse(jacobian):
        _formable(jacobian.shape)
    matrix: Matrix = jacobian.toarray() if is_sparse(jacobian) else formed(jacobian)
    return matrix


def is_finite(jacobian: Jacobian) -> bool:
    if isinstance(jacobian, Operator):
        jacobian = np.ones(jacobian.shape[0]) @ jacobian
    return bool(np.isfinite(entries(jacobian)).all())


def term_sizes(jacobian: Jacobian, x: Vector) -> Vector:
    """The size of the terms in each entry of `jacobian @ x`. An operator shows only their sum."""
    sizes: Vector = (
        np.abs(jacobian @ x) if isinstance(jacobian, Operator) else abs(jacobian) @ np.abs(x)
    )
    return sizes


def row_lengths(matrix: Array, units: Vector | float = 1.0) -> Vector:
    """Of a dense or sparse matrix whose columns are divided by `units`."""
    if is_sparse(matrix):
        return np.asarray(np.sqrt(matrix.power(2) @ (np.ones(matrix.shape[1]) / units**2)))
    return np.asarray(np.linalg.norm(matrix / units, axis=1))


def first_row(matrix: Array) -> Vector:
    return np.asarray(dense(matrix[:1])[0])


def times_input(jacobian: Jacobian, change: Vector) -> Vector:
    """A level's product with a change of `u` alone."""
    skipped = jacobian.shape[1] - change.size
    if is_dense(jacobian):
        return np.asarray(jacobian[:, skipped:] @ change)
    return np.asarray(jacobian @ np.concatenate([np.zeros(skipped), change]))


def joined(blocks: Sequence[Sequence[Array | tuple[int, int]]]) -> Array:
    """One matrix from rows of blocks, where a shape stands for zeros.

    It is sparse if it is large and mostly zeros, or large and has a sparse block.
    """
    shapes = [[each if isinstance(each, tuple) else each.shape for each in row] for row in blocks]
    outputs, inputs = sum(row[0][0] for row in shapes), sum(each[1] for each in shapes[0])
    given = [each for row in blocks for each in row if not isinstance(each, tuple)]
    filled = not any(map(is_sparse, given)) and 2 * sum(e.size for e in given) >= outputs * inputs
    if filled or is_small(outputs, inputs):
        rows = [[np.zeros(e) if isinstance(e, tuple) else dense(e) for e in row] for row in blocks]
        wide = [row[0] if len(row) == 1 else np.concatenate(row, axis=1) for row in rows]
        return wide[0] if len(wide) == 1 else np.concatenate(wide)
    from scipy import sparse

    parts = [[sparse.csr_array(each) for each in row] for row in blocks]
    return sparse.csr_array(sparse.bmat(parts, format="csr"))


def identity(size: int) -> Array:
    if is_small(size, size):
        return np.eye(size)
    from scipy import sparse

    return sparse.csr_array(sparse.identity(size))


def unit_vectors(count: int, longest: int) -> Iterator[tuple[slice, Matrix]]:
    """The identity's rows in chunks, which stay small in products of the `longest` length."""
    length = max(1, CHUNK_ENTRIES // longest)
    for start in range(0, count, length):
        size = min(length, count - start)
        yield slice(start, start + size), np.eye(size, count, start)


def pulled_back(jacobians: Sequence[Jacobian], cotangents: Array, last: Array = None) -> Array:
    """The product with the chain's Jacobian in `x`, by a backward sweep.

    `last` is the product with the last level's own Jacobian, where that is known.
    """
    dimension = jacobians[0].shape[1]
    rows = cotangents @ jacobians[-1] if last is None else last
    total = rows[..., :dimension]
    for jacobian in reversed(jacobians[:-1]):
        rows = rows[..., dimension:] @ jacobian
        total = total + rows[..., :dimension]
    return total


def pushed_forward(jacobians: Sequence[Jacobian], tangents: Matrix) -> Iterator[Matrix]:
    """The changes of each level's output along each row of `tangents`."""
    inputs = tangents
    for jacobian in jacobians:
        outputs = (jacobian @ inputs.T).T
        yield outputs
        inputs = np.concatenate([tangents, outputs], axis=1)


def chain_gradient(jacobians: Sequence[Jacobian]) -> Vector:
    """The gradient in `x` of the last output."""
    gradient: Vector = pulled_back(jacobians, None, jacobians[-1][0])
    return gradient


def chain_jacobian(jacobians: Sequence[Jacobian], form: bool = False) -> Jacobian:
    """The Jacobian in `x` of the last level's output. With `form`, it is no operator."""
    dimension = jacobians[0].shape[1]
    if not all(map(is_dense, jacobians)):
        # Up to the last level with few outputs, a backward sweep forms nothing large.
        for k in range(len(jacobians) - 1, 0, -1):
            if is_dense(jacobians[k]) and len(jacobians[k]) <= FEW_ROWS:
                jacobians = [
                    pulled_back(jacobians[: k + 1], None, jacobians[k]),
                    *jacobians[k + 1 :],
                ]
                break
        if form:
            jacobians = list(map(formed, jacobians))
        elif len(jacobians) > 1 and any(isinstance(each, Operator) for each in jacobians):
            return Operator(
                (jacobians[-1].shape[0], dimension),
                lambda rows: pulled_back(jacobians, rows),
                lambda rows: [*pushed_forward(jacobians, rows)][-1],
                _exact(jacobians),
            )
    total = jacobians[0]
    for jacobian in jacobians[1:]:
        if is_sparse(jacobian) and is_dense(total) and not is_small(jacobian.shape[0], dimension):
            # A few dense rows that are passed on beside many sparse ones leave those sparse.
            total = type(jacobian)(total) if len(total) <= FEW_ROWS else total
        total = jacobian[:, :dimension] + jacobian[:, dimension:] @ total
    return total


def _exact(jacobians: Sequence[Jacobian]) -> bool:
    return all(each.exact for each in jacobians if isinstance(each, Operator))


def _formable(shape: tuple[int, int]) -> tuple[int, int]:
    if shape[0] * shape[1] > MOST_ENTRIES:
        raise InputError(
            f"this solve needs a dense Jacobian of {shape[0]} outputs by {shape[1]} inputs, which "
            'is too large; use method "auto", with a smooth outer function or a sparse jacobian'
        )
    return shape


def _remembering(product: Product) -> Product:
    latest: list[Matrix] = []

    def remembered(vectors: Matrix) -> Matrix:
        if len(vectors) > FEW_ROWS:
            return product(vectors)
        if not (latest and np.array_equal(latest[0], vectors)):
            latest[:] = vectors.copy(), product(vectors)
        return latest[1]

    return remembered
