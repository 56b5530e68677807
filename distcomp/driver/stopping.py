"""Whether a solve has converged: by the estimated gap, or with `certify` by the proven one."""

import math

from distcomp.core.errors import Stop
from distcomp.core.snapshot import Snapshot
from distcomp.driver.progress import Progress
from distcomp.problems.minorant import Minorant
from distcomp.solver.judge.bound import LowerBound
from distcomp.solver.judge.challenge import refuting_point
from distcomp.solver.model import LEAST_SCALE, Model
from distcomp.solver.run import Run

# Within the tolerance, this many epochs with no lower estimate show that rounding is all that is
# left.
IDLE_EPOCHS = 6
# A bound can fall as the root of the estimated gap, so the method aims this far below that.
AIM = 0.1


class Stopping:
    def __init__(self, run: Run, certify: bool) -> None:
        self._run, self.certify, self.tol = run, certify, run.tol
        self.bound = LowerBound(run)

    def is_claimed(self, progress: Progress) -> bool:
        return progress.latest.verdict.stationarity <= self.tol

    def is_proven(self, progress: Progress, model: Model | None, plane: Minorant | None) -> bool:
        self.bound.improve(progress.latest.at, model, plane)
        at, gap = progress.latest.at, self.bound.gap(progress.latest.at)
        # Where the optimum may be 0, no bound is small beside it, and `tol` is absolute.
        near_zero = gap is not None and abs(at.objective) <= gap <= self.tol * _unit(progress)
        return near_zero or self._relative_bound(progress) <= self.tol

    def challenge(self, progress: Progress, model: Model | None) -> Snapshot | None:
        """A better point to carry on from, or None where the claim stands."""
        return (
            None
            if model is None
            else refuting_point(self._run, model, self.tol, LEAST_SCALE * _unit(progress))
        )

    def aim_lower(self, progress: Progress) -> None:
        """Have the method go on past its tolerance, for the sake of the bound."""
        estimates = [each.stationarity for each in progress.history]
        earlier = min(estimates[:-IDLE_EPOCHS], default=math.inf)
        if not estimates[-1] or earlier <= min(self.tol, *estimates[-IDLE_EPOCHS:]):
            raise self.unproven(progress)
        lacking = min(1.0, self._relative_bound(progress)) / self.tol if self.tol else math.inf
        self._run.tol = AIM * estimates[-1] / max(lacking, 1.0) ** 2

    def unproven(self, progress: Progress) -> Stop:
        gap = self.bound.gap(progress.latest.at)
        reached = "no bound was found" if gap is None else f"the bound stays at {gap:.2g}"
        return Stop(
            "stalled",
            f"The estimated gap is within the tolerance, but {reached}: rounding allows no more. "
            "Raise tol or the penalty, or bring the columns to like sizes.",
        )

    def _relative_bound(self, progress: Progress) -> float:
        at = progress.latest.at
        gap = self.bound.gap(at)
        if not gap:
            return math.inf if gap is None else 0.0
        return gap / abs(at.objective) if at.objective else math.inf


def _unit(progress: Progress) -> float:
    """1, or less for an objective that has never been as large."""
    return min(1.0, max(abs(each.objective) for each in progress.history))
