"""Variance-reduced steps with momentum in a metric: what `precondition=True` runs.

The metric is the stationarity test's own: a sampled Hessian, which for a wide problem is diagonal
plus low-rank. An epoch that fails Armijo's test is replaced by a Newton step.
"""

import math
import sys
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from distcomp.core.arrays import ROUNDING, TINY, Indices, Vector
from distcomp.core.errors import InputError
from distcomp.core.snapshot import Snapshot
from distcomp.methods.batched import BATCHES, affordable
from distcomp.methods.method import Method, State, Verdict
from distcomp.methods.newton.continuation import step_with_continuation
from distcomp.methods.newton.iteration import NewtonState
from distcomp.methods.newton.line_search import SUFFICIENT
from distcomp.methods.newton.refresh import LONG_STEP, next_model, sample_size
from distcomp.methods.newton.warm_start import warm_start
from distcomp.problems.problem import Problem
from distcomp.solver.curvature.measuring import Effort, objective_scale
from distcomp.solver.estimators.estimates import Estimates
from distcomp.solver.linalg.metric import Metric
from distcomp.solver.model import Model, first_model
from distcomp.solver.run import Run
from distcomp.solver.steps.proximal import proximal_step

# A batch has this many rows for each unit of the metric's rank, so that its Hessian is near the
# metric; but an epoch has between these numbers of steps, and a batch at least so many rows.
ROWS_PER_RANK, STEPS, LEAST_BATCH = 3, (8, 400), 16
# The first step, as a share of one over a batch's largest curvature in the metric.
FIRST_SHARE = 0.7
# That curvature is the largest that so many power iterations find on so many batches.
POWER_ITERATIONS, POWER_BATCHES = 6, 2
# They difference the gradient over a move that changes the objective by this share of its scale.
PROBE = 1e-10
# An epoch that leaves over UNDERSHOT of the slope along its own move wanted more momentum. One that
# leaves less than NOISY of it, and yet over FAST of the gap, was held back by its noise.
UNDERSHOT, NOISY, FAST = 0.1, 0.0, 0.03
# Momentum comes this close to 1. Each change halves or doubles the distance.
LEAST_FRICTION = 1 / 64
# The share is multiplied by this after noise, and by its square after a rise.
CALMING = 0.7


@dataclass
class PreconditionedState(State):
    newton: NewtonState
    pool_seed: int
    share: float = FIRST_SHARE
    # One less the momentum.
    friction: float = 1.0


@dataclass(frozen=True)
class Preconditioned(Method[PreconditionedState]):
    """Each oracle of a step reads the same batch, but for a `whole` last level."""

    name: str  # type: ignore[misc]
    whole: bool = False
    batch: int | None = None
    epoch_length: int | None = None

    def start(self, run: Run) -> Vector:
        return warm_start(run)

    def init(self, run: Run, at: Snapshot) -> PreconditionedState:
        model = first_model(run, at, Effort(sample_size(run), low_rank=True))
        return PreconditionedState(at.x, NewtonState.of(model), int(run.rng.integers(sys.maxsize)))

    def verdict(self, run: Run, state: PreconditionedState, at: Snapshot) -> Verdict:
        return Verdict(state.newton.model.stationarity)

    def model(self, state: PreconditionedState) -> Model:
        return state.newton.model

    def epoch(self, run: Run, state: PreconditionedState, at: Snapshot) -> PreconditionedState:
        newton, model = state.newton, state.newton.model
        # At a kink that is being smoothed, the levels' Jacobians say nothing.
        if run.problem.sources and model.merit.hessian_multipliers(at) is None:
            x = self._inner_loop(run, state, at)
            after = run.snapshot(x) if np.isfinite(x).all() and run.rows_left >= 0 else at
            rounding = ROUNDING * objective_scale(at)
            enough = at.objective - SUFFICIENT * model.step.decrease + rounding
            if after is not at and after.finite and after.objective <= enough:
                new = next_model(run, model, after, 1.0)
                gained = (
                    after.objective < at.objective - rounding
                    or new.stationarity < model.stationarity / 2
                )
                newton = replace(newton, x=x, model=new, watch=newton.watch.after(run, new, gained))
                return replace(_tuned(run.problem, state, model, new), x=x, newton=newton)
            state = replace(
                state, share=CALMING**2 * state.share, friction=min(1.0, 2 * state.friction)
            )
        newton = step_with_continuation(run, newton)
        return replace(state, x=newton.x, newton=newton)

    def _inner_loop(self, run: Run, state: PreconditionedState, at: Snapshot) -> Vector:
        """The mean of the later half of the iterates. They start at the model's own step."""
        model, regularizer = state.newton.model, run.problem.regularizer
        metric, (ridge, rest) = model.metric.as_measured(), regularizer.split_ridge(at.x.size)
        estimates = Estimates(run, at, state.pool_seed, self.whole)
        size = self.batch or _batch_size(metric, estimates.rows)
        batches, cost = estimates.batches(size), estimates.rows_per_step(size)
        steps = affordable(run, self.epoch_length or max(STEPS[0], estimates.rows // size), cost)
        steps = min(steps, affordable(run, steps + POWER_BATCHES, cost) - POWER_BATCHES)
        if steps <= 0:
            return at.x
        curvature = max(
            _curvature(estimates, next(batches), metric, ridge) for _ in range(POWER_BATCHES)
        )
        metric = metric.scaled(curvature / state.share)
        x = previous = model.step.x if model.relative_reduction < LONG_STEP else at.x
        total = np.zeros(x.size)
        for number in range(steps):
            y = regularizer.project(x + (1 - state.friction) * (x - previous))
            gradient = estimates.gradient(y, next(batches)) + ridge * y
            if not np.isfinite(gradient).all():
                return gradient
            previous, x = (
                x,
                y - metric.solve(gradient)
                if rest.is_ridge()
                else proximal_step(gradient, metric, rest, y).x,
            )
            total += x * (number >= steps // 2)
        return regularizer.project(total / (steps - steps // 2))


def _batch_size(metric: Metric, rows: int) -> int:
    wanted = max(ROWS_PER_RANK * metric.rank, rows // STEPS[1])
    return max(LEAST_BATCH, min(wanted, rows // STEPS[0]))


def _curvature(
    estimates: Estimates, batches: list[Indices], metric: Metric, ridge: Vector
) -> float:
    """Relative to the metric, and at least its own: a flat batch is no reason for long steps."""
    at, curvature = estimates.at, 1.0
    image = np.sqrt(metric.scaling) * estimates.run.rng.standard_normal(at.x.size)
    for _ in range(POWER_ITERATIONS):
        move = metric.solve(image)
        length = math.sqrt(PROBE * (objective_scale(at) or 1.0) / max(float(move @ image), TINY))
        image = (
            estimates.gradient(at.x + length * move, batches) - at.gradient
        ) / length + ridge * move
        curvature = math.sqrt(abs(image @ metric.solve(image)) / (move @ metric.times(move) + TINY))
    return max(1.0, curvature) if math.isfinite(curvature) else 1.0


def _tuned(
    problem: Problem, state: PreconditionedState, old: Model, new: Model
) -> PreconditionedState:
    move, penalty = new.at.x - old.at.x, problem.regularizer.split_ridge(problem.dimension)
    change = penalty[1].value(new.at.x) - penalty[1].value(old.at.x)
    before, after = (
        (each.gradient + penalty[0] * each.x) @ move + change for each in (old.at, new.at)
    )
    left = after / before if before < 0 else 0.0
    if left > UNDERSHOT:
        share = min(FIRST_SHARE, state.share / CALMING)
        return replace(state, share=share, friction=max(LEAST_FRICTION, state.friction / 2))
    if left < NOISY and new.step.decrease > FAST * old.step.decrease:
        return replace(state, share=CALMING * state.share)
    return state


def preconditioned(method: Any, whole: bool = False) -> Preconditioned:
    """The loop for a method's `precondition=True`, which keeps only the sizes that it was given."""
    given = {
        each.name: getattr(method, each.name)
        for each in fields(method)
        if getattr(method, each.name) != each.default
    }
    sizes = [size for name in BATCHES for size in np.ravel(given.pop(name, [])).tolist()]
    length = given.pop("epoch_length", None)
    if others := sorted(set(given) - {"precondition", "shared_batch"}):
        raise InputError(
            f"precondition=True tunes itself from the data, so it takes no {others[0]}"
        )
    return Preconditioned(method.name, whole, max(sizes, default=None), length)
