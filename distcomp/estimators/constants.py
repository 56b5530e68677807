"""The constants that the papers assume known, measured near a point on a sample of rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from distcomp.arrays import Rows, Vector, row_count, take_rows
from distcomp.estimators.variance_reduced import chain_plan, corrected_gradient
from distcomp.levels import NO_INPUT, Linear
from distcomp.problem import Snapshot
from distcomp.regularizers import Separable
from distcomp.run import Run

SAMPLE_ROWS = 2048
KRYLOV_STEPS = 20
# The noise is the spread of this many mini-batches, which together are as large as the sample.
TRIAL_BATCHES = 64
# A step has a fixed cost in Python, so default batches grow with the data.
BATCHES_PER_PASS = 1000


@dataclass(frozen=True)
class Constants:
    """These describe the objective without its regulariser, in directions that keep a budget."""

    # L and mu: the largest and the least curvature.
    smoothness: float
    convexity: float
    # Variance-reduced gradients on batches of b rows act as if L were larger by `noise / b`.
    noise: float

    def step(self, batch: float) -> float:
        """The step that suits gradients on batches of this size."""
        return 1.0 / (self.smoothness + self.noise / batch)

    def batch(self, rows: int) -> int:
        """A batch for `rows` rows of data. Past `noise / L`, more rows barely lengthen the step."""
        useful = min(self.noise / self.smoothness / 4, math.sqrt(rows) / 4)
        return math.ceil(max(useful, rows / BATCHES_PER_PASS, 4))


def estimate_constants(run: Run, x: Vector) -> Constants:
    """Reads up to `SAMPLE_ROWS` rows of each source. The result follows the scale of the data."""
    affordable = run.rows_left // (4 * max(1, len(run.problem.sources)))
    sample = run.sample(max(1, min(SAMPLE_ROWS, affordable)))
    here = _sampled_snapshot(run, x, sample)
    tangent = _tangent(run)

    def change(move: Vector) -> Vector:
        return tangent(_sampled_snapshot(run, x + move, sample).gradient - here.gradient)

    first = tangent(run.rng.standard_normal(x.size))
    if first.any():
        first /= np.linalg.norm(first)
        length = _probe_length(change, first, here)
        curvatures, steepest = _curvatures(lambda v: change(length * v) / length, first, tangent)
        smoothness = float(np.abs(curvatures).max())
        if smoothness > 0:
            spread = _spread(run, here, x + length * steepest, sample) / length**2
            noise = spread / smoothness if np.isfinite(spread) else 0.0
            return Constants(smoothness, max(float(curvatures.min()), 0.0), noise)
    # No curvature is in sight, so a step may be as long as x itself.
    slope = float(np.linalg.norm(here.gradient)) / (float(np.linalg.norm(x)) or 1.0)
    return Constants(slope if 0 < slope < np.inf else 1.0, 0.0, 0.0)


def _sampled_snapshot(run: Run, x: Vector, sample: Sequence[Rows]) -> Snapshot:
    linears, u = [], NO_INPUT
    for level, rows in zip(run.levels, sample, strict=True):
        linears.append(Linear(x, u, level.value(x, u, rows), level.jacobian(x, u, rows)))
        u = linears[-1].value
    return run.problem.snapshot(x, linears)


def _tangent(run: Run) -> Callable[[Vector], Vector]:
    """A budget rules out the market direction, whose curvature would dwarf all others."""
    regularizer = run.problem.regularizer
    if isinstance(regularizer, Separable) and regularizer.budget is not None:
        return lambda v: v - v.mean()
    return lambda v: v


def _probe_length(change: Callable[[Vector], Vector], direction: Vector, here: Snapshot) -> float:
    """A move that changes the gradient by much more than rounding and much less than itself."""
    least = 1e-5 * float(np.linalg.norm(here.x))
    length, slope = least or 1e-5, float(np.linalg.norm(here.gradient))
    for _ in range(3):
        changed = float(np.linalg.norm(change(length * direction)))
        if changed < 1e-8 * slope:
            length *= 1e3
        elif changed > 1e-1 * slope and length > 1e3 * least:
            length /= 1e3
        else:
            break
    return length


def _curvatures(
    hessian_times: Callable[[Vector], Vector], first: Vector, tangent: Callable[[Vector], Vector]
) -> tuple[Vector, Vector]:
    """The Hessian's eigenvalues within a Krylov space, and the direction of the largest."""
    basis, images = first[None, :], [hessian_times(first)]
    while len(images) < KRYLOV_STEPS:
        new = images[-1]
        for _ in range(2):
            new = tangent(new - (basis @ new) @ basis)
        if not np.linalg.norm(new) > 1e-6 * np.linalg.norm(images[0]):
            break
        basis = np.vstack([basis, new / np.linalg.norm(new)])
        images.append(hessian_times(basis[-1]))
    reduced = np.nan_to_num(basis @ np.transpose(images), posinf=0.0, neginf=0.0)
    values, vectors = np.linalg.eigh((reduced + reduced.T) / 2)
    return values, vectors[:, np.argmax(np.abs(values))] @ basis


def _spread(run: Run, anchor: Snapshot, x: Vector, sample: Sequence[Rows]) -> float:
    """The variance that the variance-reduced gradient at `x` would have on batches of one row."""
    size = SAMPLE_ROWS // TRIAL_BATCHES
    plan = chain_plan(len(sample), size, size, size)
    trials = [_dealt(run, sample[position], size) for position, _ in plan]
    tangent = _tangent(run)
    gradients = [
        tangent(corrected_gradient(run.levels, anchor, x, batches))
        for batches in zip(*trials, strict=True)
    ]
    return size * float(np.var(gradients, axis=0).sum())


def _dealt(run: Run, rows: Rows, size: int) -> list[Rows]:
    """The rows, shuffled and dealt into `TRIAL_BATCHES` batches; too few rows are repeated."""
    if not rows:
        return [()] * TRIAL_BATCHES
    hands = run.rng.permutation(TRIAL_BATCHES * size).reshape(-1, size) % row_count(rows)
    return [tuple(take_rows(array, hand) for array in rows) for hand in hands]
