"""Sections 7.1 and 7.2 of Xu and Xu, with 100 variables in place of their 500."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from tuning import curvatures, draw, least_gap, print_row

import distcomp as dc
from distcomp.core.arrays import Matrix
from distcomp.driver.compare import Comparison, Trace, compare
from distcomp.methods import CSAGA, SCVRG, VRSCPG, GoCK, Method, NoCK, SoCK

L1 = 0.01
TARGET = 1e-6
# Every method tries the paper's step times each of these.
STRETCHES = (1, 2, 4)
Entry = tuple[dc.Problem, Callable[[float], Method[Any]]]


def instance(rows: int, dimension: int, ridge: float) -> Matrix:
    """Returns with the covariance `L'L + ridge I`."""
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(rows, dimension)) @ rng.normal(size=(dimension, dimension))
    return factors + math.sqrt(ridge) * rng.normal(size=(rows, dimension))


def two_sums(returns: Matrix) -> dc.Problem:
    return dc.models.portfolio(returns, l1=L1, budget=None, bounds=None)


def one_sum(returns: Matrix) -> dc.Problem:
    """The same objective as a plain function of two moments, which C-SAGA needs."""
    moments = dc.level(
        lambda x, r: [-(gains := r @ x).mean(), gains @ gains / len(r)],
        lambda x, r: [-r.mean(axis=0), 2 * (r @ x) @ r / len(r)],
        returns,
    )
    outer = dc.level(lambda u: u[0] + u[1] - u[0] ** 2, lambda u: [1 - 2 * u[0], 1.0])
    return dc.Problem([moments, outer], returns.shape[1], dc.regularizers.l1(L1))


def sizes(inner: float, outer: float | None = None) -> dict[str, Any]:
    both = {"value_batch": math.ceil(inner), "jacobian_batch": math.ceil(inner)}
    return both if outer is None else both | {"outer_batch": math.ceil(outer)}


def strongly_convex(returns: Matrix) -> dict[str, Entry]:
    """The settings of section 7.1, each as a function of the stretch."""
    (mu, lipschitz), problem = curvatures(returns), two_sums(returns)
    kappa = lipschitz / mu
    batches = sizes(kappa**2 / 256, kappa**2 / 16)
    momentum = {"convexity": mu, "epoch_length": math.ceil(math.sqrt(kappa) / 2)}
    saga = partial(CSAGA, block=math.ceil(len(returns) ** (2 / 3) / 2))
    vrsc = partial(VRSCPG, epoch_length=math.ceil(kappa / 4), **batches)
    sock = partial(SoCK, **momentum, **sizes(kappa**2 / 256))
    return {
        "sock": (problem, lambda s: sock(smoothness=lipschitz / s)),
        "gock": (problem, lambda s: GoCK(smoothness=lipschitz / s, **momentum, **batches)),
        "vrsc-pg": (problem, lambda s: vrsc(step=s / (5 * lipschitz))),
        "c-saga": (one_sum(returns), lambda s: saga(step=s / (2 * lipschitz))),
        "gc-saga": (problem, lambda s: saga(step=s / (2 * lipschitz))),
    }


def convex(returns: Matrix, nock_batch: int, scvrg_batch: int) -> dict[str, Entry]:
    """The settings of section 7.2."""
    lipschitz, problem = curvatures(returns)[1], two_sums(returns)
    nock = partial(NoCK, first_convexity=1.0, **sizes(nock_batch, nock_batch))
    scvrg = partial(SCVRG, first_epoch=5, **sizes(scvrg_batch, scvrg_batch))
    return {
        "nock": (problem, lambda s: nock(smoothness=lipschitz / s)),
        "scvrg": (problem, lambda s: scvrg(step=s / (5 * lipschitz))),
    }


def rank(trace: Trace) -> tuple[float, int]:
    return max(least_gap(trace), TARGET), trace.oracle_calls[-1]


def outcome(trace: Trace, rows: int) -> str:
    calls = f"{trace.oracle_calls[-1] / rows:.0f}"
    return calls if trace.status == "converged" else f"{least_gap(trace):.0e} at {calls}"


def tuned(title: str, entries: dict[str, Entry], passes: int) -> Comparison:
    """Each method at its best stretch. It prints that, after the outcome of the paper's own."""
    best, cells = {}, [title]
    for name, (problem, method) in entries.items():
        methods = {str(stretch): method(stretch) for stretch in STRETCHES}
        comparison = compare(problem, methods, tol=TARGET, max_passes=passes)
        stretch, best[name] = min(comparison.traces.items(), key=lambda item: rank(item[1]))
        own, found = (
            outcome(each, problem.n_rows) for each in (comparison.traces["1"], best[name])
        )
        cells.append(f"{own} / {found} (x{stretch})")
    print_row(cells)
    return Comparison(comparison.optimum, best)


def run(output_folder: Path, quick: bool) -> None:
    dimension, small, large, passes = (8, 200, 400, 8) if quick else (100, 5000, 50_000, 100)
    heading = f"oracle calls over n to a gap of {TARGET:g}, with the paper's step / the best step"

    print(f"\nKatyusha 7.1: {heading}")
    panels = {}
    for rows in (small, large):
        for ridge in (0.2 * dimension, 0.04 * dimension):
            returns = instance(rows, dimension, ridge)
            (mu, lipschitz), entries = curvatures(returns), strongly_convex(returns)
            if not panels:
                print_row(["instance", *entries])
            title = f"n = {rows}, kappa = {lipschitz / mu:.0f}"
            panels[title] = tuned(title, entries, passes)
    draw(panels, 4, "oracle_calls", output_folder / "katyusha-strongly-convex.png")

    print(f"\nKatyusha 7.2: {heading}")
    print_row(["instance", "nock", "scvrg"])
    panels = {}
    for batches in ((large // 200, large // 200), (large // 100, max(1, large // 1000))):
        for ridge in (0.0, 0.02 * dimension):
            title = f"v = {ridge:g}, batches {batches[0]} and {batches[1]}"
            entries = convex(instance(large, dimension, ridge), *batches)
            panels[title] = tuned(title, entries, passes // 2)
    draw(panels, 4, "oracle_calls", output_folder / "katyusha-convex.png")
