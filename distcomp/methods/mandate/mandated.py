"""What surrounds the steps under a mandate: a start, the causes of failure, and a ratio's proof."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.errors import Stop
from distcomp.core.snapshot import Snapshot
from distcomp.methods.band.band import Band
from distcomp.methods.mandate.feasibility import allowed_point, highest_return, holding
from distcomp.methods.mandate.prices import binding
from distcomp.methods.mandate.sqp import SQP
from distcomp.methods.method import Method, State, Verdict
from distcomp.problems.minorant import Minorant
from distcomp.problems.regions.region import Region
from distcomp.problems.risk.envelope import EnvelopeProblem
from distcomp.problems.risk.mandate.goal import Multipliers
from distcomp.problems.risk.mandate.problem import MandateProblem
from distcomp.solver.judge.conflict import irreducible, smallest
from distcomp.solver.judge.fenchel import Separable
from distcomp.solver.run import Run

# The least risk is sought once this many steps in a row have broken the cap, to this relative gap.
BROKEN_STEPS, LEAST_RISK_TOL = 2, 1e-11
# A ratio's proof makes do with a lower bound on the risk that is this share of the least risk.
ROUGH_BOUND = 0.01
# Dinkelbach's steps follow a ray while any beats the present ratio, even where a finite portfolio
# beats all rays. So weights ENDLESS times those of the start are taken back to BACK times. There is
# no maximum if they run off again and gain less than this share of the ratio.
ENDLESS, BACK, RAY_GAIN = 1e6, 1e3, 1e-6


class Proof(Protocol):
    """What the steps of both methods tell."""

    @property
    def plane(self) -> Minorant: ...

    @property
    def multipliers(self) -> Multipliers | None: ...

    @property
    def term_plane(self) -> Minorant | None: ...


@dataclass
class MandatedState(State):
    # None until a point within the limits has been reached.
    inner: State | None
    # The steps in a row that broke the cap on risk, or -1 once that is known to be within reach.
    broken: int = 0
    # Below the objective, and for a ratio, a lower bound on the risk once that has been sought.
    plane: Minorant | None = None
    least_risk: float | None = None
    # The objective when the weights last ran off.
    on_ray: float = np.inf


class Reached(NamedTuple):
    risk: float
    lower_bound: float
    binding: list[str]


class Mandated(Method[MandatedState]):
    def __init__(self, problem: MandateProblem) -> None:
        self._problem = problem
        self._method: Method[Any] = Band() if isinstance(problem, EnvelopeProblem) else SQP()
        self.name = self._method.name  # type: ignore[misc]

    def start(self, run: Run) -> Vector:
        problem, previous = self._problem, self._problem.mandate.previous_weights
        if not np.isfinite(problem.goal.mean).all():
            return problem.x0
        try:
            x = self._allowed(problem.x0 if previous is None else previous)
        except Stop:
            return problem.x0
        # The method's snapshots must stay with this run.
        problem.x0, x0 = x, problem.x0
        try:
            return self._method.start(run)
        finally:
            problem.x0 = x0

    def init(self, run: Run, at: Snapshot) -> MandatedState:
        try:
            self._allowed(at.x)
        except Stop:
            return MandatedState(at.x, None)
        return self._judged(run, MandatedState(at.x, self._method.init(run, at)), at)

    def epoch(self, run: Run, state: MandatedState, at: Snapshot) -> MandatedState:
        problem, goal = self._problem, self._problem.goal
        if state.inner is None:
            raise self._why_not_allowed()
        multipliers = _proof(state.inner).multipliers
        if state.broken >= 0 and multipliers is not None:
            state = replace(state, broken=(state.broken + 1) * multipliers.is_saturated)
        if state.broken >= BROKEN_STEPS:
            self._check_cap(run, at)
            state = replace(state, broken=-1)
        if goal.rate is not None and self._is_solved(run, state, at):
            raise self._no_excess(at.x, problem.cap_name)
        growth = np.abs(at.x).sum() / holding(goal.region, problem.x0)
        if goal.rate is not None and growth > ENDLESS:
            return self._taken_back(run, state, at, BACK / growth)
        inner = self._method.epoch(run, state.inner, at)
        return self._judged(run, replace(state, x=inner.x, inner=inner), run.snapshot(inner.x))

    def verdict(self, run: Run, state: MandatedState, at: Snapshot) -> Verdict:
        goal = self._problem.goal
        if state.inner is None or (goal.rate is not None and goal.excess_return(at.x) <= 0):
            return Verdict(1.0)
        return self._method.verdict(run, state.inner, at) or Verdict(1.0)

    def minorant(self, state: MandatedState) -> Minorant | None:
        return state.plane

    def report(self, run: Run, state: MandatedState, at: Snapshot) -> dict[str, Any]:
        proof, goal = _proof(state.inner), self._problem.local_goal(at)
        assert proof.multipliers is not None and proof.term_plane is not None
        slopes = goal.plane(proof.term_plane, proof.multipliers).gradient
        return {"binding": binding(self._problem, at, proof.multipliers, slopes)}

    def _taken_back(
        self, run: Run, state: MandatedState, at: Snapshot, share: float
    ) -> MandatedState:
        if not at.objective < state.on_ray - RAY_GAIN * abs(at.objective):
            raise Stop(
                "unbounded",
                "The ratio keeps rising as the weights grow, and has no maximum. Add bounds or "
                "max_leverage, or lower risk_free_rate.",
            )
        start = self._allowed(self._problem.x0)
        nearer = run.snapshot(start + share * (at.x - start))
        run.stand_at(nearer)
        inner = self._method.init(run, nearer)
        state = replace(state, x=nearer.x, inner=inner, on_ray=at.objective)
        return self._judged(run, state, nearer)

    def _is_solved(self, run: Run, state: MandatedState, at: Snapshot) -> bool:
        """Whether a ratio's highest return is reached, and is no more than the risk-free rate."""
        verdict = self._method.verdict(run, state.inner, at)
        loses = self._problem.goal.excess_return(at.x) <= 0
        return loses and verdict is not None and verdict.stationarity <= run.tol

    def _judged(self, run: Run, state: MandatedState, at: Snapshot) -> MandatedState:
        problem, plane = self._problem, self._method.minorant(state.inner)
        if problem.goal.rate is None or plane is None:
            return replace(state, plane=plane)
        if self.verdict(run, state, at).stationarity > run.tol:
            return replace(state, plane=None)
        # Dinkelbach's function is at most `surplus`, so no ratio is higher than this one by more
        # than that over its risk.
        sets, term = Separable.of(problem.regularizer, problem.dimension), problem.term(at)
        surplus = term * max(at.objective - sets.least(plane), 0.0)
        if state.least_risk is None and surplus < np.inf:
            state = replace(state, least_risk=self._risk_bound(run, state, at))
        if not (surplus < np.inf and state.least_risk and state.least_risk > 0):
            return replace(state, plane=None)
        return replace(state, plane=Minorant.level(at.x, at.objective - surplus / state.least_risk))

    def _risk_bound(self, run: Run, state: MandatedState, at: Snapshot) -> float:
        problem, plane = self._problem, _proof(state.inner).term_plane
        assert plane is not None
        bound = Separable.of(problem.regularizer, problem.dimension).least(plane)
        if bound > ROUGH_BOUND * problem.term(at):
            return bound
        with run.uncounted():
            reached = self._least_risk(
                run,
                problem.goal.region,
                at.x,
                lambda each: each.lower_bound > ROUGH_BOUND * each.risk,
            )
        return max(bound, reached.lower_bound)

    def _allowed(self, near: Vector) -> Vector:
        """A point within the limits. For a ratio, it beats the risk-free rate."""
        goal = self._problem.goal
        x = allowed_point(goal.region, goal.region.project(near))
        if x is None:
            raise Stop("infeasible", "")
        if goal.rate is None or goal.excess_return(x) > 0:
            return x
        best = highest_return(goal, x)
        low, high = goal.excess_return(x), goal.excess_return(best)
        if not high > 0:
            raise self._no_excess(best)
        return x + min(1.0, (min(high, abs(low) or high) - low) / (high - low)) * (best - x)

    def _why_not_allowed(self) -> Stop:
        region, x0 = self._problem.goal.region, self._problem.x0
        if allowed_point(region, x0) is not None:
            self._allowed(x0)
        parts = smallest(
            region.parts(), lambda kept: allowed_point(region.only(kept), x0) is not None
        )
        return _conflict(parts)

    def _no_excess(self, best: Vector, *limits: str) -> Stop:
        goal = self._problem.goal
        assert goal.rate is not None
        after = " after costs" if goal.costs.any() else ""
        return Stop(
            "infeasible",
            f"No portfolio within the limits beats the risk-free rate of {goal.rate:g}: the "
            f"highest mean return{after} is {goal.excess_return(best) + goal.rate:.6g}. Both are "
            "for one row's period, in the units of the returns.",
            conflict=[f"risk_free_rate={goal.rate:.12g}", *limits],
        )

    def _check_cap(self, run: Run, at: Snapshot) -> None:
        """Raise `Stop` if no allowed portfolio has so little risk."""
        problem, goal, region = self._problem, self._problem.goal, self._problem.goal.region

        def least(within: Region) -> Reached:
            return self._least_risk(run, within, at.x, lambda each: goal.meets_cap(each.risk))

        def can_hold(kept: frozenset[str]) -> bool:
            return goal.meets_cap(least(region.only(kept)).risk)

        reached = least(region)
        if goal.meets_cap(reached.risk) or run.rows_left <= 0:
            return
        slack = {each.name for each in region.limits} - set(reached.binding)
        parts = [each for each in region.parts() if each not in slack]
        with run.uncounted():
            parts = irreducible(parts, can_hold) if can_hold(frozenset()) else []
        least_risk = f" The least risk within all limits is {problem.stated(reached.risk):.10g}."
        raise _conflict([problem.cap_name, *parts], least_risk)

    def _least_risk(
        self, run: Run, region: Region, x: Vector, enough: Callable[[Reached], bool]
    ) -> Reached:
        problem, method = self._problem.least_risk(region), self._method
        run, sets = run.on_problem(problem), Separable.of(problem.regularizer, len(x))
        run.tol, at = LEAST_RISK_TOL, run.snapshot(x)
        state = method.init(run, at)
        while True:
            proof, verdict = _proof(state), method.verdict(run, state, at)
            assert proof.multipliers is not None and verdict is not None
            names = [each["limit"] for each in binding(problem, at, proof.multipliers, 0 * x)]
            risk = at.objective if problem.holds(at) else np.inf
            reached = Reached(risk, sets.least(method.minorant(state) or proof.plane), names)
            if enough(reached) or verdict.stationarity <= run.tol or run.rows_left <= 0:
                return reached
            run.stand_at(at)
            try:
                state = method.epoch(run, state, at)
            except Stop as stop:
                return Reached(-np.inf, -np.inf, []) if stop.status == "unbounded" else reached
            at = run.snapshot(state.x)


def _proof(state: Any) -> Proof:
    proof: Proof = state.step
    return proof


def _conflict(parts: list[str], more: str = "") -> Stop:
    if len(parts) == 1:
        return Stop("infeasible", f"This limit cannot hold: {parts[0]}.{more}", conflict=parts)
    listed = "; ".join(parts)
    advice = "Without any one of them the others can."
    return Stop(
        "infeasible", f"These limits cannot all hold: {listed}. {advice}{more}", conflict=parts
    )
