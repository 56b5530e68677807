"""A risk measure of minus a portfolio's return."""

import math
from typing import Any

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.errors import Stop
from distcomp.core.snapshot import Snapshot
from distcomp.core.tasks import Reader, Reducer
from distcomp.objectives.envelope import BandSnapshot, EnvelopeProblem
from distcomp.objectives.problem import Problem
from distcomp.objectives.risk import RiskProblem, moments_of
from distcomp.penalties.polyhedral import Polyhedral
from distcomp.risks import MEAN
from distcomp.risks.measure import RiskMeasure

RISKLESS = (
    "These weights gain in every row, so the objective falls without limit as they grow. Add "
    "bounds, a budget or an l2 penalty, or remove the riskless gain."
)
ENDLESS = (
    "Some mix of these assets gains more than its risk costs, so the objective falls without limit "
    "as the weights grow. Add bounds or an l2 penalty, or raise risk_aversion or confidence."
)
# A ray's objective counts as falling only by more than this share of its returns' sizes.
FALLING = 1e-12

# A frontier's aversions, as multiples of the one at which the equal portfolio's risk costs as much
# as the assets' mean returns differ.
FRONTIER_AVERSIONS = (10.0, 0.02)


class Portfolio(RiskProblem):
    array_names = ("returns",)

    def why_no_bound(self) -> str | None:
        if not self.risk.is_convex(of_linear_losses=True):
            return f"{self.risk.name} risk is not known to be convex"
        return _why_unlimited(self)

    def least_value(self, at: Snapshot) -> float:
        return -np.inf if self.risk.mean_weight else self.risk.outer_at(0.0)[0]

    def no_minimum(self, at: Snapshot) -> str | None:
        sets = self.regularizer.polyhedron()
        if sets is None or not self.risk.is_monotone or sets.budget:
            return None
        riskless = moments_of(at).largest + self.regularizer.value(at.x) < 0
        bounds = np.where(at.x > 0, sets.upper, sets.lower)[at.x != 0]
        scalable = (
            not self.regularizer.split_ridge(self.dimension)[0].any() and np.isinf(bounds).all()
        )
        return RISKLESS if riskless and scalable else None

    def return_and_risk(self, reader: Reducer, x: Vector, risk: RiskMeasure) -> tuple[float, float]:
        """The mean return, and the risk term of a measure with an aversion of 1."""
        moments = self.moments(reader, risk, x)
        return -moments.mean, risk.outer_at(moments.spread)[0]

    def fitting_aversions(self, reader: Reducer, count: int) -> list[float]:
        """Risk aversions that reach from about the least risk to about the highest return."""
        equal = self.moments(reader, MEAN, np.full(self.dimension, 1 / self.dimension))
        reward = np.ptp(equal.mean_gradient) or abs(equal.mean)
        risk = equal.spread if self.risk.root_weight is None else math.sqrt(equal.spread)
        unit = reward / risk if reward > 0 and risk > 0 else 1.0
        return [float(f"{each:.3g}") for each in unit * np.geomspace(*FRONTIER_AVERSIONS, count)]


class EnvelopePortfolio(EnvelopeProblem):
    array_names = ("returns",)

    def why_no_bound(self) -> str | None:
        return _why_unlimited(self)

    def check_ray(self, reader: Reader, at: BandSnapshot, move: Vector) -> None:
        """These risks scale with the weights, so one evaluation tells a whole ray's slope."""
        sets, risk = self.regularizer.polyhedron(), self.risk
        assert sets is not None
        if self.regularizer.split_ridge(self.dimension)[0].any():
            return
        lower, upper = (np.where(np.isinf(each), each, 0.0) for each in (sets.lower, sets.upper))
        ray = Polyhedral(0.0, 0.0, lower, upper, None if sets.budget is None else 0.0).project(move)
        if not ray.any():
            return
        term = risk.term(self.losses(reader, ray), None)[0]
        slope = risk.mean_weight * (at.band.mean_gradient @ ray) + risk.aversion * term
        sizes = (risk.mean_weight + risk.aversion) * (self.ranges(at).column_sizes @ np.abs(ray))
        if slope + self.regularizer.value(ray) < -FALLING * sizes:
            raise Stop("unbounded", ENDLESS)

    def report(self, reader: Reader, at: Snapshot) -> dict[str, Any]:
        assert isinstance(at, BandSnapshot)
        return {"expected_return": -at.band.mean} | super().report(reader, at)


def _why_unlimited(problem: Problem) -> str | None:
    sets = problem.regularizer.polyhedron()
    assert sets is not None
    penalised = problem.regularizer.value(np.ones(problem.dimension))
    if penalised or np.isfinite(sets.implied_bounds()).all():
        return None
    return "nothing limits the weights. Add bounds, or an l2 or l1 penalty"
