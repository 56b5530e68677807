"""Algorithm 1 of Wu and Grimmer, "Some Unified Theory for Variance Reduced Prox-Linear Methods"."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from distcomp import outers
from distcomp.core import checks
from distcomp.core.arrays import Vector
from distcomp.core.errors import InputError, unknown_name
from distcomp.core.findings import Runaway, Stuck
from distcomp.core.jacobians import is_finite
from distcomp.core.snapshot import Linearization, Snapshot
from distcomp.methods.batched import Plan, affordable, check_given
from distcomp.methods.method import Method, State
from distcomp.methods.prox_linear.penalty import natural_penalty, penalised_step, steered_penalty
from distcomp.methods.prox_linear.solvers import (
    PRODUCTS,
    SOLVERS,
    StepSolver,
    solver_objection,
    suitable_solvers,
)
from distcomp.methods.prox_linear.tuning import LEAST_WEIGHT, CompositeObjective, Tuning
from distcomp.problems.problem import Feature, Problem
from distcomp.solver.estimators.inner import (
    composed,
    corrected_levels,
    first_order_value,
    sampled_levels,
)
from distcomp.solver.estimators.variance_reduced import chain_plan, corrected_value
from distcomp.solver.merits.steering import RAISE, meets_constraints
from distcomp.solver.run import Run
from distcomp.solver.steps.composite.iterative import Tolerance
from distcomp.solver.steps.composite.step import MAX_DIMENSION
from distcomp.solver.steps.proximal import Step

# The epochs in a row that may gain nothing.
PATIENCE = 25
# A step's error may be this share of the epoch's largest decrease, plus so many rounding errors.
# A sampled outer function cannot be solved as finely, and gets the whole decrease.
STEP_ERROR, ROUNDINGS = 0.1, 4
# The same two for the one step that measures stationarity, which should be exact.
EXACT_ERROR, EXACT_ROUNDINGS = 1e-12, 1e-16
# An epoch of default length ends once its steps gain this share of what its best one did.
DIED_OUT = 1e-6
# The least default batch and epoch. Beyond that, an epoch has the cube root of the rows as steps.
LEAST_BATCH, LEAST_LENGTH = 8, 10
# By default, an epoch's steps could each take this many batches of a sampled outer function for
# one pass. A step may take one pass, but at least so many batches; without rows, so many
# iterations.
OUTER_BATCHES, LEAST_SOLVER_STEPS, SOLVER_STEPS = 16, 64, 1000


@dataclass
class ProxLinearState(State):
    tuning: Tuning
    # The weight of the exact penalty on constraints, and the one that suited the start.
    penalty: float
    natural_penalty: float
    # The factor by which rises have enlarged the default batches of estimators 0 to 2.
    growth: int = 1


@dataclass(frozen=True, kw_only=True)
class ProxLinear(Method[ProxLinearState]):
    """Linearise every level but the last, and minimise the last with a proximal term."""

    name: ClassVar[str] = "prox-linear"
    default_passes: ClassVar[float] = 1000.0
    takes = frozenset({Feature.TAIL, Feature.CONSTRAINTS, Feature.KINKED_OUTER})

    # 0 to 4, for the paper's Est0 to Est4.
    estimator: int = 4
    # The paper's M. An estimated one is raised, and the epoch undone, when the objective rises.
    proximal_weight: float | None = None
    # The batches of each step, and those that start an epoch of estimators 1 and 2.
    value_batch: int | None = None
    jacobian_batch: int | None = None
    snapshot_value_batch: int | None = None
    snapshot_jacobian_batch: int | None = None
    # With `random_epochs`, each length is drawn uniformly from 1 to `epoch_length`.
    epoch_length: int | None = None
    random_epochs: bool = False
    # "linear", "qp", "accelerated" or "subgradient", the last on batches of `outer_batch` rows.
    solver: str | None = None
    outer_batch: int | None = None
    # A step must be within `accuracy` of its minimum after `solver_steps` iterations.
    accuracy: float | None = None
    solver_steps: int | None = None
    # The first weight of the exact penalty on constraints.
    penalty: float | None = None

    def __post_init__(self) -> None:
        if checks.whole("estimator", self.estimator, least=0) > 4:
            raise InputError(f"estimator must be 0, 1, 2, 3 or 4, not {self.estimator}")
        check_given(self, checks.positive, "proximal_weight", "accuracy", "penalty")
        large = "snapshot_value_batch", "snapshot_jacobian_batch"
        check_given(self, checks.whole, "value_batch", "jacobian_batch", "outer_batch", *large)
        check_given(self, checks.whole, "epoch_length", "solver_steps")
        if self.estimator not in (1, 2) and any(getattr(self, name) for name in large):
            raise InputError("only estimators 1 and 2 take snapshot batches")
        checks.boolean("random_epochs", self.random_epochs)
        if self.solver is not None and self.solver not in SOLVERS:
            raise unknown_name("solver", self.solver, SOLVERS)

    def objection(self, problem: Problem) -> str | None:
        if self.solver is not None:
            objection = solver_objection(self.solver, problem)
            return objection and f"with solver {self.solver!r} {objection}"
        if not suitable_solvers(problem):
            return (
                f"handles constraints for at most {MAX_DIMENSION} variables with this regulariser"
            )
        return None

    def init(self, run: Run, at: Snapshot) -> ProxLinearState:
        natural = natural_penalty(at) if run.problem.constrained else 1.0
        penalty = self.penalty or natural
        if self.proximal_weight is not None:
            return ProxLinearState(at.x, Tuning(self.proximal_weight), penalty, natural)
        return ProxLinearState(at.x, _merit(run, penalty).first_tuning(at), penalty, natural)

    def epoch(self, run: Run, state: ProxLinearState, at: Snapshot) -> ProxLinearState:
        rows, following = run.tally.rows, self._attempt(run, state, at)
        # An epoch that read no row and stayed where it was is tried again with its new weights.
        while run.tally.rows == rows and np.array_equal(following.x, at.x):
            if following.tuning.idle <= state.tuning.idle and following.penalty <= state.penalty:
                break
            state, following = following, self._attempt(run, following, at)
        return following

    def _attempt(self, run: Run, state: ProxLinearState, at: Snapshot) -> ProxLinearState:
        tuning, penalty = state.tuning, state.penalty
        if run.problem.constrained:
            penalty = steered_penalty(
                run.problem, at, penalty, state.natural_penalty, tuning.weight
            )
            if penalty > state.penalty:
                tuning = replace(tuning, idle=0)
        state, merit = replace(state, tuning=tuning, penalty=penalty), _merit(run, penalty)
        x, failure = self._inner_loop(run, state, at)
        if failure and (self.proximal_weight or self.accuracy or tuning.idle >= PATIENCE):
            raise Stuck(failure)
        if self.proximal_weight is not None or (x is at.x and not failure):
            return replace(state, x=x)
        if tuning.idle >= PATIENCE:
            raise Stuck(
                "No step lowers the objective any further. Either tol is below what rounding or "
                "sampling allows, or a Jacobian is wrong: distcomp.check_derivatives finds out.",
            )

        after = run.snapshot(x)
        curvature = merit.curvature(at, after) if after.finite else np.inf
        gain, rounding = merit(at) - merit(after), merit.rounding(at)
        if after.finite and gain >= -rounding:
            tuning = tuning.after_descent(curvature, gain > rounding)
            if gain > rounding and tuning.weight == LEAST_WEIGHT:
                if after.violation > 0 and not meets_constraints(after):
                    # It is the penalised objective that has no minimum.
                    return replace(self.init(run, at), penalty=RAISE * penalty)
                raise Runaway(after)
            if failure:
                tuning = replace(state.tuning.after_rise(curvature), idle=tuning.idle)
            return replace(state, x=x, tuning=tuning)
        growth = state.growth * (2 if self.estimator < 3 else 1)
        return replace(state, tuning=tuning.after_rise(curvature), growth=growth)

    def paper_stationarity(self, run: Run, state: ProxLinearState, at: Snapshot) -> float | None:
        """The length of the generalised gradient (1.7), unless the outer function has rows."""
        solver, merit = self._solver(run, state, at), _merit(run, state.penalty)
        if merit.outer.source is not None:
            return None
        linears, rounding = at.levels[: merit.inner], merit.rounding(at)
        step = self._step(
            solver,
            linears,
            lambda decrease: EXACT_ERROR * decrease + EXACT_ROUNDINGS * rounding,
        )
        length = solver.weight * float(np.linalg.norm(step.x - at.x))
        return length if math.isfinite(length + step.error) else None

    def _inner_loop(
        self, run: Run, state: ProxLinearState, at: Snapshot
    ) -> tuple[Vector, str | None]:
        """The epoch's last iterate, and what went wrong if a step was not solved."""
        solver, rounding = self._solver(run, state, at), _merit(run, state.penalty).rounding(at)
        iterate, largest = [at.x], 0.0
        share = STEP_ERROR if solver.outer.source is None else 1.0

        def tolerance(decrease: float) -> float:
            return self.accuracy or share * max(decrease, largest) + ROUNDINGS * rounding

        for linears in self._estimates(run, state, at, iterate):
            if not all(map(is_finite, composed(linears))):
                return np.full(at.x.size, np.nan), None
            step = self._step(solver, linears, tolerance)
            if not step.error <= tolerance(step.decrease):
                # The next snapshot makes a late step easier, so by default the epoch just ends.
                if run.rows_left < solver.batch or (largest and self.accuracy is None):
                    break
                return iterate[0], (
                    f"A prox-linear step was solved only to within {step.error:.3g}, not "
                    f"{tolerance(step.decrease):.3g}. Raise accuracy, solver_steps, outer_batch or "
                    "proximal_weight, and check that the last level is convex."
                )
            iterate[0], largest = step.x, max(largest, step.decrease)
            if self.epoch_length is None and step.decrease <= DIED_OUT * largest:
                break
            if run.anchor_rows and run.rows_left < PRODUCTS * run.anchor_rows:
                break
        return iterate[0], None

    def _estimates(
        self, run: Run, state: ProxLinearState, at: Snapshot, iterate: list[Vector]
    ) -> Iterator[list[Linearization]]:
        """Line 3 for each step of an epoch, at the point that `iterate` then holds."""
        levels, length = run.levels[: _merit(run, state.penalty).inner], self._length(run)
        size = state.growth * max(LEAST_BATCH, run.rows_per_pass // (2 * length * len(levels)))
        plan = _plan(len(levels), self.value_batch or size, self.jacobian_batch or size)
        if not (self.epoch_length or self.proximal_weight or state.tuning.curvature):
            # While M is still a guess, further steps with it are mostly wasted.
            length = 2
        if self.random_epochs:
            length = int(run.rng.integers(1, length + 1))
        anchors = at.levels[: len(levels)]
        if self.estimator in (1, 2):
            large = state.growth * run.rows_per_pass
            first = _plan(
                len(levels),
                self.snapshot_value_batch or large,
                self.snapshot_jacobian_batch or large,
            )
            if not affordable(run, 1, run.rows_per_step(first)):
                return
            anchors = sampled_levels(levels, at.x, next(run.batches(first, 1)))
        if self.estimator > 0:
            length -= 1
            yield anchors
        value = first_order_value if self.estimator in (2, 4) else corrected_value
        for batches in run.batches(plan, affordable(run, length, run.rows_per_step(plan))):
            if self.estimator == 0:
                yield sampled_levels(levels, iterate[0], batches)
            else:
                yield corrected_levels(levels, anchors, iterate[0], batches, value)

    def _step(self, solver: StepSolver, linears: list[Linearization], tolerance: Tolerance) -> Step:
        """Line 4."""
        if solver.run.problem.constrained and (penalty := solver.outer.as_outer()):
            return penalised_step(solver.run.problem, linears, penalty.limit, solver.weight)
        for name in solver.names:
            step = solver.solve(name, linears[0].x, *composed(linears), tolerance)
            if step.error <= tolerance(step.decrease):
                break
        return step

    def _length(self, run: Run) -> int:
        return self.epoch_length or max(LEAST_LENGTH, math.ceil(run.rows_per_pass ** (1 / 3)))

    def _solver(self, run: Run, state: ProxLinearState, at: Snapshot) -> StepSolver:
        outer = _merit(run, state.penalty).outer
        batch = self.outer_batch or max(
            LEAST_BATCH, run.rows_per_pass // (OUTER_BATCHES * self._length(run))
        )
        anchor = at.levels[-1] if self.estimator >= 3 else None
        sampled = outer.source is not None and not (self.accuracy or self.proximal_weight)
        most = self.solver_steps or (
            max(LEAST_SOLVER_STEPS, run.rows_per_pass // batch) if sampled else SOLVER_STEPS
        )
        names = [self.solver] if self.solver else suitable_solvers(run.problem)
        return StepSolver(run, names, outer, state.tuning.weight, most, batch, anchor)


def _merit(run: Run, penalty: float) -> CompositeObjective:
    levels = run.problem.levels
    if len(levels) == 1:
        return CompositeObjective(run, outers.maximum(), 1)
    outer = outers.exact_penalty(penalty) if run.problem.constrained else levels[-1]
    return CompositeObjective(run, outer, len(levels) - 1)


def _plan(inner: int, value: int, jacobian: int) -> Plan:
    return chain_plan(inner + 1, value, jacobian, 0)[:-1]
