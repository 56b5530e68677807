"""Microseconds for a step of each method's inner loop, gathering its rows included.

The problem is long-only mean-variance, and each method runs by name alone. Only methods that draw
their steps from `Run.batches` are timed, which leaves out agd and c-saga.
"""

import argparse
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

import datasets

import distcomp as dc
from distcomp.sampling.run import Run

METHODS = "scvrg sock gock nock vrsc-pg prox-linear scgd asc-pg scsc nasa sor ror ros-vr"


def measure(problem: dc.Problem, method: str) -> Counter[str]:
    spent: Counter[str] = Counter()
    batches = Run.batches

    def timed(run: Run, plan: Any, steps: int) -> Iterator[Any]:
        started = time.perf_counter()
        for batch in batches(run, plan, steps):
            yield batch
            now = time.perf_counter()
            spent.update(steps=1, rows=run.rows_per_step(plan), seconds=now - started)
            started = time.perf_counter()

    with patch.object(Run, "batches", timed), warnings.catch_warnings():
        warnings.simplefilter("ignore", dc.ConvergenceWarning)
        dc.solve(problem, method, max_passes=20)
    return spent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--assets", type=int, default=20)
    args = parser.parse_args()
    problem = dc.models.portfolio(datasets.returns(args.rows, args.assets))
    print("| Method | Steps | Rows a step | Microseconds a step |\n|---|---|---|---|")
    for method in METHODS.split():
        spent = measure(problem, method)
        rows, micros = spent["rows"] / spent["steps"], 1e6 * spent["seconds"] / spent["steps"]
        print(f"| {method} | {spent['steps']} | {rows:.0f} | {micros:.0f} |", flush=True)


if __name__ == "__main__":
    main()
