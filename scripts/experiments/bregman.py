"""Sections 4.1 and 4.2 of Liu and Davanloo Tajbakhsh.

Every method has the same number of inner Jacobians, and the best of 16 settings.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from tuning import print_row

import distcomp as dc
from distcomp.core.arrays import Matrix, Vector
from distcomp.core.findings import Finding
from distcomp.methods import NASA, SCSC, RoR, RoSVR, SoR
from distcomp.methods.bregman.mirror import Mirror
from distcomp.runtime.engines.local import LocalEngine
from distcomp.runtime.engines.threads import single_threaded_blas
from distcomp.solver.run import Run

CHECKS = 20
WEIGHTS = (0.02, 0.1, 0.5, 0.9)
AXES = ("steps", "inner Jacobians", "inner values")
MEASURES = ("objective gap", "the paper's stationarity")
Grid = dict[tuple[float, float], Mirror]


@dataclass(frozen=True)
class Experiment:
    problem: dc.Problem
    optimum: float
    jacobians: int
    seeds: int

    def trace(self, method: Mirror, seed: int, judge: Mirror | None = None) -> Matrix:
        """A row for each check: the three counts, the gap, and `judge`'s stationarity."""
        engine = LocalEngine()
        run, scorer = (Run(self.problem, engine, seed, 0.0, 1e9) for _ in range(2))
        scorer.adopt(self.problem.prepare(scorer, presolve=False))
        if method.epoch_length is None:
            assert isinstance(method.jacobian_batch, int)
            length = max(1, self.jacobians // (CHECKS * method.jacobian_batch))
            method = replace(method, epoch_length=length)
        at, rows = scorer.snapshot(self.problem.x0), []
        state, judged = method.init(run, at), judge and judge.init(scorer, at)
        try:
            while at.finite:
                measure = judge.paper_stationarity(scorer, judged, at) if judge and judged else 0.0
                counts = state.progress.taken, run.tally.jacobians[0], run.tally.values[0]
                rows.append([*counts, at.objective - self.optimum, measure])
                if run.tally.jacobians[0] >= self.jacobians:
                    return np.array(rows)
                state = method.epoch(run, state, at)
                at = scorer.snapshot(state.x)
        except Finding:
            pass
        finally:
            engine.close()
        return np.full((1, 5), np.inf)

    def tuned(self, label: str, grid: Grid) -> Mirror:
        scores = {key: late(self.trace(method, 0))[3] for key, method in grid.items()}
        best = min(scores, key=scores.__getitem__)
        failed = sum(np.isinf(list(scores.values())))
        print(f"{label}: best at {best}; {failed} of {len(grid)} settings diverge", flush=True)
        return grid[best]

    def report(self, methods: dict[str, Mirror], judge: Mirror, path: Path) -> None:
        """Medians over fresh seeds, of which a diverged run counts as the worst."""
        figure = Figure(figsize=(11, 6.2), layout="constrained")
        grid = figure.subplots(2, 3, sharex="col", sharey="row")
        print_row(["method", *AXES, *MEASURES, "diverged"])
        print_row(["---"] * 7)
        for label, method in methods.items():
            traces = [self.trace(method, seed, judge) for seed in range(1, self.seeds + 1)]
            full = max(traces, key=len)
            median = np.median(np.broadcast_arrays(*traces), axis=0)
            figures = (f"{each:.1e}" for each in np.median(list(map(late, traces)), axis=0)[3:])
            diverged = sum(np.isinf(each[0, 0]) for each in traces)
            print_row([label, *(f"{each:.0f}" for each in full[-1, :3]), *figures, diverged])
            label += " (diverges)" if np.isinf(median).all() else ""
            for row, column in product(range(2), range(3)):
                grid[row, column].loglog(full[1:, column], median[1:, 3 + row], label=label)
        for axes, name in zip(grid[1], AXES, strict=True):
            axes.set_xlabel(name)
            axes.tick_params(which="minor", labelbottom=False)
        for axes, name in zip(grid[:, 0], MEASURES, strict=True):
            axes.set_ylabel(name)
        figure.legend(handles=grid[0, 0].lines, loc="outside upper center", ncols=len(methods))
        figure.savefig(path, dpi=80)


def late(trace: Matrix) -> Vector:
    """The mean over the last quarter of the checks."""
    mean: Vector = trace[-max(1, len(trace) // 4) :].mean(axis=0)
    return mean


def settings(make: Callable[[float, float], Mirror], *axes: tuple[float, ...]) -> Grid:
    return {(first, second): make(first, second) for first, second in product(*axes)}


def batches(jacobian: int, value: int | None = None) -> dict[str, Any]:
    return {"jacobian_batch": jacobian, "value_batch": value or jacobian, "outer_batch": 1}


def scsc(batch: int, stiffness: float, weight: float) -> Mirror:
    return SCSC(step=1 / stiffness, weight=weight, **batches(batch))


def nasa(batch: int, stiffness: float, weight: float) -> Mirror:
    return NASA(step=1 / (stiffness * weight), weight=weight, **batches(batch))


def risk_averse(size: int, rows: int) -> dc.Problem:
    """Problem (34) with a risk aversion of 10, in a ball of radius 10, from a start of length 2."""
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(size, size)) + rng.normal(size=(rows, size, size))
    matrices = (matrices + matrices.transpose(0, 2, 1)) / 2

    def moments(x: Vector, batch: Matrix) -> list[float]:
        rewards = batch @ x @ x / 2
        return [rewards.mean(), rewards @ rewards / len(batch)]

    def slopes(x: Vector, batch: Matrix) -> list[Vector]:
        images = batch @ x
        return [images.mean(axis=0), images @ x @ images / len(batch)]

    outer = dc.level(lambda u: 10 * (u[1] - u[0] ** 2) - u[0], lambda u: [-1 - 20 * u[0], 10.0])
    start = rng.normal(size=size)
    levels = [dc.level(moments, slopes, matrices), outer]
    return dc.Problem(levels, size, dc.regularizers.ball(10), x0=2 * start / np.linalg.norm(start))


def section_4_1(path: Path, quick: bool) -> None:
    problem = risk_averse(*((6, 50) if quick else (50, 1000)))
    experiment = Experiment(
        problem, dc.solve(problem).objective, *((40, 1) if quick else (5000, 5))
    )
    stiffness = (1000.0,) if quick else (15.0, 60.0, 250.0, 1000.0)

    def sor(quadratic: float, quartic: float) -> Mirror:
        kernel = dc.geometry.polynomial(0.025 * quadratic, 0.025 * quartic)
        return SoR(step=0.025, weight=0.5, kernel=kernel, **batches(100))

    grids = {
        "sor 100": settings(sor, stiffness, (0.25, 4.0, 64.0, 1000.0)),
        "scsc 100": settings(partial(scsc, 100), stiffness, WEIGHTS),
        "nasa 100": settings(partial(nasa, 100), stiffness, WEIGHTS),
        "nasa 1": settings(partial(nasa, 1), tuple(32 * each for each in stiffness), WEIGHTS),
    }
    methods = {label: experiment.tuned(label, grid) for label, grid in grids.items()}
    papers = sor(15.8 / 0.025, 6.3e-3 / 0.025)
    experiment.report(methods, papers, path / "bregman-4.1-methods.png")
    sizes = {f"sor {size}": replace(papers, **batches(size, 100)) for size in (1, 10, 100)}
    experiment.report(sizes, papers, path / "bregman-4.1-batches.png")


def section_4_2(path: Path, quick: bool) -> None:
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(300 if quick else 30_000, 30, 5))
    matrices = np.maximum(rng.uniform(0, 2, (30, 5)) + noise, 0)
    problem = dc.models.poisson_inverse(matrices, rng.poisson(0.5, 30))
    experiment = Experiment(
        problem, dc.solve(problem).objective, *((10, 1) if quick else (2000, 5))
    )
    stiffness = (100.0,) if quick else (15.0, 90.0, 540.0, 3200.0)

    def bregman(make: Callable[..., Mirror], **sizes: Any) -> Grid:
        def method(inner: float, outer: float) -> Mirror:
            return make(step=1 / inner, outer_kernel=dc.geometry.burg(outer / inner), **sizes)

        return settings(method, stiffness, (0.01, 0.1, 1.0, 10.0))

    def reduced(value: int, jacobian: int, length: int) -> Callable[..., Mirror]:
        large = {"snapshot_value_batch": value, "snapshot_jacobian_batch": jacobian}
        return partial(RoSVR, epoch_length=length, **large)

    grids = {
        "ror large": bregman(RoR, **batches(100, 10_000)),
        "ror small": bregman(RoR, **batches(20, 400)),
        "ros-vr large": bregman(reduced(10_000, 100, 5), **batches(10, 100)),
        "ros-vr small": bregman(reduced(400, 20, 10), **batches(5, 25)),
        "scsc 100": settings(partial(scsc, 100), stiffness, WEIGHTS),
        "nasa 1": settings(partial(nasa, 1), tuple(16 * each for each in stiffness), WEIGHTS),
    }
    methods = {label: experiment.tuned(label, grid) for label, grid in grids.items()}
    experiment.report(methods, methods["ror large"], path / "bregman-4.2.png")


def run(output_folder: Path, quick: bool) -> None:
    with single_threaded_blas(), np.errstate(all="ignore"):
        for title, section in (("4.1", section_4_1), ("4.2", section_4_2)):
            print(f"\nBregman, section {title}")
            section(output_folder, quick)
