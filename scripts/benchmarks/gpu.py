"""Time passes and solves on this machine's GPU against its CPU, and check that they agree."""

import argparse
import time
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np
from scipy import sparse

import distcomp as dc
from distcomp.problems.risk.passes import RiskPass
from distcomp.runtime.engines.cluster import open_engine


def seconds(call: Callable[[], Any], repeats: int) -> float:
    """After one call that loads the rows and compiles."""
    call()
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return median(times)


def measured(problem: Any, device: str, repeats: int) -> tuple[float, float, dc.Result]:
    with dc.Cluster(device=device) as cluster:
        result = dc.solve(problem, cluster=cluster)
        solving = seconds(lambda: dc.solve(problem, cluster=cluster), repeats)
        task = RiskPass(problem.linear, problem.goal.terms[0], result.x, 0.0, fused=True)
        with open_engine(cluster=cluster) as engine:
            return seconds(lambda: engine.reduce(problem.source, task), repeats), solving, result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2_000_000)
    parser.add_argument("--columns", type=int, default=100)
    parser.add_argument("--repeats", type=int, default=5)
    args, rng = parser.parse_args(), np.random.default_rng(0)
    dense = rng.normal(size=(args.rows, args.columns))
    labels = dense[:, :3].sum(axis=1) + rng.logistic(size=args.rows) > 0
    forms = {
        "float64": dense,
        "float32": dense.astype(np.float32),
        "CSR": sparse.csr_array(dense * (dense > 1)),
    }
    print("| Rows | Risk | A pass, GB/s | CPU over GPU: a pass | A solve | Objectives differ by |")
    print("|---|---|---|---|---|---|")
    for form, features in forms.items():
        for risk in ("variance", "entropic"):
            problem = dc.models.risk_averse(features, labels, "logistic", risk, 0.5, l2=1e-6)
            gpu, cpu = (measured(problem, device, args.repeats) for device in ("cuda", "cpu"))
            speed = args.rows * problem.source.row_bytes / gpu[0] / 1e9
            ratios = f"{cpu[0] / gpu[0]:.3g} | {cpu[1] / gpu[1]:.3g}"
            apart = abs(gpu[2].objective / cpu[2].objective - 1)
            print(f"| {form} | {risk} | {speed:.3g} | {ratios} | {apart:.0e} |", flush=True)
            if not (gpu[2].converged and apart < 1e-8):
                raise SystemExit(f"the GPU's solve differs from the CPU's: {gpu[2].message}")


if __name__ == "__main__":
    try:
        main()
    except dc.DistcompError as error:
        raise SystemExit(str(error)) from None
