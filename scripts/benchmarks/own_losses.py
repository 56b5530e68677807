"""Time a risk-averse logistic model through `from_losses`, against the ready-made one and L-BFGS-B.

It needs the extras `jax` and `torch`.
"""

import argparse
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any

import datasets
import jax
import numpy as np
import torch
from datasets import Array
from jax import numpy as jnp
from mandates import timed
from scipy import optimize

import distcomp as dc

AVERSION, RIDGE, GAP = 0.5, 1e-6, 1e-8
LOSSES = {
    "jax": lambda x, batch: jnp.logaddexp(0.0, -batch[1] * (batch[0] @ x)),
    "torch": lambda x, batch: -torch.nn.functional.logsigmoid(batch[1] * (batch[0] @ x)),
}


def whole_objective(library: str, rows: tuple[Array, Array]) -> Callable[[Array], Any]:
    """The value and gradient, on rows that the library holds. JAX's is compiled."""

    def objective(x: Any, rows: Any) -> Any:
        losses = LOSSES[library](x, rows)
        return losses.mean() + AVERSION * ((losses - losses.mean()) ** 2).mean() + RIDGE * x @ x / 2

    if library == "jax":
        both, held = jax.jit(jax.value_and_grad(objective)), jax.device_put(rows)
        return lambda x: both(x, held)
    tensors, both = tuple(map(torch.from_numpy, rows)), torch.func.grad_and_value(objective)
    return lambda x: both(torch.tensor(x), tensors)[::-1]


def peer(function: Callable[[Array], Any], size: int, least: float, limit: float) -> str:
    """Its seconds to come within GAP of the starting gap, which it is told for free."""
    wanted = least + GAP * (float(function(np.zeros(size))[0]) - least)
    started, reached = time.perf_counter(), []

    def watched(x: Array) -> tuple[float, Array]:
        value, gradient = function(x)
        reached.append(float(value) <= wanted)
        if reached[-1] or time.perf_counter() - started > limit:
            raise TimeoutError
        return float(value), np.asarray(gradient)

    with suppress(TimeoutError):
        options = {"ftol": 0, "gtol": 0}
        optimize.minimize(watched, np.zeros(size), method="L-BFGS-B", jac=True, options=options)
    return f"{'' if reached[-1] else 'over '}{time.perf_counter() - started:.3g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--limit", type=float, default=60, help="seconds for L-BFGS-B")
    args = parser.parse_args()
    rows = datasets.classes(args.rows)
    size, model = rows[0].shape[1], {"risk_aversion": AVERSION, "l2": RIDGE}
    ready = partial(dc.models.risk_averse, *rows, intercept=False, **model)
    least = dc.solve(ready(), tol=1e-13).objective
    print(
        "| Library | Seconds | Passes | Over ready-made | L-BFGS-B, s | Objective over the least |"
    )
    print("|---|---|---|---|---|---|")
    for library, losses in LOSSES.items():
        own = partial(
            dc.models.from_losses, losses, rows, np.zeros(size), autodiff=library, **model
        )
        calls = {"ready": lambda: dc.solve(ready()), "own": lambda own=own: dc.solve(own())}
        (usual, _), (seconds, result) = timed(calls, args.repeats).values()
        with jax.enable_x64(True) if library == "jax" else nullcontext():
            other = peer(whole_objective(library, rows), size, least, args.limit)
        cells = f"{seconds:.3g} | {result.passes:.1f} | {seconds / usual:.2f} | {other}"
        print(f"| {library} | {cells} | {result.objective / least - 1:.0e} |", flush=True)


if __name__ == "__main__":
    main()
