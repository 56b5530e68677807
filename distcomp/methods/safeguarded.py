"""Epochs whose steps are estimated from the data, and shortened when the objective rises."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Generic, cast

from distcomp.core.findings import Diverged, Stuck
from distcomp.core.snapshot import Snapshot
from distcomp.methods.method import Method, State, StateT
from distcomp.solver.estimators.constants import Constants, estimate_constants
from distcomp.solver.run import Run

# What a method gets when the user has given every parameter, and no rows are spent on estimates.
NOT_ESTIMATED = Constants(math.nan, math.nan, math.nan, math.nan, [])
# The epochs in a row that a step chosen by the user may end above the start.
PATIENCE = 8
# A step that has been shortened by this much is no longer to blame.
MOST_SHORTENING = 1e12
# What a step is divided by after a rise, and after one past the start; and multiplied by otherwise.
AFTER_RISE, AFTER_BLOW_UP, RECOVERY = 2.0, 4.0, 1.1
# A rise within this share of the objective is rounding, and says nothing about the step.
RISE_ROUNDING = 1e-13


@dataclass
class SafeguardedState(State):
    # The method's own state.
    progress: State
    constants: Constants
    # The objective at the start and after each epoch.
    objectives: list[float]
    # The factor by which rises have shortened the estimated step.
    step_divisor: float = 1.0


class Safeguarded(Method[SafeguardedState], Generic[StateT]):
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

    def init(self, run: Run, at: Snapshot) -> SafeguardedState:
        constants = self._constants(run, at)
        return SafeguardedState(at.x, self.begin(run, at, constants), constants, [])

    def epoch(self, run: Run, state: SafeguardedState, at: Snapshot) -> SafeguardedState:
        state = replace(state, objectives=[*state.objectives, at.objective])
        # Curvature changes along the way: measure it again after 2, 4, 8, ... epochs.
        if len(state.objectives) > 2 and (len(state.objectives) - 1).bit_count() == 1:
            old, new = state.constants, self._constants(run, at)
            # The noise rests on a few extreme rows, so earlier samples keep a say in it.
            noise = (new.noise + old.noise * new.smoothness / old.smoothness) / 2
            state.constants = replace(new, noise=noise)
        constants, own = state.constants.times(state.step_divisor), self.own(state)
        if getattr(self, self.estimated[0]) is not None:
            self._stop_if_lost(state.objectives)
            progress = self.advance(run, own, at, constants)
            return replace(state, x=progress.x, progress=progress)

        progress = self.advance(run, own, at, constants)
        after = run.snapshot(progress.x)
        if after.finite and not _above(after.objective, max(state.objectives[-self.memory :])):
            step_divisor = max(1.0, state.step_divisor / RECOVERY)
            return replace(state, x=progress.x, progress=progress, step_divisor=step_divisor)
        progress = self.retreat(run, own, at, constants)
        mild = after.finite and after.objective <= state.objectives[0]
        if state.step_divisor > MOST_SHORTENING:
            raise (Stuck if mild else Diverged)(
                "The objective rose or was not finite however short the step. Use larger batches, "
                'or leave all parameters to be estimated, or use method "auto".',
            )
        return replace(
            state,
            progress=progress,
            step_divisor=state.step_divisor * (AFTER_RISE if mild else AFTER_BLOW_UP),
        )

    def own(self, state: SafeguardedState) -> StateT:
        return cast(StateT, state.progress)

    def _constants(self, run: Run, at: Snapshot) -> Constants:
        return estimate_constants(run, at.x) if self.estimates else NOT_ESTIMATED

    def _stop_if_lost(self, objectives: list[float]) -> None:
        if _above(min(objectives[-PATIENCE:]), objectives[0]):
            name = self.estimated[0]
            raise Diverged(
                f"With {name}={getattr(self, name):g} the objective stayed above its start for "
                f"{PATIENCE} epochs. Take shorter steps, or leave {name} to be estimated.",
            )


def _above(objective: float, ceiling: float) -> bool:
    return objective > ceiling + RISE_ROUNDING * abs(ceiling)
