"""The constants that the papers assume known, measured near a point on a sample of rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from distcomp.arrays import Rows, Vector, row_count, take_rows
from distcomp.estimators.variance_reduced import chain_plan, corrected_gradient, sampled_gradient
from distcomp.levels import NO_INPUT, Linear, chain_gradient
from distcomp.problem import Snapshot
from distcomp.regularizers import Separable
from distcomp.run import Run

SAMPLE_ROWS = 2048
KRYLOV_STEPS = 20
# The noise is the spread of mini-batches of this size, which together cover the sample.
TRIAL_ROWS = 32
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
    # One row's gradient is off by about this, times the distance that x may have to travel.
    scatter: float
    # Each oracle's part in that, against the largest part, in the order of `chain_plan`.
    shares: list[float]

    def times(self, factor: float) -> "Constants":
        """Constants that give steps shorter by `factor`."""
        smoothness, noise, scatter = (
            factor * each for each in (self.smoothness, self.noise, self.scatter)
        )
        return replace(self, smoothness=smoothness, noise=noise, scatter=scatter)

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
    here = _off_a_kink(run, _sampled_snapshot(run, x, sample), sample)
    x, tangent = here.x, _tangent(run)

    def change(move: Vector) -> Vector:
        return tangent(_sampled_snapshot(run, x + move, sample).gradient - here.gradient)

    # Where no curvature is in sight, a step may be as long as x itself.
    slope = float(np.linalg.norm(here.gradient)) / (float(np.linalg.norm(x)) or 1.0)
    smoothness, convexity, noise = slope if 0 < slope < np.inf else 1.0, 0.0, 0.0
    trials = _trial_batches(run, sample)
    first = tangent(run.rng.standard_normal(x.size))
    if first.any():
        first /= np.linalg.norm(first)
        length = _probe_length(change, first, here)
        curvatures, steepest = _curvatures(lambda v: change(length * v) / length, first, tangent)
        if curvatures.any():
            smoothness, convexity = np.abs(curvatures).max(), max(curvatures.min(), 0.0)
            near = x + length * steepest
            corrected = [corrected_gradient(run.levels, here, near, each) for each in trials]
            noise = _row_variance(corrected, tangent) / (length**2 * smoothness)

    by_oracle = zip(*(_errors(run, here, each) for each in trials), strict=True)
    deviations = np.sqrt([_row_variance(errors, tangent) for errors in by_oracle])
    shares = deviations / deviations.max() if deviations.any() else np.ones(deviations.size)
    stepped = run.problem.regularizer.prox(x - here.gradient / smoothness, 1 / smoothness)
    reach = max(np.linalg.norm(x), np.linalg.norm(stepped - x))
    scatter = np.linalg.norm(deviations) / reach if reach > 0 else 0.0
    return Constants(
        float(smoothness), float(convexity), float(noise), float(scatter), shares.tolist()
    )


def _sampled_snapshot(run: Run, x: Vector, sample: Sequence[Rows]) -> Snapshot:
    linears, u = [], NO_INPUT
    for level, rows in zip(run.levels, sample, strict=True):
        linears.append(Linear(x, u, level.value(x, u, rows), level.jacobian(x, u, rows)))
        u = linears[-1].value
    return run.problem.snapshot(x, linears)


def _off_a_kink(run: Run, here: Snapshot, sample: Sequence[Rows]) -> Snapshot:
    """A deviation has a kink at x = 0, where all losses are equal: measure a little downhill."""
    slope = float(np.linalg.norm(here.gradient))
    if here.x.any() or not 0 < slope < np.inf:
        return here
    # This step promises a tenth of the objective, whatever the units.
    step = (0.1 * abs(here.objective) or 0.1 * slope) / slope**2
    downhill = run.problem.regularizer.project(-step * here.gradient)
    jump = _sampled_snapshot(run, 1e-12 * downhill, sample).gradient - here.gradient
    return _sampled_snapshot(run, downhill, sample) if np.linalg.norm(jump) > 0.01 * slope else here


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


def _trial_batches(run: Run, sample: Sequence[Rows]) -> list[tuple[Rows, ...]]:
    """The sample, shuffled for each oracle and dealt into batches; too few rows are repeated."""
    longest = max((row_count(rows) for rows in sample if rows), default=0)
    count = max(12, math.ceil(longest / TRIAL_ROWS))

    def dealt(rows: Rows) -> list[Rows]:
        if not rows:
            return [()] * count
        hands = run.rng.permutation(count * TRIAL_ROWS).reshape(-1, TRIAL_ROWS) % row_count(rows)
        return [tuple(take_rows(array, hand) for array in rows) for hand in hands]

    oracles = chain_plan(len(sample), TRIAL_ROWS, TRIAL_ROWS, TRIAL_ROWS)
    return list(zip(*(dealt(sample[level]) for level, _ in oracles), strict=True))


def _errors(run: Run, here: Snapshot, batches: Sequence[Rows]) -> list[Vector]:
    """For each oracle, the error in the plain gradient that comes from its batch alone."""
    x, inputs = here.x, [each.u for each in here.levels]
    exact = [each.jacobian for each in here.levels]
    plain, errors = sampled_gradient(run.levels, x, inputs, batches), []
    for k, level in enumerate(run.levels):
        if k < len(exact) - 1:
            moved = [*inputs[: k + 1], level.value(x, inputs[k], batches[2 * k])]
            for later in here.levels[k + 1 : -1]:
                moved.append(later.value + later.jacobian[:, x.size :] @ (moved[-1] - later.u))
            errors.append(sampled_gradient(run.levels, x, moved, batches) - plain)
        jacobian = level.jacobian(x, inputs[k], batches[len(errors)])
        errors.append(chain_gradient([*exact[:k], jacobian, *exact[k + 1 :]]) - here.gradient)
    return errors


def _row_variance(gradients: Sequence[Vector], tangent: Callable[[Vector], Vector]) -> float:
    """The variance that the trial batches' gradients would have with one row each."""
    variance = TRIAL_ROWS * float(np.var([tangent(each) for each in gradients], axis=0).sum())
    return variance if math.isfinite(variance) else 0.0
