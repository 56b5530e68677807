"""The driver's peak memory and the time of a solve from files, against a tenth of the rows.

    python scripts/benchmarks/files.py
    python scripts/benchmarks/files.py --rows 2000000 --format parquet

The problem is a long-only portfolio of least risk on float32 returns. The files go to a temporary
folder that is removed afterwards; the default size needs 8.8 GB there. Each solve runs in a new
process, which is the driver. Its peak memory is read from /proc, so this needs Linux.
"""

import argparse
import json
import multiprocessing
import platform
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import distcomp as dc
from distcomp.runtime.engines.threads import core_count

FILE_ROWS = 250_000


def write_files(folder: Path, rows: int, columns: int, kind: str) -> None:
    folder.mkdir()
    source = dc.data.factor_returns(rows, columns)
    for number, start in enumerate(range(0, rows, FILE_ROWS)):
        part = source.read(start, min(start + FILE_ROWS, rows))[0].astype(np.float32)
        if kind == "npy":
            np.save(folder / f"part-{number}.npy", part)
        else:
            import pyarrow.parquet

            table = pyarrow.table(list(part.T), names=source.columns)
            pyarrow.parquet.write_table(table, folder / f"part-{number}.parquet")


def solve_from(folder: Path, risk: str, workers: int) -> dict[str, Any]:
    started = time.perf_counter()
    with dc.Cluster(workers) as cluster:
        ready = time.perf_counter()
        problem = dc.models.portfolio(dc.data.from_files(folder), risk, objective="min-risk")
        result = dc.solve(problem, cluster=cluster)
        seconds = time.perf_counter() - ready
    # getrusage would include the peak of the process that started this one.
    kilobytes = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return {
        "rows": result.rows,
        "status": result.status,
        "passes": result.passes,
        "cluster_start_seconds": ready - started,
        "load_and_solve_seconds": seconds,
        "driver_peak_megabytes": int(kilobytes) * 1024 / 1e6,
    }


def in_new_process(folder: Path, risk: str, workers: int) -> dict[str, Any]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(solve_from, folder, risk, workers).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--columns", type=int, default=100)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--risks", nargs="+", default=["semideviation", "cvar"])
    parser.add_argument("--format", choices=("npy", "parquet"), default="npy")
    parser.add_argument("--folder", help="where the temporary folder is made")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="distcomp-files-", dir=options.folder) as scratch:
        tenth, whole = Path(scratch, "tenth"), Path(scratch, "whole")
        write_files(tenth, options.rows // 10, options.columns, options.format)
        write_files(whole, options.rows, options.columns, options.format)
        runs = {}
        for risk in options.risks:
            # The first run fills Numba's disk cache, which would otherwise flatter the time ratio.
            solve = partial(in_new_process, risk=risk, workers=options.workers)
            _, small, large = map(solve, (tenth, tenth, whole))
            ratio = large["load_and_solve_seconds"] / small["load_and_solve_seconds"]
            runs[risk] = {"runs": [small, large], "time_ratio": ratio}
    report = {
        "machine": f"{platform.machine()}, {core_count()} cores",
        "settings": {name: getattr(options, name) for name in ("columns", "workers", "format")},
    }
    print(json.dumps(report | runs, indent=2))


if __name__ == "__main__":
    main()
