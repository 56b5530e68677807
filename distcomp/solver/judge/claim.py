"""What the judge is told of a solve, and what it says."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from distcomp.core.arrays import Vector
from distcomp.core.snapshot import Snapshot
from distcomp.problems.problem import Problem
from distcomp.problems.regions.region import RegionDuals
from distcomp.solver.model import Model, Relaxation


@dataclass(frozen=True)
class Claim:
    at: Snapshot
    # The estimated relative gap there, and the model behind it. One within the tolerance has one.
    stationarity: float
    model: Model | Relaxation | None
    # The estimates so far, and the largest size that the objective has had.
    estimates: list[float]
    largest: float


@dataclass(frozen=True)
class Assessment:
    # None where the solve is to go on, from `restart` if there is one.
    status: str | None = None
    message: str = ""
    report: dict[str, Any] = field(default_factory=dict)
    restart: Snapshot | None = None

    @property
    def has_converged(self) -> bool:
        return self.status == "converged"


class Reached(NamedTuple):
    """Where a solve of a related problem ended."""

    at: Snapshot
    model: Model | Relaxation | None
    lower_bound: float
    # None where it was stopped as having done enough.
    status: str | None


# From a problem, a start, and a test of a snapshot and a lower bound that ends the solve early.
Solve: TypeAlias = Callable[[Problem, Vector, Callable[[Snapshot, float], bool]], Reached]


class DualPoint(NamedTuple):
    # Of the constraints, and of the limits.
    multipliers: Vector
    duals: RegionDuals
    # The Lagrangian's gradient, without the penalties, the bounds and the budget.
    slopes: Vector


def dual_point(problem: Problem, model: Model | Relaxation) -> DualPoint:
    if isinstance(model, Relaxation):
        return DualPoint(model.multipliers, model.duals, model.slopes)
    at, region = model.at, problem.region
    duals = model.step.duals or region.no_duals(at.x.size)
    slopes = model.merit.view(at).gradient + region.slopes(duals, at.cost_weight)
    return DualPoint(model.step.multipliers, duals, slopes)


def is_saturated(model: Model | Relaxation | None) -> bool:
    if isinstance(model, Relaxation):
        return model.is_saturated
    return model is not None and model.merit.is_saturated()
