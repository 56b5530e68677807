"""A hash of everything that defines a source: its arrays, its description and its callables."""

import io
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import cloudpickle
import numpy as np
from xxhash import xxh3_128_digest

from distcomp.core.arrays import Array, is_sparse
from distcomp.core.source import Source
from distcomp.data.generated import GeneratedSource
from distcomp.data.ray_blocks import is_reference
from distcomp.runtime.engines.threads import core_count

CHUNK_BYTES = 8 << 20


def content_digest(source: Source) -> bytes | None:
    """None where the source cannot be pickled, and so cannot be compared."""
    stream = io.BytesIO()
    # A function from a module is pickled as its name, which an edit does not change.
    example = source.example() if isinstance(source, GeneratedSource) else ()
    try:
        _ArrayHashingPickler(stream).dump((source, example))
    except Exception:
        return None
    return xxh3_128_digest(stream.getvalue())


class _ArrayHashingPickler(cloudpickle.Pickler):  # type: ignore[misc]
    def persistent_id(self, value: Any) -> str | None:
        if is_reference(value):
            return str(value.hex())
        if isinstance(value, np.ndarray) and value.ndim and not value.dtype.hasobject:
            return _describe(value)
        if is_sparse(value) and getattr(value, "format", None) == "csr":
            return f"{value.shape}{[*map(_describe, (value.data, value.indices, value.indptr))]}"
        return None


def _describe(array: Array) -> str:
    """Every byte is read, at about the speed of one pass, so that no edit in place is missed."""
    by_column = abs(array.strides[0]) < abs(array.strides[-1])
    lines = array.T if by_column else array
    step = max(1, CHUNK_BYTES * len(lines) // max(1, array.nbytes))

    def digest(start: int) -> bytes:
        return xxh3_128_digest(
            np.ascontiguousarray(lines[start : start + step]).view(np.uint8).data
        )

    starts = range(0, len(lines), step)
    if len(starts) <= 1:
        digests = b"".join(map(digest, starts))
    else:
        with ThreadPoolExecutor(core_count()) as pool:
            digests = b"".join(pool.map(digest, starts))
    return f"{array.dtype}{array.shape}{by_column}{xxh3_128_digest(digests).hex()}"
