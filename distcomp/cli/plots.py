"""The commands' pictures. No window or pyplot state is involved."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from distcomp.core.arrays import Vector
from distcomp.io import plot_safe
from distcomp.io.figures import save_figure
from distcomp.result import Result

MOST_BARS = 25
MOST_BANDS = 10
LONGEST_LABEL = 30


def plot_solve(
    result: Result, tol: float, histogram: tuple[Vector, Vector], report: dict[str, Any], path: str
) -> None:
    figure = Figure(figsize=(15, 4.5), layout="constrained")
    convergence, holdings, losses = figure.subplots(1, 3)
    gaps = [max(record.stationarity, 1e-16) for record in result.history]
    convergence.semilogy([record.passes for record in result.history], gaps, marker="o")
    convergence.axhline(max(tol, 1e-16), color="grey", linestyle="--", label="tolerance")
    convergence.set(xlabel="passes over the rows", ylabel="estimated relative gap", xlim=(0, None))
    convergence.set_title(f"{result.method}: {result.status}")
    convergence.legend()

    held = sorted((item for item in result.weights.items() if item[1]), key=lambda i: -abs(i[1]))
    shown = held[:MOST_BARS]
    holdings.barh(range(len(shown)), [weight for _, weight in shown])
    holdings.set_yticks(range(len(shown)), [_label(name) for name, _ in shown], fontsize=8)
    holdings.invert_yaxis()
    largest = f" (the largest {len(shown)})" if len(shown) < len(held) else ""
    holdings.set(xlabel="weight", title=f"{len(held)} of {result.x.size} assets held{largest}")

    losses.stairs(histogram[1], histogram[0], fill=True, color="silver")
    for key, name, colour in (("var", "VaR", "C1"), ("cvar", "CVaR", "C3")):
        label = f"{name} {100 * report['confidence']:.10g}%: {report[key]:.4g}"
        losses.axvline(report[key], color=colour, label=label)
    losses.set(xlabel="loss (the end bars hold all beyond)", ylabel="probability", title="losses")
    losses.xaxis.set_major_locator(MaxNLocator(6))
    losses.legend()
    save_figure(figure, path)


def plot_frontier(points: list[dict[str, Any]], risk_name: str, path: str) -> None:
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    curve, mix = figure.subplots(1, 2)
    points = sorted(points, key=lambda point: point[risk_name])
    risks = [point[risk_name] for point in points]
    curve.plot(risks, [point["mean_return"] for point in points], marker="o")
    curve.set(xlabel=risk_name, ylabel="mean return", title="efficient frontier")
    mix.set(xlabel=risk_name, ylabel="weight", title="holdings along it")
    for axes in (curve, mix):
        axes.xaxis.set_major_locator(MaxNLocator(6))
    if points:
        _bands(mix, risks, points)
    save_figure(figure, path)


def _bands(axes: Any, risks: list[float], points: list[dict[str, Any]]) -> None:
    """Long weights are stacked upwards and short ones downwards."""
    names = list(points[0]["weights"])
    weights = np.array([list(point["weights"].values()) for point in points]).T
    order = [k for k in np.argsort(-np.abs(weights).max(axis=1)) if weights[k].any()]
    named, others = order[:MOST_BANDS], order[MOST_BANDS:]
    colours = [f"C{k}" for k in range(len(named))] + ["gainsboro"]
    for side in (np.minimum(weights, 0), np.maximum(weights, 0)):
        bands = axes.stackplot(risks, *side[named], side[others].sum(axis=0), colors=colours)
    labels = [_label(names[k]) for k in named] + ([f"{len(others)} others"] if others else [])
    axes.legend(bands[: len(labels)], labels, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    axes.margins(0)


def _label(name: str) -> str:
    return plot_safe(name if len(name) <= LONGEST_LABEL else name[: LONGEST_LABEL - 3] + "...")
