"""Loading from an object store, a hung worker, and data larger than the workers' memory.

    python scripts/benchmarks/storage.py
    python scripts/benchmarks/storage.py store --rows 4000000

Each figure compares two runs of this one command.

store   A Parquet folder on a MinIO on loopback, listed and loaded by `from_files` and by pyarrow's
        `read_table`. It needs `minio` on PATH, from conda-forge's minio-server.
hung    A solve on 2 workers, and the same solve with one of them stopped after its rows are loaded.
capped  A solve on 2 workers, each of which may allocate `--cap` megabytes more than it held after a
        small solve (RLIMIT_DATA, so Linux only), on Parquet files of twice the sum of those caps.
"""

import argparse
import json
import os
import platform
import re
import resource
import shutil
import signal
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

import distcomp as dc
from distcomp.core.batch import Batch
from distcomp.core.tasks import Task
from distcomp.runtime.engines.cluster import open_engine
from distcomp.runtime.engines.threads import core_count

sys.path.insert(0, str(Path(__file__).parents[2]))
from tests.data import object_store

FILE_ROWS = 125_000
WORKERS = 2


class ProcessIds(Task[list[int]]):
    def compute(self, batch: Batch) -> list[int]:
        return [os.getpid()]

    def merge(self, earlier: list[int], later: list[int]) -> list[int]:
        return earlier + later


def worker_ids(cluster: dc.Cluster) -> list[int]:
    with open_engine(cluster=cluster) as engine:
        return engine.reduce(dc.data.factor_returns(WORKERS, 2), ProcessIds())


def write_files(folder: str, rows: int, columns: int, filesystem: Any = None) -> None:
    source = dc.data.factor_returns(rows, columns)
    for number, start in enumerate(range(0, rows, FILE_ROWS)):
        part = source.read(start, min(start + FILE_ROWS, rows))[0].astype(np.float32)
        table = pa.table(list(part.T), names=source.columns)
        parquet.write_table(table, f"{folder}/part-{number}.parquet", filesystem=filesystem)


def timed(action: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return action(), time.perf_counter() - started


def solve(returns: Any, cluster: dc.Cluster | None = None) -> dc.Result:
    problem = dc.models.portfolio(returns, "semideviation", objective="min-risk")
    return dc.solve(problem, cluster=cluster)


def store(options: argparse.Namespace, folder: str) -> dict[str, Any]:
    if (program := shutil.which("minio")) is None:
        return {"skipped": "minio is not on PATH"}
    with object_store.minio(program, folder) as port:
        path, uri = f"{object_store.BUCKET}/rows", object_store.uri(port, "rows")
        write_files(path, options.rows, options.columns, object_store.filesystem(port))
        loaders = {
            "pyarrow": lambda: parquet.read_table(path, filesystem=object_store.filesystem(port)),
            "distcomp": lambda: dc.data.from_files(uri).load(),
        }
        # In turns, after a round that warms both.
        rounds = [[timed(each)[1] for each in loaders.values()] for _ in range(options.repeats + 1)]
    theirs, ours = np.median(rounds[1:], axis=0)
    return {
        "megabytes": 4 * options.rows * options.columns / 1e6,
        "pyarrow_seconds": theirs,
        "distcomp_seconds": ours,
        "time_ratio": ours / theirs,
    }


def hung(options: argparse.Namespace, folder: str) -> dict[str, Any]:
    write_files(folder, options.rows, options.columns)
    returns = dc.data.from_files(folder)
    with dc.Cluster(WORKERS) as cluster:
        solve(returns, cluster)
        healthy, usual = timed(lambda: solve(returns, cluster))
        os.kill(stopped := worker_ids(cluster)[-1], signal.SIGSTOP)
        try:
            result, seconds = timed(lambda: solve(returns, cluster))
            workers = worker_ids(cluster)
        finally:
            with suppress(ProcessLookupError):
                os.kill(stopped, signal.SIGCONT)
    return {
        "status": result.status,
        "healthy_seconds": usual,
        "extra_seconds": seconds - usual,
        "largest_change_in_x": float(np.abs(result.x - healthy.x).max()),
        "workers_afterwards": len(workers),
    }


def megabytes(process: int, field: str) -> float:
    status = Path(f"/proc/{process}/status").read_text()
    return int(re.findall(rf"{field}:\s*(\d+)", status)[0]) * 1024 / 1e6


def capped(options: argparse.Namespace, folder: str) -> dict[str, Any]:
    rows = int(2 * WORKERS * options.cap * 1e6 / (4 * options.columns))
    write_files(folder, rows, options.columns)
    with dc.Cluster(WORKERS) as cluster:
        solve(dc.data.from_files(f"{folder}/part-0.parquet"), cluster)
        workers = worker_ids(cluster)
        resident = [megabytes(each, "VmRSS") for each in workers]
        for each in workers:
            limit = int((megabytes(each, "VmData") + options.cap) * 1e6)
            resource.prlimit(each, resource.RLIMIT_DATA, (limit, limit))
        result, seconds = timed(lambda: solve(dc.data.from_files(folder), cluster))
        # A replacement would have had no cap.
        if worker_ids(cluster) != workers:
            raise SystemExit("a worker died under its cap")
        peaks = [megabytes(each, "VmHWM") for each in workers]
    return {
        "status": result.status,
        "load_and_solve_seconds": seconds,
        "cap_megabytes_a_worker": options.cap,
        "data_megabytes_a_worker": 4 * rows * options.columns / WORKERS / 1e6,
        "starting_resident_megabytes": resident,
        "peak_resident_megabytes": peaks,
        "largest_change_in_x": float(np.abs(result.x - solve(dc.data.from_files(folder)).x).max()),
    }


def main() -> None:
    parts = {each.__name__: each for each in (store, hung, capped)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)} (default: all)")
    parser.add_argument("--rows", type=int, default=1_000_000, help="for store and hung")
    parser.add_argument("--columns", type=int, default=50)
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--cap", type=float, default=500, help="megabytes for each worker")
    parser.add_argument("--folder", help="where the temporary folder is made")
    options = parser.parse_args()
    for name in set(options.parts) - parts.keys():
        parser.error(f"there is no part {name!r}")
    report: dict[str, Any] = {
        "machine": f"{platform.machine()}, {core_count()} cores",
        "settings": {name: getattr(options, name) for name in ("rows", "columns")},
    }
    for name in options.parts or parts:
        with tempfile.TemporaryDirectory(prefix="distcomp-storage-", dir=options.folder) as folder:
            report[name] = parts[name](options, folder)
    print(json.dumps(report, indent=2))


if __name__ == "__main__":
    main()
