"""Sections 7.1 and 7.2 of Xu and Xu."""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from tuning import SEEDS, curvatures, draw, least_gap, print_row

import distcomp as dc
from distcomp.core.arrays import Matrix
from distcomp.methods import CSAGA, SCVRG, VRSCPG, GoCK, Method, NoCK, SoCK
from distcomp.workflows.compare import Comparison, Trace, compare

L1 = 0.01
TARGET = 1e-6
# On the first seed, every method tries the paper's step times each of these.
STRETCHES = (1, 2, 4)
Entry = tuple[dc.Problem, Callable[[float], Method[Any]]]


def instance(rows: int, dimension: int, ridge: float, seed: int) -> Matrix:
    """Returns with the covariance `L'L + ridge I`."""
    rng = np.random.default_rng(seed)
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


def convex(nock_batch: int, scvrg_batch: int, returns: Matrix) -> dict[str, Entry]:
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


def outcome(traces: list[Trace], rows: int) -> str:
    """Of the median run."""
    trace = sorted(traces, key=rank)[len(traces) // 2]
    calls = f"{trace.oracle_calls[-1] / rows:.0f}"
    return calls if trace.status == "converged" else f"{least_gap(trace):.0e} at {calls}"


def tuned(
    title: str,
    data: Callable[[int], Matrix],
    settings: Callable[[Matrix], dict[str, Entry]],
    passes: int,
    seeds: range,
) -> Comparison:
    """Each method at its best stretch on the first seed. It prints the outcomes over all seeds."""
    best: dict[str, int] = {}
    traces: dict[tuple[str, int], list[Trace]] = defaultdict(list)
    for seed in seeds:
        for name, (problem, method) in settings(data(seed)).items():
            stretches = {1, best[name]} if name in best else STRETCHES
            methods = {str(stretch): method(stretch) for stretch in stretches}
            found = compare(problem, methods, tol=TARGET, max_passes=passes, seed=seed).traces
            for stretch, trace in found.items():
                traces[name, int(stretch)].append(trace)
            best.setdefault(name, int(min(found, key=lambda each: rank(found[each]))))
    cells = [
        f"{name}: {outcome(traces[name, 1], problem.n_rows)} / "
        f"{outcome(traces[name, stretch], problem.n_rows)} (x{stretch})"
        for name, stretch in best.items()
    ]
    print_row([title, *cells])
    return Comparison(math.nan, {name: traces[name, stretch][0] for name, stretch in best.items()})


def run(output_folder: Path, quick: bool) -> None:
    dimension, passes, seeds = (8, 8, range(1)) if quick else (500, 100, SEEDS)
    small, large, largest = (200, 400, 600) if quick else (5000, 50_000, 250_000)
    heading = f"oracle calls over n to a gap of {TARGET:g}, with the paper's step / the best step"

    print(f"\nKatyusha 7.1: {heading}")
    panels = {}
    for rows, ridge in product((small, large), (0.2 * dimension, 0.04 * dimension)):
        data = partial(instance, rows, dimension, ridge)
        mu, lipschitz = curvatures(data(0))
        title = f"n = {rows}, kappa = {lipschitz / mu:.0f}"
        panels[title] = tuned(title, data, strongly_convex, passes, seeds)
    draw(panels, 4, "oracle_calls", output_folder / "katyusha-strongly-convex.png")

    print(f"\nKatyusha 7.2: {heading}")
    panels = {}
    for heuristic, rows, ridge in product((False, True), (large, largest), (0, 10)):
        batches = (500, 50) if heuristic else (min(rows // 200, 500),) * 2
        title = f"n = {rows}, v = {ridge}, batches {batches[0]}, {batches[1]}"
        data = partial(instance, rows, dimension, ridge)
        panels[title] = tuned(title, data, partial(convex, *batches), passes // 2, seeds)
    draw(panels, 4, "oracle_calls", output_folder / "katyusha-convex.png")
