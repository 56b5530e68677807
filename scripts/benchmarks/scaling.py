"""Strong and weak scaling on Ray, with a cost model and its projection to 10^10 rows.

    python scripts/benchmarks/scaling.py
    ray submit clusters/aws.yaml scripts/benchmarks/scaling.py -- --address auto --workers 1 8 32

The problem is a long-only semideviation portfolio on generated returns, and each worker has one
CPU. This file imports no other script, because `ray submit` uploads only one.
"""

import argparse
import json
import platform
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import median
from timeit import repeat
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import nnls

import distcomp as dc
from distcomp.data.non_finite import FindNonFinite
from distcomp.data.source import ArraySource
from distcomp.runtime.engines.cluster import open_engine
from distcomp.runtime.engines.engine import Usage
from distcomp.runtime.engines.threads import core_count, single_threaded_blas
from distcomp.runtime.engines.tree import FAN_OUT
from distcomp.solver.run import Run

SOLVE_PARTS = ("snapshots", "gathering", "driver")
PROJECTED_ROWS = 10**10
PROJECTED_WORKERS = (16, 32, 64, 128, 256, 512, 1024)
COLOURS = {"loading": "grey", "snapshots": "C0", "gathering": "C1", "driver": "C2"}


@dataclass(frozen=True, order=True)
class Size:
    workers: int
    rows: int
    columns: int


@dataclass(frozen=True)
class Timing:
    """One solve on loaded data. "snapshots" is all work on the workers, sampled curvature too."""

    seconds: dict[str, float]
    passes: float
    rounds: int

    @property
    def total(self) -> float:
        return sum(self.seconds[part] for part in SOLVE_PARTS)


def experiments(workers: list[int], rows: int, columns: int) -> dict[str, list[Size]]:
    most = workers[-1]
    return {
        "strong": [Size(count, rows, columns) for count in workers],
        "weak": [Size(count, rows * count // most, columns) for count in workers],
        "rows": [Size(most, rows // share, columns) for share in (8, 4, 2, 1)],
        "columns": [Size(most, rows // 4, max(2, columns * step // 4)) for step in (1, 2, 4, 8)],
        "fewest workers": [Size(workers[0], rows // share, columns) for share in (8, 4)],
    }


def problem_of(size: Size) -> dc.Problem:
    return dc.models.portfolio(dc.data.factor_returns(size.rows, size.columns), "semideviation")


def timed_solve(cluster: dc.Cluster, size: Size) -> Timing:
    with open_engine(cluster=cluster) as engine:
        usage = engine.usage = Usage()
    start = time.perf_counter()
    result = dc.solve(problem_of(size), cluster=cluster)
    elapsed = time.perf_counter() - start
    if not result.converged:
        raise SystemExit(f"{size} did not converge: {result.message}")
    seconds = {
        "loading": usage.seconds["load"],
        "snapshots": usage.seconds["reduce"],
        "gathering": usage.seconds["gather"],
        "driver": elapsed - sum(usage.seconds.values()),
    }
    return Timing(seconds, result.passes, usage.rounds["reduce"] + usage.rounds["gather"])


def measure(cluster: dc.Cluster, size: Size, repeats: int) -> Timing:
    """The first solve loads the rows and warms the kernels; the rest give medians."""
    first, *later = (timed_solve(cluster, size) for _ in range(repeats + 1))
    seconds = {part: median(each.seconds[part] for each in later) for part in SOLVE_PARTS}
    timing = Timing({"loading": first.seconds["loading"], **seconds}, first.passes, first.rounds)
    print(size, *(f"{part} {value:.3f} s" for part, value in timing.seconds.items()), flush=True)
    return timing


def pass_seconds(cluster: dc.Cluster, size: Size, repeats: int) -> float:
    problem, times = problem_of(size), []
    with open_engine(cluster=cluster) as engine, single_threaded_blas():
        run = Run(problem, engine, seed=0, tol=0.0, max_passes=np.inf)
        run.adopt(problem.prepare(run, presolve=True))
        for step in range(3 * repeats + 1):
            start, before = time.perf_counter(), run.passes
            run.snapshot(problem.x0 * (1 + 1e-9 * step))
            times.append((time.perf_counter() - start) / (run.passes - before))
    return median(times[1:])


def passes_in_turn(sizes: list[Size], address: str | None, repeats: int) -> dict[int, float]:
    """The sizes alternate, so that a machine whose speed drifts treats them alike."""
    times: dict[int, list[float]] = {size.workers: [] for size in sizes}
    for size in sizes * min(repeats, 3):
        with dc.Cluster(size.workers, address) as cluster:
            times[size.workers].append(pass_seconds(cluster, size, repeats))
    return {workers: median(each) for workers, each in times.items()}


def empty_round_seconds(cluster: dc.Cluster, workers: int) -> float:
    source = ArraySource(np.zeros(workers))
    with open_engine(cluster=cluster) as engine:
        return median(repeat(lambda: engine.reduce(source, FindNonFinite()), number=1, repeat=51))


def against_in_process(cluster: dc.Cluster, size: Size, repeats: int) -> dict[str, float]:
    with dc.Cluster() as local:
        pairs = [(timed_solve(cluster, size), timed_solve(local, size)) for _ in range(repeats + 1)]
    on_ray, in_process = (median(pair[side].total for pair in pairs[1:]) for side in (0, 1))
    return {"on_ray_seconds": on_ray, "in_process_seconds": in_process}


def run_all(
    plan: dict[str, list[Size]], address: str | None, repeats: int
) -> tuple[dict[Size, Timing], dict[str, Any]]:
    sizes = sorted({size for each in plan.values() for size in each})
    timings: dict[Size, Timing] = {}
    empty_rounds: dict[int, float] = {}
    for full in plan["strong"]:
        with dc.Cluster(full.workers, address) as cluster:
            for size in sizes:
                if size.workers == full.workers and size != full:
                    timings[size] = measure(cluster, size, repeats)
            timings[full] = measure(cluster, full, repeats)
            empty_rounds[full.workers] = empty_round_seconds(cluster, full.workers)
            if full == plan["strong"][-1]:
                whole = against_in_process(cluster, full, repeats)
    passes = passes_in_turn(plan["strong"], address, repeats)
    return timings, {
        "pass_seconds": passes,
        "pass_speedup": passes[min(passes)] / passes[max(passes)],
        **whole,
        "solve_time_ratio": whole["on_ray_seconds"] / whole["in_process_seconds"],
        "empty_round_seconds": empty_rounds,
        "rounds_per_pass": timings[full].rounds / timings[full].passes,
    }


def calls_in_series(workers: int) -> int:
    """The calls made one after another on the longest path down the tree of workers."""
    return min(workers, FAN_OUT) + calls_in_series(-(-workers // FAN_OUT) - 1) if workers else 0


def terms(size: Size) -> dict[str, dict[str, float]]:
    """What each part's time is taken to be linear in."""
    shard, columns = size.rows * size.columns / size.workers, float(size.columns)
    calls = calls_in_series(size.workers)
    return {
        "loading": {"workers": size.workers, "shard entries": shard},
        "snapshots": {"calls": calls, "shard entries": shard, "d^3": columns**3 / size.workers},
        "gathering": {"calls": calls, "d^2": columns**2},
        "driver": {"1": 1.0, "d^2": columns**2, "d^3": columns**3},
    }


class CostModel:
    """Seconds for each term: none negative, and fitted to relative errors."""

    def __init__(self, timings: dict[Size, Timing]) -> None:
        self.coefficients: dict[str, dict[str, float]] = {}
        for part, names in terms(next(iter(timings))).items():
            design = np.array([list(terms(size)[part].values()) for size in timings], dtype=float)
            seconds = np.array([timing.seconds[part] for timing in timings.values()])
            weights, units = 1 / np.maximum(seconds, 0.01), design.max(axis=0)
            fitted = nnls(design / units * weights[:, None], seconds * weights)[0] / units
            self.coefficients[part] = dict(zip(names, fitted.tolist(), strict=True))

    def seconds(self, size: Size) -> dict[str, float]:
        return {
            part: sum(self.coefficients[part][name] * value for name, value in values.items())
            for part, values in terms(size).items()
        }

    def total(self, size: Size) -> float:
        return sum(self.seconds(size)[part] for part in SOLVE_PARTS)


def report(plan: dict[str, list[Size]], timings: dict[Size, Timing]) -> dict[str, Any]:
    # The largest run is among those held out, as the projection extrapolates too.
    held_out = {plan["strong"][-1], plan["rows"][1], plan["columns"][1]}
    model = CostModel({size: each for size, each in timings.items() if size not in held_out})
    runs = {
        size: {
            **asdict(size),
            **asdict(timing),
            "solve_seconds": timing.total,
            "model_seconds": model.total(size),
            "held_out": size in held_out,
        }
        for size, timing in timings.items()
    }
    columns = plan["strong"][0].columns
    projected = [Size(count, PROJECTED_ROWS, columns) for count in PROJECTED_WORKERS]
    return {
        "measured": {name: [runs[size] for size in sizes] for name, sizes in plan.items()},
        "cost_model": {
            "seconds_per_term": model.coefficients,
            "worst_held_out_error": max(
                abs(model.total(size) / timings[size].total - 1) for size in held_out
            ),
        },
        "projection": {
            "note": "A projection, not a measurement. It assumes that every shard fits in its "
            "worker's memory, and that cores and calls are as fast as in the measured runs.",
            "runs": [
                {
                    **asdict(size),
                    "gigabytes_per_worker": 8e-9 * size.rows * size.columns / size.workers,
                    "seconds": model.seconds(size),
                    "solve_seconds": model.total(size),
                }
                for size in projected
            ],
        },
    }


def plot_measured(measured: dict[str, Any], path: Path) -> None:
    varied = {"strong": "workers", "weak": "workers", "rows": "rows", "columns": "columns"}
    figure = Figure(figsize=(15, 6), layout="constrained")
    grid = figure.subplots(2, 4, sharex="col", height_ratios=(2, 1))
    for (name, axis), (solving, loading) in zip(varied.items(), grid.T, strict=True):
        runs = measured[name]
        labels, top = [f"{run[axis]:,}" for run in runs], np.zeros(len(runs))
        for part in SOLVE_PARTS:
            heights = [run["seconds"][part] for run in runs]
            bars = solving.bar(labels, heights, bottom=top, label=part, color=COLOURS[part])
            top += heights
        solving.bar_label(bars, [f"{run['passes']:.1f} passes" for run in runs], fontsize=8)
        solving.set_ylim(0, 1.1 * top.max())
        loading.tick_params(axis="x", labelsize=8)
        loading.bar(labels, [run["seconds"]["loading"] for run in runs], color=COLOURS["loading"])
        fixed = {key: runs[0][key] for key in ("workers", "rows", "columns") if key != axis}
        if name == "weak":
            fixed["rows a worker"] = fixed.pop("rows") // runs[0]["workers"]
        title = f"{name.capitalize()} scaling" if axis == "workers" else f"More {name}"
        solving.set_title(f"{title}\n" + ", ".join(f"{n:,} {key}" for key, n in fixed.items()))
        loading.set_xlabel(axis)
    grid[0, 0].set_ylabel("seconds to solve, data loaded")
    grid[1, 0].set_ylabel("seconds to load")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=110)


def plot_model(results: dict[str, Any], path: Path) -> None:
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    check, projection = figure.subplots(1, 2)
    runs = [run for each in results["measured"].values() for run in each]
    for label, held_out in (("fitted", False), ("held out", True)):
        chosen = [run for run in runs if run["held_out"] == held_out]
        points = [(run["solve_seconds"], run["model_seconds"]) for run in chosen]
        check.plot(*zip(*points, strict=True), "s" if held_out else "o", label=label)
    check.axline((0, 0), slope=1, color="grey", linewidth=1)
    check.set(title="Cost model against measurement", xlabel="measured, s", ylabel="model, s")
    check.legend()
    runs = results["projection"]["runs"]
    for part, colour in COLOURS.items():
        seconds = [run["seconds"][part] for run in runs]
        projection.loglog(PROJECTED_WORKERS, seconds, "--", label=part, color=colour)
    projection.set_xticks(PROJECTED_WORKERS, [str(count) for count in PROJECTED_WORKERS])
    projection.set_xticks([], minor=True)
    title = f"PROJECTION, not measured: $10^{{10}}$ rows, {runs[0]['columns']} columns"
    projection.set(title=title, xlabel="workers of one CPU", ylabel="seconds")
    projection.legend()
    figure.savefig(path, dpi=110)


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    doublings = [2**power for power in range(max(2, core_count().bit_length()))]
    parser.add_argument("--workers", type=int, nargs="+", default=doublings)
    parser.add_argument("--rows", type=int, default=2_000_000, help="rows of the largest run")
    parser.add_argument("--columns", type=int, default=100)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--address", help='"auto" under ray submit')
    parser.add_argument("--output", type=Path, default=Path("out"), help="a folder")
    given = parser.parse_args()
    if min(*given.workers, given.repeats, given.columns // 8, given.rows // 1000) < 1:
        parser.error("needs at least 1 worker, 1 repeat, 8 columns and 1000 rows")
    return given


def main() -> None:
    given = arguments()
    given.output.mkdir(parents=True, exist_ok=True)
    plan = experiments(sorted(set(given.workers)), given.rows, given.columns)
    timings, on_ray = run_all(plan, given.address, given.repeats)
    results = {
        "driver_machine": {"platform": platform.platform(), "cores": core_count()},
        "repeats": given.repeats,
        "on_ray": on_ray,
        **report(plan, timings),
    }
    (given.output / "scaling.json").write_text(json.dumps(results, indent=1) + "\n")
    plot_measured(results["measured"], given.output / "scaling.png")
    plot_model(results, given.output / "scaling_model.png")
    print(json.dumps(on_ray, indent=1))
    print(f"worst held-out error: {results['cost_model']['worst_held_out_error']:.0%}")
    print(f"wrote scaling.json, scaling.png and scaling_model.png in {given.output.resolve()}")


if __name__ == "__main__":
    main()
