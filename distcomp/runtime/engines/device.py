"""Rows on a GPU, as CuPy arrays."""

from typing import Any

import numpy as np

from distcomp.core.arrays import Array, is_sparse
from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.data.source import ArraySource, blocks


def require_device(device: str) -> Any:
    """CuPy, once it is known to have a GPU."""
    try:
        import cupy
    except ImportError as error:
        raise InputError(
            f"device={device!r} needs CuPy, which cannot be imported; install distcomp with its "
            "extra [cuda12] or [cuda13], whichever matches the CUDA version that nvidia-smi shows"
        ) from error
    try:
        found, reason = cupy.cuda.runtime.getDeviceCount(), "CUDA lists none"
    except RuntimeError as error:
        found, reason = 0, str(error)
    if not found:
        raise InputError(
            f"device={device!r} found no GPU ({reason}); install the NVIDIA driver and check "
            'CUDA_VISIBLE_DEVICES, or use device="cpu"'
        )
    try:
        # CuPy loads CUDA's libraries and compiler only when it first needs them.
        square = cupy.zeros((2, 2))
        float((square @ square).sum())
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"CuPy cannot compute on this GPU ({' '.join(str(error).split())[:200]}); install the "
            "CUDA Toolkit, or CuPy's own extra [ctk]"
        ) from error
    return cupy


def on_device(source: Source, device: str) -> Source:
    """The same rows on the GPU. Text, which CuPy cannot hold, stays on the host."""
    cupy = require_device(device)
    try:
        arrays = [_allocated(cupy, source, k, each) for k, each in enumerate(source.read(0, 1))]
        dense = [k for k, array in enumerate(arrays) if not is_sparse(array)]
        # Block by block, so that rows from files are never all in the host's memory.
        for start, stop in blocks(source) if dense else ():
            rows = source.read(start, stop)
            for k in dense:
                stays = isinstance(arrays[k], np.ndarray)
                block = rows[k] if stays else cupy.asarray(rows[k], dtype=arrays[k].dtype)
                arrays[k][start:stop] = block
    except cupy.cuda.memory.OutOfMemoryError as error:
        raise InputError(
            f"a shard of {source.n_rows * source.row_bytes / 1e9:.3g} GB does not fit on its GPU; "
            'use more workers, float32 rows or device="cpu"'
        ) from error
    return ArraySource(*arrays, columns=source.columns)


def _allocated(cupy: Any, source: Source, position: int, example: Array) -> Array:
    """Room for a dense array, or the whole of a sparse one."""
    if is_sparse(example):
        return _sparse_on_device(source.read(0, source.n_rows)[position])
    shape, dtype = (source.n_rows, *example.shape[1:]), example.dtype
    if dtype.kind not in "biuf":
        return np.empty(shape, dtype)
    # The kernels read no other floats.
    if dtype.kind == "f":
        dtype = np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    return cupy.empty(shape, dtype.newbyteorder("="))


def _sparse_on_device(array: Array) -> Array:
    from cupyx.scipy import sparse

    # It cannot hold integers.
    floats = array if array.dtype in (np.float32, np.float64) else array.astype(np.float64)
    return sparse.csr_array(floats)
