"""A ratio's proof, and the ways in which it can have no maximum."""

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.snapshot import Snapshot
from distcomp.problems.regions.limits import HOLDS
from distcomp.problems.risk.goal import Ratio
from distcomp.problems.risk.problem import RiskProblem
from distcomp.problems.risk.proofs import RISKLESS_RATIO
from distcomp.problems.risk.snapshot import RiskSnapshot, as_risk_snapshot
from distcomp.solver.judge.bound import plane_of
from distcomp.solver.judge.claim import Solve
from distcomp.solver.judge.fenchel import Separable
from distcomp.solver.merits.steering import is_feasible
from distcomp.solver.model import Model, Relaxation
from distcomp.solver.run import Run
from distcomp.solver.steps.projection import nearest_point

# The proof makes do with a lower bound on the risk that is this share of the least risk.
ROUGH_BOUND = 0.01
# Dinkelbach's steps follow a ray while any beats the present ratio, even where a finite portfolio
# beats all rays. So weights ENDLESS times those of the start are taken back to BACK times. There is
# no maximum if they run off again and gain less than this share of the ratio.
ENDLESS, BACK, RAY_GAIN = 1e6, 1e3, 1e-6
RISING = (
    "The ratio keeps rising as the weights grow, and has no maximum. Add bounds or max_leverage, "
    "or lower risk_free_rate."
)


class RatioTests:
    def __init__(self, run: Run, solve: Solve, problem: RiskProblem, ratio: Ratio) -> None:
        self._run, self._solve, self._problem, self._ratio = run, solve, problem, ratio
        self._sets = Separable.of(problem.regularizer, problem.dimension)
        self._least_risk: float | None = None
        # The first point, and the objective when the weights last ran off.
        self._start: Vector | None = None
        self._on_ray = np.inf

    @classmethod
    def of(cls, run: Run, solve: Solve) -> "RatioTests | None":
        problem = run.problem
        if isinstance(problem, RiskProblem) and problem.goal.ratio is not None:
            return cls(run, solve, problem, problem.goal.ratio)
        return None

    def lower_bound(self, at: Snapshot, model: Model | Relaxation) -> float:
        """Dinkelbach's function gains at most a surplus, so no ratio is higher than this one by
        more than that over its risk.
        """
        problem, at = self._problem, as_risk_snapshot(at)
        if problem.why_no_bound() is not None:
            return -np.inf
        risk = float(problem.goal.weights[0] @ at.terms)
        surplus = risk * max(at.objective - self._sets.least(plane_of(problem, at, model)), 0.0)
        if self._least_risk is None and surplus < np.inf:
            self._least_risk = self._risk_bound(at, model, risk)
        if not (surplus < np.inf and self._least_risk and self._least_risk > 0):
            return -np.inf
        return at.objective - surplus / self._least_risk

    def endless(self, at: Snapshot, is_stuck: bool) -> str | Snapshot | None:
        """Why there is no maximum, or a point to go on from."""
        region, at = self._problem.region, as_risk_snapshot(at)
        if self._start is None:
            self._start = nearest_point(region, self._problem.x0)
        assert self._start is not None
        growth = np.abs(at.x).sum() / region.holding(self._problem.x0)
        if growth > ENDLESS:
            if not at.objective < self._on_ray - RAY_GAIN * abs(at.objective):
                return RISING
            self._on_ray = at.objective
            return self._run.snapshot(self._start + BACK / growth * (at.x - self._start))
        return self._past_no_risk(at) if is_stuck else None

    def _past_no_risk(self, at: RiskSnapshot) -> str | Snapshot | None:
        """Steps that lead to a portfolio with no risk find no better ratio there, and fail. If it
        gains on Dinkelbach's function, then some mix of the two has a gain and no risk.
        """
        problem, weights, ratio = self._problem, at.weights.copy(), self._ratio
        if not -at.objective > 0 or not is_feasible(problem, at, self._run.tol):
            return None
        weights[0] /= at.cost_weight
        goal = problem.goal.weighted(weights, problem.goal.caps)
        parts = {"goal": goal, "mandate": None, "x0": at.x}
        found = self._solve(problem.with_parts(**parts), at.x, lambda *_: False).at
        there = as_risk_snapshot(self._run.snapshot(found.x))
        risk, excess = (
            problem.goal.weights[0] @ there.terms,
            ratio.excess_return(there.x, problem.region),
        )
        gain = excess + at.objective * risk
        if not (
            gain > -at.objective * ratio.least_risk(at.x) and is_feasible(problem, there, HOLDS)
        ):
            return None
        return RISKLESS_RATIO if risk <= ratio.least_risk(there.x) else there

    def _risk_bound(self, at: RiskSnapshot, model: Model | Relaxation, risk: float) -> float:
        problem = self._problem
        own = model.risk_plane if isinstance(model, Relaxation) else None
        bound = self._sets.least(own or problem.proofs.plane(at, problem.goal.weights[0], at.x[:0]))
        if bound > ROUGH_BOUND * risk:
            return bound
        region = problem.region.only(problem.region.parts())
        least = problem.with_parts(
            goal=problem.goal.least_of(None, ()), region=region, mandate=None
        )
        reached = self._solve(least, at.x, lambda at, bound: bound > ROUGH_BOUND * at.objective)
        return max(bound, reached.lower_bound)
