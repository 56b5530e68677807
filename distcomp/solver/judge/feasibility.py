"""Whether the limits, the caps and the constraints can hold, and which of them cannot."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np

from distcomp.core.arrays import Vector, wave
from distcomp.core.errors import OracleError
from distcomp.core.snapshot import Snapshot
from distcomp.problems.levels.constraints import sides_of_equations
from distcomp.problems.regions.limits import allowance
from distcomp.problems.regions.region import Region
from distcomp.problems.risk.problem import RiskProblem, as_risk_problem
from distcomp.solver.judge.claim import Reached, Solve
from distcomp.solver.judge.conflict import irreducible, smallest
from distcomp.solver.judge.prices import BINDS
from distcomp.solver.merits.steering import is_feasible, linearized_constraints
from distcomp.solver.run import Run
from distcomp.solver.steps.projection import allowed_point, highest_return, nearest_point

# Around a point from which no step lowers the violation, points at these multiples of its size are
# tried, along so many lines.
DISTANCES, LINES = (0.1, 1.0, 10.0), 3
# A convex function lies above its tangents, but for this share of the terms.
CONVEXITY_ROUNDING = 1e-7


@dataclass(frozen=True)
class Conflict:
    message: str
    # The limits that cannot all hold, where they are known.
    names: list[str] | None = None
    # False where the constraints are not convex, so that another start may well succeed.
    stands: bool = True

    @classmethod
    def of(cls, names: list[str], is_minimal: bool = True, more: str = "") -> "Conflict":
        if len(names) == 1:
            return cls(f"This limit cannot hold: {names[0]}.{more}", names)
        advice = " Without any one of them the others can." * is_minimal
        return cls(f"These limits cannot all hold: {'; '.join(names)}.{advice}{more}", names)

    @property
    def report(self) -> dict[str, Any]:
        return {} if self.names is None else {"conflict": self.names}


class Feasibility:
    def __init__(self, run: Run, solve: Solve) -> None:
        self._run, self._solve, self._problem = run, solve, run.problem
        self._goal = run.problem.goal if isinstance(run.problem, RiskProblem) else None
        self._ratio = None if self._goal is None else self._goal.ratio
        self._has_tried_caps = False
        # The point at which they were found to hold, until a solve that is stuck takes it.
        self.within_caps: list[Vector] = []
        # A restart must at least halve the violation.
        self._least_violation = np.inf

    def start(self, near: Vector) -> Vector | Conflict:
        """A point within the limits. For a ratio, it beats the risk-free rate."""
        region, ratio = self._problem.region, self._ratio
        x = nearest_point(region, near) if region.limits else near
        if x is None:
            can_hold = lambda kept: allowed_point(region.only(kept), near) is not None  # noqa: E731
            return Conflict.of(smallest(region.parts(), can_hold))
        if ratio is None or (low := ratio.excess_return(x, region)) > 0:
            return x
        best = highest_return(region, ratio.mean, x)
        high = ratio.excess_return(best, region)
        if not high > 0:
            return self._no_excess(best, [])
        return x + min(1.0, (min(high, abs(low) or high) - low) / (high - low)) * (best - x)

    def without_excess(self, x: Vector) -> Conflict | None:
        """For the solution of a ratio, which has the highest return where none beats the rate."""
        if self._ratio is None or self._ratio.excess_return(x, self._problem.region) > 0:
            return None
        assert self._goal is not None
        return self._no_excess(x, [each.name for each in self._goal.caps])

    def of_caps(self, at: Snapshot) -> Conflict | None:
        """Each cap's risk is minimised under those before it, once in a solve."""
        if self._goal is None or not self._goal.caps or self._has_tried_caps:
            return None
        self._has_tried_caps, x = True, at.x
        for number in range(len(self._goal.caps)):
            reached = self._least(number, range(number), self._problem.region, x)
            if not self._meets(number, reached):
                return self._beyond_reach(number, reached)
            x = reached.at.x
        self.within_caps.append(x)
        return None

    def of_constraints(self, at: Snapshot) -> Conflict | Snapshot:
        """No step lowers the violation here. That settles it only if the constraints are convex,
        so points further off are tried: for a lower violation, and for a sign that they are not.
        """
        size = np.maximum(np.abs(at.x), np.abs(self._problem.x0))
        size, is_convex = np.where(size, size, size.max() or 1.0), True
        self._least_violation = min(self._least_violation, at.violation)
        for line, sign in product(range(LINES), (1, -1)):
            trials = list(self._along(at, sign * size * wave(at.x.size, line + 1)))
            best = min(trials, key=lambda each: each.violation, default=at)
            if best.violation < self._least_violation / 2:
                self._least_violation = best.violation
                return best
            is_convex &= not any(_bends_down(at, *each) for each in pairwise([at, *trials]))
        name = self._name(at, int(np.argmax(at.constraints)))
        found = (
            f"No feasible point was found: no step lowers the violation, which is "
            f"{at.violation:.3g} for {name}. "
        )
        if is_convex:
            return Conflict(found + "If the constraints are convex, they cannot all hold.")
        return Conflict(found + "The constraints are not convex, so try another x0.", stands=False)

    def _along(self, at: Snapshot, move: Vector) -> Iterator[Snapshot]:
        """Ever further towards the furthest point that the region allows."""
        far = nearest_point(self._problem.region, at.x + DISTANCES[-1] * move)
        for distance in DISTANCES:
            if far is not None and self._run.rows_left >= 0:
                with suppress(OracleError):
                    trial = self._run.snapshot(at.x + distance / DISTANCES[-1] * (far - at.x))
                    yield from [trial] * trial.finite

    def _name(self, at: Snapshot, place: int) -> str:
        caps, count = self._goal.caps if self._goal else (), len(at.constraints)
        if place >= count - len(caps):
            return caps[place - count].name
        sides = sides_of_equations(self._problem.levels, at)
        equation = np.nonzero(sides == place)[1]
        return f"equation {equation[0] + 1}" if equation.size else f"constraint {place + 1}"

    def _least(self, cap: int, others: Sequence[int], region: Region, x: Vector) -> Reached:
        problem = as_risk_problem(self._problem)
        goal, within = problem.goal.least_of(cap, others), region.only(region.parts())
        least = problem.with_parts(goal=goal, region=within, mandate=None, x0=x)

        def is_enough(at: Snapshot, bound: float) -> bool:
            return self._meets(cap, Reached(at, None, bound, None)) and is_feasible(least, at, 0.0)

        return self._solve(least, x, is_enough)

    def _meets(self, cap: int, reached: Reached) -> bool:
        assert self._goal is not None
        bound, at = self._goal.caps[cap].bound, reached.at
        size = abs(bound) or float(np.abs(at.gradient) @ np.abs(at.x))
        return at.objective <= bound + allowance(size) or reached.status == "unbounded"

    def _beyond_reach(self, cap: int, reached: Reached) -> Conflict | None:
        """None where the least risk was not found."""
        problem = as_risk_problem(self._problem)
        caps, region, x = problem.goal.caps, problem.region, reached.at.x
        if reached.status != "converged" or reached.model is None:
            return None
        others = "limits and the caps before it" if cap else "limits"
        least = f"least risk within all {others} is {reached.at.objective:.10g}."
        if reason := problem.proofs.why_not_convex(range(1, cap + 2)):
            # Of a user's own losses nothing is known, so nothing speaks against the finding.
            message = (
                f"No feasible point was found for {caps[cap]}, and {reason}. Nearby, the {least}"
            )
            return Conflict(message, [caps[cap].name], stands=problem.linear is None)

        def can_hold(kept: frozenset[str]) -> bool:
            earlier = [number for number in range(cap) if caps[number].name in kept]
            found = self._least(cap, earlier, region.only(kept), x)
            return self._meets(cap, found) or found.status != "converged"

        slack = {each.name for each in region.limits if each.excess(x) < -BINDS * each.scale(x)}
        slack -= {each.name for each in region.limits if each.excess(x) >= -BINDS * each.scale(x)}
        parts = [
            *(each.name for each in caps[:cap]),
            *(k for k in region.parts() if k not in slack),
        ]
        parts = irreducible(parts, can_hold) if parts and can_hold(frozenset()) else []
        rates = ["the model's own constraints"] * (problem.goal.rates is not None)
        is_minimal = self._run.rows_left > 0 and not rates
        return Conflict.of([caps[cap].name, *parts, *rates], is_minimal, f" The {least}")

    def _no_excess(self, best: Vector, caps: list[str]) -> Conflict:
        assert self._ratio is not None
        region, rate = self._problem.region, self._ratio.rate
        return Conflict(
            f"No portfolio within the limits beats the risk-free rate of {rate:g}: the highest "
            f"mean return{' after costs' if region.costs else ''} is "
            f"{self._ratio.excess_return(best, region) + rate:.6g}. Both are for one row's period, "
            "in the units of the returns.",
            [f"risk_free_rate={rate:.12g}", *caps],
        )


def _bends_down(at: Snapshot, one: Snapshot, other: Snapshot) -> bool:
    """Whether a constraint that is broken `at` lies below a tangent at one of the two points."""
    for here, there in ((one, other), (other, one)):
        values, jacobian = here.outputs()
        terms = np.abs(values[1:]) + abs(jacobian[1:]) @ (np.abs(here.x) + np.abs(there.x))
        below = linearized_constraints(here, there.x) - there.constraints
        if ((at.constraints > 0) & (below > CONVEXITY_ROUNDING * terms)).any():
            return True
    return False
