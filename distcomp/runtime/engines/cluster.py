"""Choose where a solve runs, and keep workers and loaded rows from one solve to the next."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from distcomp.core.errors import InputError
from distcomp.runtime.engines.engine import Engine
from distcomp.runtime.engines.local import LocalEngine
from distcomp.runtime.engines.settings import CALL_TIMEOUT, DRIVER_MEMORY, START_TIMEOUT, Settings


class Cluster:
    """Workers that keep their rows across solves: `with Cluster(4) as c: solve(p, cluster=c)`.

    The workers are Ray actors: on the Ray that is already initialised, on the one at `address`, or
    else on a private one that is started here and stopped on exit. `workers=0` means this process,
    or with an `address`, as many workers as that cluster has room for. Each worker takes
    `cpus_per_worker` CPUs and runs as many threads; with `device="cuda"` it also takes one GPU.

    A cluster has `start_timeout` seconds to place a worker, and a worker has `call_timeout` seconds
    to load its rows or pass over them. For preconditioned inner loops, the driver keeps at most
    `driver_memory` bytes of rows.
    """

    def __init__(
        self,
        workers: int = 0,
        address: str | None = None,
        device: str = "cpu",
        *,
        cpus_per_worker: int = 1,
        start_timeout: float = START_TIMEOUT,
        call_timeout: float = CALL_TIMEOUT,
        driver_memory: float = DRIVER_MEMORY,
    ) -> None:
        self._settings = Settings(
            workers, address, device, cpus_per_worker, start_timeout, call_timeout, driver_memory
        )
        self._engine: Engine | None = None

    def __enter__(self) -> Self:
        if self._engine is not None:
            raise InputError("this Cluster is open already")
        self._engine = _start(self._settings)
        return self

    def __exit__(self, *error: object) -> None:
        engine, self._engine = self._engine, None
        if engine is not None:
            engine.close()


@contextmanager
def open_engine(
    workers: int = 0,
    address: str | None = None,
    device: str = "cpu",
    cluster: Cluster | None = None,
) -> Iterator[Engine]:
    """The engine for one solve: that of `cluster`, or a new one that is closed afterwards."""
    settings = Settings(workers, address, device)
    if cluster is not None:
        yield _borrow(cluster, settings)
        return
    engine = _start(settings)
    try:
        yield engine
    finally:
        engine.close()


def _start(settings: Settings) -> Engine:
    if settings.in_process:
        return LocalEngine(settings.device, settings.driver_memory)
    from distcomp.runtime.engines.distributed import RayEngine

    return RayEngine(settings)


def _borrow(cluster: Cluster, asked: Settings) -> Engine:
    if not isinstance(cluster, Cluster):
        raise InputError(f"cluster must be a distcomp.Cluster, not {type(cluster).__name__}")
    for name in ("workers", "address", "device"):
        given, fixed = getattr(asked, name), getattr(cluster._settings, name)
        if given not in (fixed, getattr(Settings(), name)):
            raise InputError(
                f"{name}={given!r} conflicts with the cluster's {name}={fixed!r}; "
                "give it to the Cluster only"
            )
    if cluster._engine is None:
        raise InputError("the Cluster is not open; solve inside `with Cluster(...) as cluster:`")
    cluster._engine.inventory.begin_solve()
    return cluster._engine
