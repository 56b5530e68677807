"""The cores of this process, and the BLAS threads that would compete for them."""

import os
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS before the libraries are listed)
from threadpoolctl import ThreadpoolController


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _libraries() -> Any:
    return ThreadpoolController()


def parallel_blas() -> AbstractContextManager[Any]:
    """For the driver's own large products, while no pass is running."""
    limit: AbstractContextManager[Any] = _libraries().limit(limits=core_count(), user_api="blas")
    return limit


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Idle BLAS threads spin, and would take cores from a shard's own threads."""
    limit: AbstractContextManager[Any] = _libraries().limit(limits=1, user_api="blas")
    return limit
