"""Epochs whose steps are estimated from the data, and shortened when the objective rises."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic

from distcomp.errors import Stop
from distcomp.estimators.constants import Constants, estimate_constants
from distcomp.methods.method import Method, State, StateT
from distcomp.problem import Snapshot
from distcomp.run import Run

# What a method gets when the user has given every parameter, and no rows are spent on estimates.
NOT_ESTIMATED = Constants(math.nan, math.nan, math.nan, math.nan, [])
# The epochs in a row that a step chosen by the user may end above the start.
PATIENCE = 8
# A step that has been shortened by this much is no longer to blame.
MOST_CAUTION = 1e12


@dataclass
class Watched(State):
    # The method's own state.
    progress: Any
    constants: Constants
    # The objective at the start and after each epoch.
    objectives: list[float]
    # The factor by which rises have shortened the estimated step.
    caution: float = 1.0


class Guarded(Method[Watched], Generic[StateT]):
    """A step that the user gave is never changed: if it is too long, the solve ends "diverged"."""

    # The parameters whose defaults need the constants. The first of them sets the step.
    estimated: ClassVar[tuple[str, ...]]
    # An epoch is undone if it ends above each of this many before it.
    memory: ClassVar[int] = 1

    @property
    def estimates(self) -> bool:
        return any(getattr(self, name) is None for name in self.estimated)

    @abstractmethod
    def begin(self, run: Run, at: Snapshot, constants: Constants) -> StateT: ...

    @abstractmethod
    def advance(self, run: Run, state: StateT, at: Snapshot, constants: Constants) -> StateT:
        """One epoch of the published method."""

    def retreat(self, run: Run, state: StateT, at: Snapshot, constants: Constants) -> StateT:
        """What to go on from once the epoch that began at `state` has been undone."""
        return self.begin(run, at, constants)

    def init(self, run: Run, at: Snapshot) -> Watched:
        constants = self._constants(run, at)
        return Watched(at.x, self.begin(run, at, constants), constants, [])

    def epoch(self, run: Run, state: Watched, at: Snapshot) -> Watched:
        state = replace(state, objectives=[*state.objectives, at.objective])
        # Curvature changes along the way: measure it again after 2, 4, 8, ... epochs.
        if len(state.objectives) > 2 and (len(state.objectives) - 1).bit_count() == 1:
            old, new = state.constants, self._constants(run, at)
            # The noise rests on a few extreme rows, so earlier samples keep a say in it.
            noise = (new.noise + old.noise * new.smoothness / old.smoothness) / 2
            state.constants = replace(new, noise=noise)
        constants = state.constants.times(state.caution)
        if getattr(self, self.estimated[0]) is not None:
            self._stop_if_lost(state.objectives)
            progress = self.advance(run, state.progress, at, constants)
            return replace(state, x=progress.x, progress=progress)

        progress = self.advance(run, state.progress, at, constants)
        after = run.snapshot(progress.x)
        if after.finite and not _above(after.objective, max(state.objectives[-self.memory :])):
            caution = max(1.0, state.caution / 1.1)
            return replace(state, x=progress.x, progress=progress, caution=caution)
        # The driver asks for this snapshot again, and it need not be paid for twice.
        run.last_snapshot = at
        progress = self.retreat(run, state.progress, at, constants)
        mild = after.finite and after.objective <= state.objectives[0]
        if state.caution > MOST_CAUTION:
            raise Stop(
                "stalled" if mild else "diverged",
                "The objective rose or was not finite however short the step. Use larger batches, "
                'or leave all parameters to be estimated, or use method "auto".',
            )
        return replace(state, progress=progress, caution=state.caution * (2 if mild else 4))

    def _constants(self, run: Run, at: Snapshot) -> Constants:
        return estimate_constants(run, at.x) if self.estimates else NOT_ESTIMATED

    def _stop_if_lost(self, objectives: list[float]) -> None:
        if _above(min(objectives[-PATIENCE:]), objectives[0]):
            name = self.estimated[0]
            raise Stop(
                "diverged",
                f"With {name}={getattr(self, name):g} the objective stayed above its start for "
                f"{PATIENCE} epochs. Take shorter steps, or leave {name} to be estimated.",
            )


def _above(objective: float, ceiling: float) -> bool:
    """A rise within rounding says nothing about the step."""
    return objective > ceiling + 1e-13 * abs(ceiling)
