"""The method of multipliers, with Newton steps on each augmented Lagrangian."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distcomp import checks
from distcomp.arrays import Matrix, Rows, Vector
from distcomp.certificate.model import ROWS_PER_VARIABLE, first_model
from distcomp.errors import Stop
from distcomp.estimators.curvature import differenced_curvature
from distcomp.levels import Level, Linear
from distcomp.methods.method import Method, State
from distcomp.methods.newton import Newton
from distcomp.problem import Curvature, Problem, Snapshot
from distcomp.run import Run
from distcomp.tasks import Reader

NEWTON_STEPS = 10


class Augmented(Level):
    """Rockafellar's `f + sum (max(y + c g, 0)^2 - y^2) / 2c`, of the input `(f, g)`."""

    name = "augmented Lagrangian"

    def __init__(self, multipliers: Vector, penalties: Vector) -> None:
        self.multipliers, self.penalties = multipliers, penalties

    def updated(self, u: Vector) -> Vector:
        return np.maximum(self.multipliers + self.penalties * u[1:], 0.0)

    def value(self, x: Vector, u: Vector, rows: Rows) -> Vector:
        # The same as above, without its cancellation.
        reach = np.maximum(u[1:], -self.multipliers / self.penalties)
        return u[:1] + reach @ (self.multipliers + 0.5 * self.penalties * reach)

    def jacobian(self, x: Vector, u: Vector, rows: Rows) -> Matrix:
        return np.concatenate([np.zeros(x.size), [1.0], self.updated(u)])[None]


class Subproblem(Problem):
    """The constrained problem's own passes, ending in the augmented Lagrangian."""

    def __init__(self, run: Run, last: Augmented) -> None:
        self.parent, self.last = run, last
        problem = run.problem
        super().__init__([*problem.levels[:-1], last], problem.dimension, problem.regularizer)

    def converted(self, at: Snapshot) -> Snapshot:
        x, u = at.x, at.levels[-1].u
        last = Linear(x, u, self.last.value(x, u, ()), self.last.jacobian(x, u, ()))
        return self.snapshot(x, [*at.levels[:-1], last])

    def evaluate(self, reader: Reader, x: Vector, near: Snapshot | None) -> Snapshot:
        self.parent.last_snapshot = self.parent.problem.evaluate(reader, x, None)
        return self.converted(self.parent.last_snapshot)

    def curvature(
        self, reader: Reader, at: Snapshot, weights: Vector | None, sample: int | None, full: bool
    ) -> Curvature | None:
        values, jacobian = at.inner()
        weights = np.append(1.0, self.last.updated(values))
        own = self.parent.problem.curvature(reader, at, weights, sample, full)
        if not full:
            return own
        own = own or differenced_curvature(self.parent, at, weights, sample)
        walls = jacobian[1:] * np.sqrt(self.last.penalties * (weights[1:] > 0))[:, None]
        return Curvature(own.matrix + walls.T @ walls, own.diagonal + (walls**2).sum(axis=0))


@dataclass
class MultiplierState(State):
    multipliers: Vector
    penalties: Vector
    # How far the last epoch ended from feasibility and complementarity.
    residual: float


@dataclass(frozen=True)
class AugmentedLagrangian(Method[MultiplierState]):
    """`penalty` is the first weight on squared violations; it grows while they shrink slowly."""

    penalty: float | None = None

    name: ClassVar[str] = "augmented-lagrangian"
    default_passes: ClassVar[float] = 2000.0
    may_change_variables = True

    def __post_init__(self) -> None:
        if self.penalty is not None:
            checks.positive("penalty", self.penalty)

    def objection(self, problem: Problem) -> str | None:
        return None if problem.constrained else "is for problems with constraints"

    def init(self, run: Run, at: Snapshot) -> MultiplierState:
        values, jacobian = at.inner()
        if self.penalty is not None:
            penalties = np.full(len(values) - 1, self.penalty)
        else:
            # The multipliers' error then shrinks about tenfold in an epoch.
            metric = first_model(run, at, ROWS_PER_VARIABLE * at.x.size).metric
            give = np.array([row @ metric.solve(row) for row in jacobian[1:]])
            penalties = 10 / np.where(give > 0, give, give.max() or 1.0)
        return MultiplierState(at.x, np.zeros(len(penalties)), penalties, np.inf)

    def epoch(self, run: Run, state: MultiplierState, at: Snapshot) -> MultiplierState:
        last = Augmented(state.multipliers, state.penalties)
        subproblem = Subproblem(run, last)
        inner, newton = run.on_problem(subproblem), Newton()
        steps = newton.init(inner, subproblem.converted(at))
        for _ in range(NEWTON_STEPS):
            try:
                steps = newton.epoch(inner, steps, steps.model.at)
            except Stop as stop:
                if stop.status != "stalled":
                    raise
                break
            if steps.model.stationarity <= 1e-3 * run.tol or run.rows_left <= 0:
                break
        values = steps.model.at.levels[-1].u
        multipliers = last.updated(values)
        residual = float(np.abs((multipliers - state.multipliers) / state.penalties).max())
        slow = residual > 0.1 * state.residual and steps.model.stationarity < 1e-6
        return MultiplierState(
            steps.x, multipliers, state.penalties * (10 if slow else 1), residual
        )
