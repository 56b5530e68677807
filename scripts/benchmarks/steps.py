"""Microseconds for a step of each method's inner loop, drawing and gathering its rows included.

The problem is long-only mean-variance, and every batch has 5 rows. A given step needs no snapshot
within an epoch, so an epoch's time is that of its steps.
"""

import argparse
import time
from typing import Any

import datasets
import numpy as np

import distcomp as dc
from distcomp import methods
from distcomp.runtime.engines.local import LocalEngine
from distcomp.runtime.engines.threads import single_threaded_blas
from distcomp.solver.run import Run

INNER = {"value_batch": 5, "jacobian_batch": 5}
BATCHES = INNER | {"outer_batch": 5}


def microseconds(problem: dc.Problem, method: Any, steps: int) -> float:
    run, times = Run(problem, LocalEngine(), 0, 0.0, 1e9), []
    at = run.snapshot(problem.x0)
    state = method.init(run, at)
    with single_threaded_blas():
        # The first epoch compiles.
        for _ in range(6):
            run.stand_at(at)
            started = time.perf_counter()
            method.epoch(run, state, at)
            times.append(time.perf_counter() - started)
    return 1e6 * float(np.median(times[1:])) / steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--assets", type=int, default=20)
    args = parser.parse_args()
    returns = datasets.returns(args.rows, args.assets)
    variance, deviation = (dc.models.portfolio(returns, risk) for risk in ("variance", "deviation"))
    compiled, general = 20_000, 500
    coupled = {"smoothness": 1e3, "epoch_length": compiled}
    plain = {"step": 1e-4, "epoch_length": general, **BATCHES}
    linear = {"proximal_weight": 1e3, "epoch_length": general, **INNER}
    moments = dc.level(
        lambda x, r: r.T @ (r @ x - 1) / len(r), lambda x, r: r.T @ r / len(r), returns
    )
    cases = [
        (
            "scvrg",
            variance,
            methods.SCVRG(step=1e-4, first_epoch=compiled // 2, **BATCHES),
            compiled,
        ),
        (
            "vrsc-pg",
            variance,
            methods.VRSCPG(step=1e-4, epoch_length=compiled, **BATCHES),
            compiled,
        ),
        ("gock", variance, methods.GoCK(convexity=1.0, **coupled, **BATCHES), compiled),
        ("nock", variance, methods.NoCK(first_convexity=1.0, **coupled, **BATCHES), compiled),
        ("sock, deviation", deviation, methods.SoCK(convexity=1.0, **coupled, **INNER), compiled),
        *(
            (kind.name, variance, kind(**plain), general)
            for kind in (methods.SCGD, methods.ASCPG, methods.SCSC, methods.NASA, methods.RoSVR)
        ),
        *(
            (
                f"prox-linear, {outer.name}",
                dc.Problem([moments, outer], args.assets),
                methods.ProxLinear(**linear),
                general,
            )
            for outer in (dc.outers.squared(), dc.outers.l1_norm())
        ),
    ]
    print("| Method | Microseconds a step |\n|---|---|")
    for name, problem, method, steps in cases:
        print(f"| {name} | {microseconds(problem, method, steps):.3g} |", flush=True)


if __name__ == "__main__":
    main()
