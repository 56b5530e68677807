"""Time the reading of a long table, at two sizes, against pandas' `read_csv` and `pivot`."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

ASSETS = 1000
READERS = {
    "distcomp": "dc.read_returns(path)",
    "pandas": "pd.read_csv(path).pivot(index='date', columns='ticker', values='ret')",
}
# In a process of its own, so that the peak of memory is this reader's.
MEASURE = """
import json, re, sys, time
import pandas as pd, distcomp as dc, distcomp.io
peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1e3
path, before, started = sys.argv[1], peak(), time.perf_counter()
total = {reader}.to_numpy().sum()
print(json.dumps([time.perf_counter() - started, peak() - before, total]))
"""


def write(path: Path, rows: int) -> None:
    rng, days = np.random.default_rng(0), pd.bdate_range("2000-01-03", periods=rows // ASSETS)
    columns = {
        "date": np.repeat(days.strftime("%Y-%m-%d"), ASSETS),
        "ticker": np.tile([f"T{number}" for number in range(ASSETS)], len(days)),
        "ret": rng.normal(0, 0.01, len(days) * ASSETS).round(6),
    }
    pd.DataFrame(columns).to_csv(path, index=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    print("| Rows | Seconds | pandas, s | Over pandas | Memory, MB |\n|---|---|---|---|---|")
    for rows in (args.rows // 10, args.rows):
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder, "long.csv"), rows)
            commands = [
                [sys.executable, "-c", MEASURE.format(reader=k), path] for k in READERS.values()
            ]
            runs = [
                [json.loads(subprocess.check_output(k)) for k in commands]
                for _ in range(args.repeats)
            ]
        (seconds, memory, total), (other, _, expected) = np.median(runs, axis=0)
        assert abs(total - expected) < 1e-6
        print(f"| {rows:,} | {seconds:.3g} | {other:.3g} | {seconds / other:.2f} | {memory:.0f} |")


if __name__ == "__main__":
    main()
