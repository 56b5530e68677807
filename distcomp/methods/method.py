"""What the driver loop asks of a method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

from distcomp.core.arrays import Vector
from distcomp.core.snapshot import Snapshot
from distcomp.problems.minorant import Minorant
from distcomp.problems.problem import Problem
from distcomp.solver.model import Model
from distcomp.solver.run import Run


@dataclass
class State:
    """All that a method carries between epochs.

    Checkpoints store it by its fields' names, so those are annotated, and hold numbers, text, None,
    NumPy arrays, and lists, tuples and dataclasses of those.
    """

    # The point to check next.
    x: Vector


@dataclass(frozen=True)
class Verdict:
    """How far a point is from optimal."""

    # The estimated objective gap, relative to the objective.
    stationarity: float
    multipliers: Vector | None = None


StateT = TypeVar("StateT", bound=State)


class Method(ABC, Generic[StateT]):
    """A method is a frozen dataclass of its parameters; None means "estimate it from the data"."""

    name: ClassVar[str]
    default_passes: ClassVar[float] = 200.0
    # False where epochs do not read the driver's snapshot, which then only scores them.
    uses_snapshots: ClassVar[bool] = True
    # False where steps and parameters are defined in the user's own variables, as in the papers.
    presolves: bool = False
    # Whether it takes a risk that has a kink in each row's loss.
    takes_kinks: bool = False
    # Whether it takes a portfolio's limits, trading costs and targets.
    takes_mandates: bool = False

    def refusal(self, problem: Problem) -> str | None:
        """Its objection, or the one that nearly all methods share."""
        if not (problem.takes_any_method or self.takes_mandates):
            return "does not take a mandate's limits, costs or targets"
        return (None if self.takes_kinks else problem.why_not_smooth()) or self.objection(problem)

    def objection(self, problem: Problem) -> str | None:
        """Why this method does not apply to `problem`, worded to follow the method's name."""
        if problem.constrained:
            return "does not handle constraints"
        return None if problem.smooth else "needs a smooth outer function"

    def for_run(self, run: Run) -> "Method[Any]":
        """What runs in this method's place, once the prepared problem and the engine are known."""
        return self

    def start(self, run: Run) -> Vector:
        """Where to start when the user does not say."""
        return run.problem.x0

    @abstractmethod
    def init(self, run: Run, at: Snapshot) -> StateT: ...

    @abstractmethod
    def epoch(self, run: Run, state: StateT, at: Snapshot) -> StateT:
        """Move on from `state.x`, whose snapshot is `at`, reading at most `run.rows_left` rows."""

    def verdict(self, run: Run, state: StateT, at: Snapshot) -> Verdict | None:
        """The method's own copy of the stationarity test, if its steps yield one for free."""
        return None

    def model(self, state: StateT) -> Model | None:
        """The model behind that verdict."""
        return None

    def minorant(self, state: StateT) -> Minorant | None:
        """A plane below a convex objective, from the method's own dual point."""
        return None

    def report(self, run: Run, state: StateT, at: Snapshot) -> dict[str, Any]:
        """Figures about the solution that only the method knows."""
        return {}

    def paper_stationarity(self, run: Run, state: StateT, at: Snapshot) -> float | None:
        """The measure of stationarity that the method's paper defines, if it defines one."""
        return None
