"""The one place that gives a solve its status."""

import math

from distcomp.core.arrays import Vector
from distcomp.core.findings import Blocked, Diverged, Finding, Runaway, Spent, Stopped, Stuck
from distcomp.core.snapshot import Snapshot
from distcomp.solver.judge.bound import LowerBound
from distcomp.solver.judge.challenge import refuting_point
from distcomp.solver.judge.challenge.flat import blurred_columns
from distcomp.solver.judge.challenge.kinks import IF_NOT_SMOOTH
from distcomp.solver.judge.challenge.probe import Prober
from distcomp.solver.judge.claim import Assessment, Claim, Solve, is_saturated
from distcomp.solver.judge.feasibility import Conflict, Feasibility
from distcomp.solver.judge.ratio import RatioTests
from distcomp.solver.judge.unbounded import falls_along, falls_further_out
from distcomp.solver.merits.steering import is_feasible
from distcomp.solver.model import LEAST_SCALE
from distcomp.solver.run import Run

# Within the tolerance, this many epochs with no lower estimate show that rounding is all that is
# left.
IDLE_EPOCHS = 6
# A bound can fall as the root of the estimated gap, so the method aims this far below that.
AIM = 0.1
# The least risk under a cap is sought once this many steps in a row have broken a constraint.
BROKEN_STEPS = 2
ENDLESS = (
    "The objective falls without limit as the variables grow. Add bounds or an l2 penalty; for a "
    "portfolio, also raise risk_aversion or confidence, or remove a riskless gain."
)


class Judge:
    def __init__(self, run: Run, certify: bool, solve: Solve) -> None:
        """With `certify`, only the bound can settle a claim. `solve` is for related problems."""
        self._run, self.certify, self.tol = run, certify, run.tol
        self.bound, self._feasibility = LowerBound(run), Feasibility(run, solve)
        self._ratio = RatioTests.of(run, solve)
        self._conflict: Conflict | None = None
        self._broken, self._start = 0, run.problem.x0

    def allowed(self, x: Vector) -> Vector | None:
        """A start near `x` within the limits. Without one, `assess` needs no claim."""
        found, self._start = self._feasibility.start(x), x
        self._conflict = found if isinstance(found, Conflict) else None
        return None if isinstance(found, Conflict) else found

    def assess(self, claim: Claim | None, finding: Finding | None = None) -> Assessment:
        """Of the latest point, and of what its method found when it tried to go on from there."""
        run, problem = self._run, self._run.problem
        run.tol = self.tol
        if isinstance(finding, Stopped):
            return Assessment("stopped", str(finding))
        # 1. There may be no feasible point.
        conflict = self._conflict if claim is None else self._conflict_in(claim, finding)
        if isinstance(conflict, Conflict):
            status = "infeasible" if conflict.stands else "stalled"
            return Assessment(status, conflict.message, conflict.report)
        if conflict is not None:
            return Assessment(restart=conflict)
        assert claim is not None
        run.kept_back = 1 + self.bound.may_take_a_pass(claim.at)

        # 2. There may be no minimum.
        endless = problem.no_minimum(claim.at) or self._endless(claim, finding)
        if isinstance(endless, str):
            return Assessment("unbounded", endless)
        if endless is not None:
            return Assessment(restart=endless)

        # 3. A claim of convergence is proven, or else challenged.
        is_claimed = claim.stationarity <= self.tol
        if (is_claimed or isinstance(finding, Stuck)) and is_feasible(problem, claim.at, self.tol):
            if self._is_proven(claim):
                return Assessment("converged", "The proven gap is within the tolerance.")
            if is_claimed and finding is None:
                try:
                    least = LEAST_SCALE * min(1.0, claim.largest)
                    if (lower := refuting_point(run, claim, self._start, least)) is not None:
                        return Assessment(restart=lower)
                    if not self.certify:
                        message = "The estimated relative gap is within the tolerance."
                        return Assessment("converged", message)
                    self._aim_lower(claim)
                except Finding as doubt:
                    finding = doubt

        # 4. The method may be unable to go on.
        if finding is None:
            return Assessment()
        if isinstance(finding, Diverged):
            return Assessment("diverged", str(finding))
        status = "max_passes" if isinstance(finding, Spent) else "stalled"
        return Assessment(status, self._explained(claim, finding))

    def _conflict_in(self, claim: Claim, finding: Finding | None) -> Conflict | Snapshot | None:
        """Or a more feasible point to go on from."""
        problem, at = self._run.problem, claim.at
        if is_feasible(problem, at, self.tol):
            self._broken = 0
            is_solved = claim.stationarity <= self.tol or isinstance(finding, Stuck)
            return self._feasibility.without_excess(at.x) if is_solved else None
        self._broken = (self._broken + 1) * is_saturated(claim.model)
        is_stopped = isinstance(finding, Stuck | Blocked)
        if not is_stopped and self._broken < BROKEN_STEPS:
            return None
        if (conflict := self._feasibility.of_caps(at)) is not None:
            return conflict
        if is_stopped and self._feasibility.within_caps:
            return self._run.snapshot(self._feasibility.within_caps.pop())
        return self._feasibility.of_constraints(at) if isinstance(finding, Blocked) else None

    def _endless(self, claim: Claim, finding: Finding | None) -> str | Snapshot | None:
        """Why there is no minimum, or a point to go on from where there only seemed to be none."""
        if self._ratio is not None:
            return self._ratio.endless(claim.at, isinstance(finding, Stuck))
        if not isinstance(finding, Runaway):
            return None
        if finding.ray is not None:
            return ENDLESS if falls_along(self._run, finding.at, finding.ray) else finding.at
        return ENDLESS if falls_further_out(self._run, finding.at) else finding.at

    def _is_proven(self, claim: Claim) -> bool:
        if self._ratio is None:
            self.bound.improve(claim.at, claim.model)
        elif claim.model is not None:
            self.bound.accept(self._ratio.lower_bound(claim.at, claim.model))
        at, gap = claim.at, self.bound.gap(claim.at)
        # Where the optimum may be 0, no bound is small beside it, and `tol` is absolute.
        near_zero = gap is not None and abs(at.objective) <= gap <= self.tol * min(
            1.0, claim.largest
        )
        return near_zero or self._relative_bound(at) <= self.tol

    def _aim_lower(self, claim: Claim) -> None:
        """Have the method go on past its tolerance, for the sake of the bound."""
        estimates = claim.estimates
        earlier = min(estimates[:-IDLE_EPOCHS], default=math.inf)
        if not estimates[-1] or earlier <= min(self.tol, *estimates[-IDLE_EPOCHS:]):
            raise Stuck
        lacking = min(1.0, self._relative_bound(claim.at)) / self.tol if self.tol else math.inf
        self._run.tol = AIM * estimates[-1] / max(lacking, 1.0) ** 2

    def _relative_bound(self, at: Snapshot) -> float:
        gap = self.bound.gap(at)
        if not gap:
            return math.inf if gap is None else 0.0
        return gap / abs(at.objective) if at.objective else math.inf

    def _explained(self, claim: Claim, finding: Finding) -> str:
        """With the cause, where a solve that got nowhere shows one."""
        problem, message = self._run.problem, str(finding)
        if claim.model and (
            reason := blurred_columns(Prober(self._run, claim.at, claim.model, self.tol), share=0.0)
        ):
            return reason
        if isinstance(finding, Spent):
            may_be_kinked = claim.model and problem.smooth and not problem.has_hessian
            return f"{message} {IF_NOT_SMOOTH}" if may_be_kinked else message
        if claim.at.violation > self.tol and not is_feasible(problem, claim.at, self.tol):
            return f"No feasible point was found. {message}".strip()
        if message and not (self.certify and claim.stationarity <= self.tol):
            return message
        gap = self.bound.gap(claim.at)
        reached = "no bound was found" if gap is None else f"the bound stays at {gap:.2g}"
        return (
            f"The estimated gap is within the tolerance, but {reached}: rounding allows no more. "
            "Raise tol or the penalty, or bring the columns to like sizes."
        )
