"""When the Hessian is measured again, and on how many rows. In between, BFGS carries it along."""

import math
from dataclasses import replace

import numpy as np

from distcomp.core.arrays import EPSILON, TINY
from distcomp.core.snapshot import Snapshot
from distcomp.solver.curvature.costs import Costs
from distcomp.solver.curvature.measuring import (
    FIRST_DIGITS,
    ROWS_PER_VARIABLE,
    Effort,
    best_buy,
    differencing_passes,
    first_budget,
    largest_source,
)
from distcomp.solver.linalg.metric import MEMORY, LimitedMetric, Metric, SecondOrderMetric
from distcomp.solver.merits.merit import DENSE_LIMIT
from distcomp.solver.model import Model, carried, moved, rebuilt
from distcomp.solver.run import Run

# Below this many multiplications, a Hessian over all rows takes a few milliseconds.
SMALL_WORK = 2e8
# A sample has at least LEAST_SAMPLE rows. It grows with the data to SAMPLE_SHARE of it, which costs
# little beside a pass, but gains nothing past MOST_PER_VARIABLE rows for each variable.
LEAST_SAMPLE, SAMPLE_SHARE, MOST_PER_VARIABLE = 2000, 0.05, 2000
# What a sample that proves too small is multiplied by: it halves the sampling error.
SAMPLE_GROWTH = 4
# After a step with a larger relative reduction than this, the old curvature is out of date. A
# preconditioner costs several passes, so it serves LEAST_AGE steps all the same.
LONG_STEP, LEAST_AGE = 0.02, 4
# A step on n rows should leave NOISE times dimension / n of the gap, kept within CONTRACTIONS,
# plus DRIFT times its own relative reduction, for the change of curvature on the way.
NOISE, CONTRACTIONS, DRIFT = 4.0, (0.01, 0.1), 5.0

# The rate of convergence is taken over this many steps, and the stopping test asks for this many
# digits more than the model's own reduction.
RATE_STEPS, MARGIN_DIGITS = 10, 1.0
# A preconditioner is measured only if the steps that remain without it cost the first number times
# as much. As that is a forecast, it costs at most the second times the steps so far. A complete one
# is sure to help, and a sketch is not.
COMPLETE, PARTIAL = (1.5, 4.0), (4.0, 0.5)
# One that is not out of date is replaced only by one that costs this many times as much.
UPGRADE = 2.0
# Below this many nominal seconds, a complete one is measured whenever that might help.
CHEAP_SECONDS = 0.15
# A budget that has room for this many Hessians by differences is ample for Newton's method.
AMPLE_HESSIANS = 50
# Fletcher and Xu's test: residuals are vanishing while a step leaves under this share of them.
VANISHING = 0.8


def is_small(run: Run) -> bool:
    return largest_source(run) * run.problem.dimension**2 <= SMALL_WORK


def sample_size(run: Run) -> int:
    dimension = run.problem.dimension
    cheap = min(int(SAMPLE_SHARE * largest_source(run)), MOST_PER_VARIABLE * dimension)
    return max(ROWS_PER_VARIABLE * dimension, LEAST_SAMPLE, cheap)


def next_model(run: Run, model: Model, at: Snapshot | None, fraction: float) -> Model:
    """The model after `fraction` of its step has led to `at`, or to no better point."""
    effort, sample = model.effort, model.effort.rows
    if at is None:
        return rebuilt(run, model, _more(effort))
    if isinstance(model.metric, SecondOrderMetric):
        return _next_second_order(run, model, model.metric, at)
    if isinstance(model.metric, LimitedMetric):
        new = moved(run.problem, model, at)
        wanted = (
            _next_preconditioner(run, new, fraction < 1) if new.stationarity > run.tol else None
        )
        return new if wanted is None else rebuilt(run, new, wanted)
    if _must_last(run, model):
        return moved(run.problem, model, at)
    if is_small(run):
        return rebuilt(run, model, Effort(largest_source(run)), at)
    too_few = fraction < 1
    if model.relative_reduction < LONG_STEP:
        new = moved(run.problem, model, at)
        expected = np.clip(NOISE * run.problem.dimension / max(sample, 1), *CONTRACTIONS)
        contraction = new.step.decrease / max(model.step.decrease, TINY)
        if new.stationarity <= run.tol or (fraction == 1 and contraction <= expected):
            return new
        too_few |= model.age == 0 and contraction > expected + DRIFT * model.relative_reduction
    sample *= SAMPLE_GROWTH if too_few else 1
    return rebuilt(run, model, Effort(max(sample_size(run), sample)), at)


def _next_second_order(run: Run, model: Model, metric: SecondOrderMetric, at: Snapshot) -> Model:
    """After Fletcher and Xu: while residuals vanish so does this curvature, and pairs mislead."""
    if model.relative_reduction < LONG_STEP:
        return moved(run.problem, model, at)
    least = -math.inf if run.problem.outer is None else run.problem.outer.least
    if at.objective - least < VANISHING * (model.at.objective - least):
        kept: Metric = replace(metric, steps=[], changes=[])
    else:
        kept = carried(run.problem, model, at)
    return rebuilt(run, replace(model, metric=kept), model.effort, at)


def _must_last(run: Run, model: Model) -> bool:
    """On a tight budget, a Hessian by differences serves until the steps have cost half as much."""
    if not (run.has_given_budget and not run.problem.has_hessian):
        return False
    cost = differencing_passes(run, model.effort.rows)
    return model.age < cost / 2 and run.rows_left < AMPLE_HESSIANS * cost * run.snapshot_rows


def _more(effort: Effort) -> Effort:
    rows = SAMPLE_GROWTH * effort.rows
    return replace(effort, rows=rows, least_rows=rows, seconds=SAMPLE_GROWTH * effort.seconds)


def _next_preconditioner(run: Run, model: Model, fell_short: bool) -> Effort | None:
    """What to spend on one now, by the passes that it could save; None to go on with this one."""
    metric, effort = model.metric, model.effort
    assert isinstance(metric, LimitedMetric)
    if not effort.rows and run.problem.dimension > DENSE_LIMIT:
        return None
    # Twice the reduction of each recent step.
    reductions = [float(s @ y) for s, y in zip(metric.steps, metric.changes, strict=True)]
    since = reductions[-model.age :]
    movement = sum(since) / (abs(model.at.objective) + TINY)
    moved_far = movement > LONG_STEP or len(since) < min(model.age, MEMORY)
    if not effort.seconds:
        # By differences, the whole Hessian is bought once the steps so far have cost as much.
        snapshots = run.tally.values[0] / run.size(run.levels[0].source)
        if (
            run.problem.dimension <= DENSE_LIMIT
            and differencing_passes(run, sample_size(run)) < snapshots
        ):
            return Effort(sample_size(run), seconds=math.inf)
        return effort if moved_far and model.age >= LEAST_AGE else None
    if metric.base.is_measured and effort.rows < largest_source(run):
        # Curvature that has changed by less than its sampling error is as good as new.
        moved_far &= DRIFT * movement > metric.rank / effort.rows
    costs = Costs.of(run, model.at)
    step_seconds = costs.step_seconds(metric.rank)
    digits = math.log10(max(model.relative_reduction / max(run.tol, EPSILON), 1)) + MARGIN_DIGITS
    left = step_seconds * _steps_to_gain(digits, [*reductions, 2 * model.step.decrease])
    spent, least = run.passes * step_seconds, max(first_budget(costs), effort.seconds)
    if metric.base.is_measured and (fell_short or model.age > RATE_STEPS):
        # It should have done better by now: it has missed rows that matter, or is out of date.
        seconds = best_buy(costs, _more(effort)).seconds
        if seconds < min(left, model.age * step_seconds + CHEAP_SECONDS):
            return _more(effort)
    # One that is measured while steps are still long will soon be out of date too.
    settled = max(model.step.decrease, *since[-1:], 0) < LONG_STEP * abs(model.at.objective)
    wanted = replace(effort, digits=digits if settled else FIRST_DIGITS)
    for payback, most_spent in (COMPLETE, PARTIAL):
        wanted = replace(wanted, seconds=max(least, min(left / payback, most_spent * spent)))
        choice = best_buy(costs, wanted)
        if choice.is_complete:
            break
    better = choice.seconds > UPGRADE * effort.seconds or (
        choice.is_complete and not metric.base.is_measured
    )
    if choice.is_complete and choice.seconds <= CHEAP_SECONDS:
        return wanted if moved_far or better else None
    if model.age < LEAST_AGE or left < payback * choice.seconds:
        return None
    paid_off = model.age * step_seconds > effort.seconds
    if choice.is_complete:
        return wanted if (settled or paid_off) and (better or moved_far) else None
    return wanted if paid_off and (better or moved_far) else None


def _steps_to_gain(digits: float, reductions: list[float]) -> float:
    """At the rate of a line through their logarithms, as single steps vary a great deal."""
    logarithms = np.log10(np.maximum(reductions[-RATE_STEPS:], TINY))
    rate = -np.polyfit(np.arange(len(logarithms)), logarithms, 1)[0] if len(logarithms) > 1 else 0.0
    return digits / rate if rate > 0 else math.inf
