"""Time distcomp against its peers. It needs the `bench` extra and an otherwise idle machine."""

import argparse
import json
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import workloads
from matplotlib.figure import Figure
from workloads import Race

GAP = 1e-8


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    # BLAS threads spin for a while after the other side's turn.
    time.sleep(0.3)
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def measure(race: Race, repeats: int) -> dict[str, Any]:
    """Both sides in turn. Ours runs once beforehand, so that its kernels are compiled."""
    row: dict[str, Any] = {"workload": race.workload, "peer": race.peer_name}
    race.ours()
    target = best = first_gap = np.nan
    if race.score is not None:
        best = race.score(race.optimum().x)
        first_gap = abs(race.score(race.start) - best)
        target = best + GAP * first_gap
    if race.tunes_peer:
        race.peer(target)
    ours, theirs = [], []
    while len(ours) < repeats or (sum(ours) + sum(theirs) < 5 and len(ours) < 5 * repeats):
        seconds, result = timed(race.ours)
        ours.append(seconds)
        seconds, point = timed(lambda: race.peer(target))
        theirs.append(seconds)
    row |= {"seconds": median(ours), "peer_seconds": median(theirs), "runs": len(ours)}
    row["ratio"] = row["peer_seconds"] / row["seconds"]
    if race.score is not None:
        row |= {"passes": result.passes, "status": result.status, "violation": result.violation}
        row["gap"], row["peer_gap"] = (
            (race.score(x) - best) / first_gap for x in (result.x, point)
        )
    return row


def line(row: dict[str, Any]) -> str:
    scored = "gap" in row
    right = not scored or (row["status"] == "converged" and row["gap"] <= GAP)
    cells = [
        row["workload"],
        row["peer"],
        f"{row['peer_seconds']:.3g}",
        f"{row['seconds']:.3g}",
        f"{row['ratio']:.3g}" + ("" if right else ", not converged"),
        f"{row['passes']:.1f}" if scored else "",
        f"{row['gap']:.0e} / {row['peer_gap']:.0e}" if scored else "",
    ]
    return "| " + " | ".join(cells) + " |"


def plot(rows: list[dict[str, Any]], path: Path) -> None:
    rows = sorted((row for row in rows if "gap" in row), key=lambda row: row["ratio"])
    if not rows:
        print("No plot: it shows solves, and these workloads time none.")
        return
    figure = Figure(figsize=(9, 1 + 0.42 * len(rows)), layout="constrained")
    axes = figure.subplots()
    ratios = np.array([row["ratio"] for row in rows])
    bars = axes.barh(range(len(rows)), ratios - 1, left=1)
    axes.bar_label(bars, [f"{ratio:.3g}x" for ratio in ratios], padding=3)
    labels = [f"{row['workload']}\nagainst {row['peer']}" for row in rows]
    axes.set_yticks(range(len(rows)), labels, fontsize=8)
    axes.set(xscale="log", xlim=(min(1, ratios.min()), 3 * ratios.max()))
    axes.set_xlabel("the peer's time over distcomp's")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=workloads.GENERATED, help="(default: all)")
    parser.add_argument("--file", help="a daily file of the French library, to time the command")
    parser.add_argument("--labelled", type=Path, help="a folder with a9a.t and spambase.data")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1.0, help="a multiple of the rows")
    parser.add_argument("--output", type=Path, help="a folder for speed.json and speed.png")
    args = parser.parse_args()
    names = workloads.GENERATED if args.only is None else args.only
    groups = [workloads.GENERATED[name](args.scale) for name in names]
    groups += [workloads.real_rows(args.labelled)] if args.labelled else []
    print("| Workload | Peer | Peer, s | distcomp, s | Ratio | Passes | Gap, ours / peer's |")
    print("|---" * 7 + "|")
    rows = []
    for group in groups + ([workloads.command(args.file)] if args.file else []):
        for race in group:
            rows.append(measure(race, args.repeats))
            print(line(rows[-1]), flush=True)
    if args.output is not None:
        args.output.mkdir(parents=True, exist_ok=True)
        (args.output / "speed.json").write_text(json.dumps(rows, indent=2))
        plot(rows, args.output / "speed.png")


if __name__ == "__main__":
    main()
