"""The method of multipliers, with Newton steps on each augmented Lagrangian."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from distcomp.core import checks
from distcomp.core.arrays import Vector
from distcomp.core.findings import Stuck
from distcomp.core.snapshot import Hessian, Snapshot
from distcomp.methods.method import Method, State
from distcomp.methods.newton.iteration import NewtonState, newton_step
from distcomp.methods.newton.newton import polished
from distcomp.methods.newton.refresh import sample_size
from distcomp.methods.newton.stalls import StallWatch
from distcomp.problems.problem import Feature
from distcomp.solver.curvature.measuring import ROWS_PER_VARIABLE, Effort
from distcomp.solver.judge.unbounded import reference_point
from distcomp.solver.merits.merit import Merit
from distcomp.solver.model import first_model
from distcomp.solver.run import Run

# A subproblem gets at most so many steps, to reach this share of the solve's tolerance.
NEWTON_STEPS, INNER_TOLERANCE = 10, 1e-3
# The penalties are chosen, and raised, to divide the multipliers' error by this in each epoch.
CONTRACTION = 10.0
# A slow epoch is the penalties' fault only if its subproblem was solved to this relative gap.
SOLVED = 1e-6


@dataclass(frozen=True)
class Augmented(Merit):
    """Rockafellar's `f + sum (max(y + c g, 0)^2 - y^2) / 2c`."""

    estimates: Vector
    penalties: Vector

    def updated(self, at: Snapshot) -> Vector:
        return np.maximum(self.estimates + self.penalties * at.levels[-1].u[1:], 0.0)

    def view(self, at: Snapshot) -> Snapshot:
        values, jacobian = at.inner()
        # The same as above, without its cancellation.
        clipped = np.maximum(values[1:], -self.estimates / self.penalties)
        objective = at.objective + float(
            clipped @ (self.estimates + 0.5 * self.penalties * clipped)
        )
        return replace(at, objective=objective, gradient=self.hessian_multipliers(at) @ jacobian)

    def hessian_multipliers(self, at: Snapshot) -> Vector:
        return np.append(1.0, self.updated(at))

    def completed(self, at: Snapshot, hessian: Hessian) -> Hessian:
        if hessian.matrix.ndim == 1:
            return hessian
        active = at.inner()[1][1:] * np.sqrt(self.penalties * (self.updated(at) > 0))[:, None]
        return Hessian(
            hessian.matrix + active.T @ active, hessian.diagonal + (active**2).sum(axis=0)
        )


@dataclass
class AugmentedLagrangianState(State):
    multipliers: Vector
    penalties: Vector
    # How far the last epoch ended from feasibility and complementarity.
    residual: float
    # Kept across epochs, as a ray shows only from far behind.
    watch: StallWatch


@dataclass(frozen=True)
class AugmentedLagrangian(Method[AugmentedLagrangianState]):
    """The method of multipliers, with Newton steps on each augmented Lagrangian.

    `penalty` is the first weight on squared violations; it grows while they shrink slowly.
    """

    penalty: float | None = None

    name: ClassVar[str] = "augmented-lagrangian"
    default_passes: ClassVar[float] = 2000.0
    presolves = True
    takes = needs = frozenset({Feature.CONSTRAINTS})

    def __post_init__(self) -> None:
        if self.penalty is not None:
            checks.positive("penalty", self.penalty)

    def init(self, run: Run, at: Snapshot) -> AugmentedLagrangianState:
        values, jacobian = at.inner()
        if self.penalty is not None:
            penalties = np.full(len(values) - 1, self.penalty)
        else:
            metric = first_model(run, at, Effort(ROWS_PER_VARIABLE * at.x.size)).metric
            dual_curvatures = np.array([row @ metric.solve(row) for row in jacobian[1:]])
            penalties = CONTRACTION / np.where(
                dual_curvatures > 0, dual_curvatures, dual_curvatures.max() or 1.0
            )
        return AugmentedLagrangianState(
            at.x, np.zeros(len(penalties)), penalties, np.inf, StallWatch(reference_point(at))
        )

    def epoch(
        self, run: Run, state: AugmentedLagrangianState, at: Snapshot
    ) -> AugmentedLagrangianState:
        merit = Augmented(state.multipliers, state.penalties)
        inner = NewtonState.of(first_model(run, at, Effort(sample_size(run)), merit))
        inner = replace(inner, watch=replace(state.watch, idle=0))
        for _ in range(NEWTON_STEPS):
            try:
                inner = polished(run, newton_step(run, inner))
            except Stuck:
                break
            if inner.model.stationarity <= INNER_TOLERANCE * run.tol or run.rows_left <= 0:
                break
        multipliers = merit.updated(inner.model.at)
        residual = float(np.abs((multipliers - state.multipliers) / state.penalties).max())
        slow = CONTRACTION * residual > state.residual and inner.model.stationarity < SOLVED
        penalties = state.penalties * (CONTRACTION if slow else 1)
        return AugmentedLagrangianState(inner.x, multipliers, penalties, residual, inner.watch)
