"""SoCK, GoCK and NoCK: Algorithms 1 to 3 of Xu and Xu, "Katyusha Acceleration for Convex
Finite-Sum Compositional Optimization"."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from distcomp.core import checks
from distcomp.core.arrays import Vector
from distcomp.core.batch import NO_ROWS, Batch
from distcomp.core.errors import InputError
from distcomp.core.snapshot import Snapshot
from distcomp.core.updates import Coupling
from distcomp.methods.batched import BATCHES, Plan, affordable, check_given
from distcomp.methods.method import State
from distcomp.methods.variance_reduced.preconditionable import Preconditionable
from distcomp.problems.levels.level import Level
from distcomp.solver.estimators.compiled import CompiledEpoch
from distcomp.solver.estimators.constants import Constants
from distcomp.solver.estimators.variance_reduced import corrected_gradient
from distcomp.solver.estimators.whole_level import WholeLevel
from distcomp.solver.run import Run

# The theorems' step of 1 / (3 L) leaves room for noise, which the default batches keep small.
# So the default L is this share of the measured one.
SMOOTHNESS_SHARE = 0.4
# Small data counts as this many rows when an epoch's length is capped, or momentum could not build.
LEAST_ROWS = 1000
# NoCK's first weight is this share of the measured convexity, so that it biases little, but keeps
# the first problem's condition number within the second.
FIRST_SHARE, MOST_CONDITION = 0.25, 1e4


@dataclass
class KatyushaState(State):
    """`x` is the snapshot point."""

    y: Vector
    z: Vector
    # NoCK's x0, its mu_t, and the epochs spent on that mu_t.
    centre: Vector
    weight: float = 0.0
    epochs: int = 0


@dataclass(frozen=True, kw_only=True)
class Katyusha(Preconditionable[KatyushaState]):
    """`smoothness` is the paper's L and `epoch_length` its m; the rest have the paper's names."""

    memory: ClassVar[int] = 5

    smoothness: float | None = None
    epoch_length: int | None = None
    tau1: float | None = None
    tau2: float | None = None
    theta: float | None = None
    alpha: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_given(self, checks.positive, "smoothness", "tau1", "theta", "alpha")
        check_given(self, checks.non_negative, "tau2")
        check_given(self, checks.whole, "epoch_length")
        if (self.tau1 or 0) + (self.tau2 or 0) > 1 or self.tau2 == 1:
            raise InputError("tau1 + tau2 must be at most 1, with room for a tau1 above zero")

    def begin(self, run: Run, at: Snapshot, constants: Constants) -> KatyushaState:
        return KatyushaState(at.x, at.x, at.x, at.x)

    def retreat(
        self, run: Run, state: KatyushaState, at: Snapshot, constants: Constants
    ) -> KatyushaState:
        return replace(state, y=at.x, z=at.x)

    def coupled_epoch(
        self,
        run: Run,
        state: KatyushaState,
        at: Snapshot,
        constants: Constants,
        mu: float,
        moved: float,
    ) -> KatyushaState:
        """The inner loop of Algorithm 1, for a problem that is `mu`-strongly convex.

        The paper wants that convexity in the regulariser. `moved` of it is taken there from the
        smooth part, and `state.weight` is added, each as a square of the distance to the centre.
        """
        lipschitz = self.smoothness or SMOOTHNESS_SHARE * constants.smoothness
        m, plan = self._epoch_plan(run, constants, mu, state.weight)
        tau1 = self.tau1 or min(1 / (2 * m), 1 - (self.tau2 or 0))
        tau2 = min(1 / (2 * m), 1 - tau1) if self.tau2 is None else self.tau2
        theta = self.theta or 1 + 1 / (4 * m)
        alpha = self.alpha or 1 / (3 * tau1 * lipschitz)

        coupling = Coupling(tau1, tau2, theta, alpha, 1 / (3 * lipschitz), moved, state.weight)
        cost = run.rows_per_step(plan)
        if not self.samples_outer:
            cost += run.rows_per_step([(-1, run.size(run.levels[-1].source))])
        steps = affordable(run, m, cost)
        if not steps:
            return state
        if compiled := CompiledEpoch.of(run, at, plan):
            y, z, total = compiled.coupled(state.y, state.z, state.centre, coupling, steps)
        else:
            y, z, total = self._coupled_steps(run, state, at, plan, coupling, steps)
        mean = total / np.sum(float(theta) ** -np.arange(steps))
        return replace(state, x=run.problem.regularizer.project(mean), y=y, z=z)

    def _coupled_steps(
        self,
        run: Run,
        state: KatyushaState,
        at: Snapshot,
        plan: Plan,
        coupling: Coupling,
        steps: int,
    ) -> tuple[Vector, Vector, Vector]:
        tau1, tau2, theta, alpha, eta, moved, added = coupling

        def prox(point: Vector, step: float) -> Vector:
            shrink = 1 / (1 + step * (moved + added))
            shrunk = state.centre + shrink * (point - state.centre)
            return run.problem.regularizer.prox(shrunk, step * shrink)

        levels: Sequence[Level] = run.levels
        unsampled: list[Batch] = []
        if not self.samples_outer:
            levels, unsampled = [*levels[:-1], WholeLevel(run, len(levels) - 1)], [NO_ROWS]
        y, z, total = state.y, state.z, np.zeros(at.x.size)
        for batches in run.batches(plan, steps):
            x = tau1 * z + tau2 * at.x + (1 - tau1 - tau2) * y
            gradient = corrected_gradient(levels, at, x, batches + unsampled)
            gradient = gradient - moved * (x - state.centre)
            z = prox(z - alpha * gradient, alpha)
            y = prox(x - eta * gradient, eta)
            total = total / theta + y
        return y, z, total

    def _epoch_plan(
        self, run: Run, constants: Constants, mu: float, weight: float
    ) -> tuple[int, Plan]:
        """Momentum over m steps gathers their noise, so batches must grow in step with m."""
        rows, rows_per_m = run.rows_per_pass, constants.noise / constants.smoothness
        longest: float = max(rows, LEAST_ROWS)
        if self.estimates:
            # An epoch then reads a few passes at most.
            longest = math.sqrt(longest / max(1.0, rows_per_m))
        kappa = ((self.smoothness or constants.smoothness) + weight) / mu if mu else math.inf
        m = self.epoch_length or math.ceil(min(math.sqrt(kappa) / 2, longest))
        return m, self.plan(run, lambda: max(constants.batch(rows), math.ceil(m * rows_per_m)))


@dataclass(frozen=True, kw_only=True)
class GoCK(Katyusha):
    """Algorithm 1 with Option II, and Algorithm 3 for more levels: every level is sampled.

    `convexity` is the paper's mu, of the whole objective.
    """

    name: ClassVar[str] = "gock"
    estimated: ClassVar[tuple[str, ...]] = ("smoothness", "convexity", *BATCHES)

    convexity: float | None = None
    precondition: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_given(self, checks.positive, "convexity")

    def advance(
        self, run: Run, state: KatyushaState, at: Snapshot, constants: Constants
    ) -> KatyushaState:
        in_place = float(run.problem.regularizer.split_ridge(at.x.size)[0].min())
        mu = self.convexity or constants.convexity + in_place
        return self.coupled_epoch(run, state, at, constants, mu, moved=max(mu - in_place, 0.0))


@dataclass(frozen=True, kw_only=True)
class SoCK(GoCK):
    """Algorithm 1 with Option I: each step reads all rows of the last level."""

    name: ClassVar[str] = "sock"
    estimated: ClassVar[tuple[str, ...]] = ("smoothness", "convexity", *BATCHES[:2])
    samples_outer: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.outer_batch is not None:
            raise InputError("SoCK takes no outer_batch, as it reads all outer rows; use GoCK")


@dataclass(frozen=True, kw_only=True)
class NoCK(Katyusha):
    """Algorithm 2: GoCK on the objective plus `mu_t |x - x0|^2 / 2`, halving mu_t as it goes.

    `first_convexity` is the paper's mu_0, and `epochs` its S, the epochs for each mu_t.
    """

    name: ClassVar[str] = "nock"
    estimated: ClassVar[tuple[str, ...]] = ("smoothness", "first_convexity", *BATCHES)

    first_convexity: float | None = None
    epochs: int = 3
    precondition: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_given(self, checks.positive, "first_convexity")
        checks.whole("epochs", self.epochs)

    def begin(self, run: Run, at: Snapshot, constants: Constants) -> KatyushaState:
        weight = self.first_convexity or max(
            FIRST_SHARE * constants.convexity, constants.smoothness / MOST_CONDITION
        )
        return replace(super().begin(run, at, constants), weight=weight)

    def advance(
        self, run: Run, state: KatyushaState, at: Snapshot, constants: Constants
    ) -> KatyushaState:
        state = self.coupled_epoch(run, state, at, constants, state.weight, moved=0.0)
        if state.epochs + 1 < self.epochs:
            return replace(state, epochs=state.epochs + 1)
        return KatyushaState(state.x, state.x, state.x, state.centre, state.weight / 2)
