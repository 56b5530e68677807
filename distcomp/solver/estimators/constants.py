"""The constants that the papers assume known, measured near a point on a sample of rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from distcomp.core.arrays import Vector, take_rows
from distcomp.core.batch import NO_ROWS, Batch
from distcomp.core.jacobians import chain_gradient, times_input
from distcomp.core.snapshot import NO_INPUT, Snapshot
from distcomp.solver.estimators.variance_reduced import (
    chain_plan,
    corrected_gradient,
    sampled_gradient,
)
from distcomp.solver.run import Run

SAMPLE_ROWS = 2048
KRYLOV_STEPS = 20
# The noise is the spread of mini-batches of this size, which together cover the sample.
TRIAL_ROWS = 32
# A spread of fewer batches than this would itself be mostly noise.
LEAST_TRIALS = 12
# A step has a fixed cost in Python, so default batches grow with the data.
BATCHES_PER_PASS = 1000
# A default batch is this share of the most rows that are of use, but has at least LEAST_BATCH.
USEFUL_SHARE, LEAST_BATCH = 0.25, 4
# One estimate spends at most this share of the budget that is left.
BUDGET_SHARE = 0.25
# A kink at 0 shows as a jump of KINK_JUMP of the gradient over KINK_PROBE of a step that promises
# DOWNHILL of the objective.
KINK_JUMP, KINK_PROBE, DOWNHILL = 0.01, 1e-12, 0.1
# Differences are taken over PROBE of x's length. That is changed by PROBE_FACTOR, up to PROBE_TRIES
# times, until the gradient's relative change lies in PROBE_CHANGES: above rounding, and still
# linear.
PROBE, PROBE_FACTOR, PROBE_TRIES, PROBE_CHANGES = 1e-5, 1e3, 3, (1e-8, 0.1)
# A Krylov vector shorter than this share of the first is the differences' error.
KRYLOV_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Constants:
    """These describe the objective without its regulariser, in directions that keep a budget."""

    # L and mu: the largest and the least curvature.
    smoothness: float
    convexity: float
    # Variance-reduced gradients on batches of b rows act as if L were larger by `noise / b`.
    noise: float
    # One row's gradient is off by about this, times the distance that x may have to travel.
    gradient_noise: float
    # Each oracle's part in that, against the largest part, in the order of `chain_plan`.
    shares: list[float]

    def times(self, factor: float) -> "Constants":
        """Constants that give steps shorter by `factor`."""
        smoothness, noise, gradient_noise = (
            factor * each for each in (self.smoothness, self.noise, self.gradient_noise)
        )
        return replace(self, smoothness=smoothness, noise=noise, gradient_noise=gradient_noise)

    def step(self, batch: float) -> float:
        """The step that suits gradients on batches of this size."""
        return 1.0 / (self.smoothness + self.noise / batch)

    def batch(self, rows: int) -> int:
        """A batch for `rows` rows of data. Past `noise / L`, more rows barely lengthen the step."""
        useful = USEFUL_SHARE * min(self.noise / self.smoothness, math.sqrt(rows))
        return math.ceil(max(useful, rows / BATCHES_PER_PASS, LEAST_BATCH))


def estimate_constants(run: Run, x: Vector) -> Constants:
    """Reads up to `SAMPLE_ROWS` rows of each source. The result follows the scale of the data."""
    affordable = int(BUDGET_SHARE * run.rows_left) // max(1, len(run.problem.sources))
    sample = run.sample(max(1, min(SAMPLE_ROWS, affordable)))
    here = _off_a_kink(run, _sampled_snapshot(run, x, sample), sample)
    # A budget rules out the market direction, whose curvature would dwarf all others.
    x, tangent = here.x, run.problem.regularizer.tangent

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
    gradient_noise = np.linalg.norm(deviations) / reach if reach > 0 else 0.0
    return Constants(
        float(smoothness), float(convexity), float(noise), float(gradient_noise), shares.tolist()
    )


def _sampled_snapshot(run: Run, x: Vector, sample: Sequence[Batch]) -> Snapshot:
    linears, u = [], NO_INPUT
    for level, rows in zip(run.levels, sample, strict=True):
        linears.append(level.linearize(x, u, rows))
        u = linears[-1].value
    return run.problem.snapshot(x, linears)


def _off_a_kink(run: Run, here: Snapshot, sample: Sequence[Batch]) -> Snapshot:
    """A deviation has a kink at x = 0, where all losses are equal: measure a little downhill."""
    slope = float(np.linalg.norm(here.gradient))
    if here.x.any() or not 0 < slope < np.inf:
        return here
    step = DOWNHILL * (abs(here.objective) or slope) / slope**2
    downhill = run.problem.regularizer.project(-step * here.gradient)
    jump = _sampled_snapshot(run, KINK_PROBE * downhill, sample).gradient - here.gradient
    return (
        _sampled_snapshot(run, downhill, sample)
        if np.linalg.norm(jump) > KINK_JUMP * slope
        else here
    )


def _probe_length(change: Callable[[Vector], Vector], direction: Vector, here: Snapshot) -> float:
    """A move that changes the gradient by much more than rounding and much less than itself."""
    least = PROBE * float(np.linalg.norm(here.x))
    length, slope = least or PROBE, float(np.linalg.norm(here.gradient))
    for _ in range(PROBE_TRIES):
        changed = float(np.linalg.norm(change(length * direction)))
        if changed < PROBE_CHANGES[0] * slope:
            length *= PROBE_FACTOR
        elif changed > PROBE_CHANGES[1] * slope and length > PROBE_FACTOR * least:
            length /= PROBE_FACTOR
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
        if not np.linalg.norm(new) > KRYLOV_TOLERANCE * np.linalg.norm(images[0]):
            break
        basis = np.vstack([basis, new / np.linalg.norm(new)])
        images.append(hessian_times(basis[-1]))
    reduced = np.nan_to_num(basis @ np.transpose(images), posinf=0.0, neginf=0.0)
    values, vectors = np.linalg.eigh((reduced + reduced.T) / 2)
    return values, vectors[:, np.argmax(np.abs(values))] @ basis


def _trial_batches(run: Run, sample: Sequence[Batch]) -> list[tuple[Batch, ...]]:
    """The sample, shuffled for each oracle and dealt into batches; too few rows are repeated."""
    longest = max((rows.size for rows in sample if rows.arrays), default=0)
    count = max(LEAST_TRIALS, math.ceil(longest / TRIAL_ROWS))

    def dealt(rows: Batch) -> list[Batch]:
        if not rows.arrays:
            return [NO_ROWS] * count
        hands = run.rng.permutation(count * TRIAL_ROWS).reshape(-1, TRIAL_ROWS) % rows.size
        return [Batch(tuple(take_rows(array, hand) for array in rows.arrays)) for hand in hands]

    oracles = chain_plan(len(sample), TRIAL_ROWS, TRIAL_ROWS, TRIAL_ROWS)
    return list(zip(*(dealt(sample[level]) for level, _ in oracles), strict=True))


def _errors(run: Run, here: Snapshot, batches: Sequence[Batch]) -> list[Vector]:
    """For each oracle, the error in the plain gradient that comes from its batch alone."""
    x, inputs = here.x, [each.u for each in here.levels]
    exact = [each.jacobian for each in here.levels]
    plain, errors = sampled_gradient(run.levels, x, inputs, batches), []
    for k, level in enumerate(run.levels):
        if k < len(exact) - 1:
            moved = [*inputs[: k + 1], level.value(x, inputs[k], batches[2 * k])]
            for later in here.levels[k + 1 : -1]:
                moved.append(later.value + times_input(later.jacobian, moved[-1] - later.u))
            errors.append(sampled_gradient(run.levels, x, moved, batches) - plain)
        jacobian = level.jacobian(x, inputs[k], batches[len(errors)])
        errors.append(chain_gradient([*exact[:k], jacobian, *exact[k + 1 :]]) - here.gradient)
    return errors


def _row_variance(gradients: Sequence[Vector], tangent: Callable[[Vector], Vector]) -> float:
    """The variance that the trial batches' gradients would have with one row each."""
    variance = TRIAL_ROWS * float(np.var([tangent(each) for each in gradients], axis=0).sum())
    return variance if math.isfinite(variance) else 0.0
