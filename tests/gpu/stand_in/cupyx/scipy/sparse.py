"""The stand-in's sparse arrays. As in CuPy, they hold floats and meet only device arrays."""

import cupy
from scipy import sparse


class _Sparse:
    __array_ufunc__ = None

    def __init__(self, matrix):
        if matrix.dtype.kind != "f":
            raise ValueError(f"Unsupported dtype {matrix.dtype}")
        self._matrix = matrix

    shape = property(lambda self: self._matrix.shape)
    dtype = property(lambda self: self._matrix.dtype)
    nnz = property(lambda self: self._matrix.nnz)
    data = property(lambda self: cupy.wrap(self._matrix.data))
    T = property(lambda self: _wrap(self._matrix.T))

    def __reduce__(self):
        raise TypeError("a device array must not be sent to another process")

    def __matmul__(self, other):
        return _wrap(self._matrix @ _unwrap(other))

    def __rmatmul__(self, other):
        return _wrap(_unwrap(other) @ self._matrix)

    def __sub__(self, other):
        return _wrap(self._matrix - _unwrap(other))

    def tocsr(self):
        return _wrap(self._matrix.tocsr())

    def toarray(self):
        return cupy.wrap(self._matrix.toarray())


class csr_array(_Sparse):
    def __init__(self, given, shape=None):
        if isinstance(given, tuple):
            super().__init__(sparse.csr_array(cupy.unwrap(given), shape))
        else:
            super().__init__(sparse.csr_array(given, copy=True))
            cupy.transfers["to device"] += self._bytes()

    indices = property(lambda self: cupy.wrap(self._matrix.indices))
    indptr = property(lambda self: cupy.wrap(self._matrix.indptr))

    def __getitem__(self, rows):
        return _wrap(self._matrix[cupy.unwrap(rows)])

    def astype(self, dtype, copy=True):
        return _wrap(self._matrix.astype(dtype, copy=copy))

    def sum(self, axis):
        return cupy.wrap(self._matrix.sum(axis))

    def multiply(self, other):
        return _wrap(self._matrix.multiply(_unwrap(other)).tocsr())

    def get(self):
        cupy.transfers["to host"] += self._bytes()
        return self._matrix.copy()

    def _bytes(self):
        return self.data.nbytes + self.indices.nbytes + self.indptr.nbytes


def _unwrap(value):
    if sparse.issparse(value):
        raise TypeError(f"Unsupported type {type(value)}")
    return value._matrix if isinstance(value, _Sparse) else cupy.unwrap(value)


def _wrap(result):
    if not sparse.issparse(result):
        return cupy.wrap(result)
    wrapped = object.__new__(csr_array if result.format == "csr" else _Sparse)
    _Sparse.__init__(wrapped, result)
    return wrapped
