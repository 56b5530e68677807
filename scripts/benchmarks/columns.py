"""The time of a default solve against the number of columns, which grows by a tenth each time."""

import argparse
import time
from pathlib import Path

import datasets
import numpy as np
from matplotlib.figure import Figure

import distcomp as dc

# A quick solve is repeated, and its least time taken, until this many seconds have passed.
LEAST_SECONDS = 1.0


def solve(rows: int, columns: int) -> tuple[float, dc.Result]:
    table, signs = datasets.decaying_classes(rows, columns)
    times: list[float] = []
    while sum(times) < LEAST_SECONDS:
        started = time.perf_counter()
        result = dc.solve(dc.models.risk_averse(table, signs, risk_aversion=0.5, l2=1e-6))
        times.append(time.perf_counter() - started)
    return min(times), result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=30_000)
    parser.add_argument("--columns", type=int, nargs=2, default=(100, 10_000), metavar="N")
    parser.add_argument("--plot", type=Path, help="a picture to draw")
    args = parser.parse_args()
    count = 1 + round(np.log(args.columns[1] / args.columns[0]) / np.log(1.1))
    widths, seconds = np.geomspace(*args.columns, count).round().astype(int).tolist(), []
    # Large enough to compile the kernels.
    solve(100_000, 100)
    print("| Columns | Seconds | Passes | Method | Status |\n|---|---|---|---|---|")
    for width in widths:
        took, result = solve(args.rows, width)
        seconds.append(took)
        print(
            f"| {width} | {took:.3g} | {result.passes:.1f} | {result.method} | {result.status} |",
            flush=True,
        )
    print(f"\nThe largest rise is {np.max(np.divide(seconds[1:], seconds[:-1])):.2f} times.")
    if args.plot is not None:
        figure = Figure(figsize=(7, 4), layout="constrained")
        axes = figure.subplots()
        axes.loglog(widths, seconds, marker=".")
        axes.set(
            xlabel="columns", ylabel="seconds", title=f"Risk-averse logistic, {args.rows:,} rows"
        )
        axes.grid(alpha=0.3, which="both")
        figure.savefig(args.plot, dpi=100)


if __name__ == "__main__":
    main()
