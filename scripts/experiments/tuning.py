"""What the experiments on mean-variance problems share."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from distcomp.core.arrays import Matrix
from distcomp.workflows.compare import Comparison, Trace

SEEDS = range(5)


def curvatures(returns: Matrix) -> tuple[float, float]:
    """The exact mu and L of the mean-variance objective with a risk aversion of 1."""
    eigenvalues = np.linalg.eigvalsh(2 * np.cov(returns.T, bias=True))
    return float(eigenvalues[0]), float(eigenvalues[-1])


def least_gap(trace: Trace) -> float:
    return max(min(trace.gaps), 1e-16)


def draw(
    panels: dict[str, Comparison], columns: int, against: str, path: Path, height: float = 3.0
) -> None:
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(11, rows * height + 0.4), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    for number, (title, comparison) in enumerate(panels.items()):
        axes = grid[number]
        comparison.draw(axes, against)
        axes.set_title(title, fontsize=9)
        axes.tick_params(labelsize=8)
        if number % columns:
            axes.set_ylabel("")
        if number < len(panels) - columns:
            axes.set_xlabel("")
    for axes in grid[len(panels) :]:
        axes.remove()
    figure.legend(handles=grid[0].lines, loc="outside upper center", ncols=len(grid[0].lines))
    figure.savefig(path, dpi=80)


def print_row(cells: Sequence[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
