"""What the driver loop asks of a method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

from distcomp.core.arrays import Vector
from distcomp.core.snapshot import Snapshot
from distcomp.problems.problem import Feature, Problem
from distcomp.solver.model import Model, Relaxation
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
    # False where it cannot tell how far a point is from optimal.
    estimates_gap: ClassVar[bool] = True
    # False where steps and parameters are defined in the user's own variables, as in the papers.
    presolves: bool = False
    # The features of a problem that it can take, and those that it is made for. EVaR alone is
    # smooth at a fixed z, so any method takes that.
    takes: frozenset[Feature] = frozenset({Feature.TAIL})
    needs: frozenset[Feature] = frozenset()

    def refusal(self, problem: Problem) -> str | None:
        """Why this method does not apply to `problem`, worded to follow the method's name."""
        features = problem.features
        for feature in Feature:
            if feature in features - self.takes:
                return f"does not take {feature.value}"
        for feature in self.needs - features:
            return f"is for problems with {feature.value}"
        return self.objection(problem)

    def objection(self, problem: Problem) -> str | None:
        """The same for what its parameters or the problem's size rule out."""
        return None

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

    def model(self, state: StateT) -> Model | Relaxation | None:
        """The model behind that verdict. Without one, the judge makes its own."""
        return None

    def paper_stationarity(self, run: Run, state: StateT, at: Snapshot) -> float | None:
        """The measure of stationarity that the method's paper defines, if it defines one."""
        return None
