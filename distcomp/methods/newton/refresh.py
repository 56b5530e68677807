"""When the Hessian is measured again, and on how many rows. In between, BFGS carries it along."""

import numpy as np

from distcomp.core.arrays import TINY
from distcomp.core.snapshot import Snapshot
from distcomp.optimality.curvature import ROWS_PER_VARIABLE, largest_source
from distcomp.optimality.model import Model, moved, rebuilt
from distcomp.sampling.run import Run
from distcomp.subproblems.metric import LimitedMetric

# Below this many multiplications, a Hessian over all rows takes a few milliseconds.
SMALL_WORK = 2e8
# A sample has at least LEAST_SAMPLE rows. It grows with the data to SAMPLE_SHARE of it, which costs
# little beside a pass, but gains nothing past MOST_PER_VARIABLE rows for each variable.
LEAST_SAMPLE, SAMPLE_SHARE, MOST_PER_VARIABLE = 2000, 0.05, 2000
# What a sample that proves too small is multiplied by: it halves the sampling error.
SAMPLE_GROWTH = 4
# After a step with a larger relative reduction than this, the old curvature is out of date. For a
# diagonal it is half as large, but that costs a pass, so it serves DIAGONAL_AGE steps at least.
LONG_STEP, DIAGONAL_AGE = 0.02, 2
# A step on n rows should leave NOISE times dimension / n of the gap, kept within CONTRACTIONS,
# plus DRIFT times its own relative reduction, for the change of curvature on the way.
NOISE, CONTRACTIONS, DRIFT = 4.0, (0.01, 0.1), 5.0


def is_small(run: Run) -> bool:
    return largest_source(run) * run.problem.dimension**2 <= SMALL_WORK


def sample_size(run: Run) -> int:
    dimension = run.problem.dimension
    cheap = min(int(SAMPLE_SHARE * largest_source(run)), MOST_PER_VARIABLE * dimension)
    return max(ROWS_PER_VARIABLE * dimension, LEAST_SAMPLE, cheap)


def next_model(run: Run, model: Model, at: Snapshot | None, fraction: float) -> Model:
    """The model after `fraction` of its step has led to `at`, or to no better point."""
    if at is None:
        return rebuilt(run, model, SAMPLE_GROWTH * model.sample)
    if isinstance(model.metric, LimitedMetric):
        new = moved(run.problem, model, at)
        due = (
            model.sample > 0
            and model.relative_reduction > LONG_STEP / 2
            and new.age >= DIAGONAL_AGE
        )
        return rebuilt(run, new, largest_source(run)) if due else new
    if is_small(run):
        return rebuilt(run, model, largest_source(run), at)
    too_few = fraction < 1
    if model.relative_reduction < LONG_STEP:
        new = moved(run.problem, model, at)
        expected = np.clip(NOISE * run.problem.dimension / max(model.sample, 1), *CONTRACTIONS)
        contraction = new.step.decrease / max(model.step.decrease, TINY)
        if new.stationarity <= run.tol or (fraction == 1 and contraction <= expected):
            return new
        too_few |= model.age == 0 and contraction > expected + DRIFT * model.relative_reduction
    sample = model.sample * (SAMPLE_GROWTH if too_few else 1)
    return rebuilt(run, model, max(sample_size(run), sample), at)
