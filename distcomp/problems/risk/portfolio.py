"""A risk measure of minus a portfolio's return."""

import math
from typing import Any

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.errors import Stop
from distcomp.core.snapshot import Snapshot
from distcomp.core.tasks import Reader, Reducer
from distcomp.problems.penalties.polyhedral import Polyhedral
from distcomp.problems.risk.envelope import BandSnapshot, EnvelopeProblem
from distcomp.problems.risk.losses import Losses, tail_figures
from distcomp.problems.risk.risk import RiskProblem, moments_of
from distcomp.risks import MEAN, RISKS
from distcomp.risks.moments import Moments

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
    # Where given, the report has the VaR and CVaR, which take passes of their own.
    confidence: float | None = None

    def why_no_bound(self) -> str | None:
        if not self.risk.is_convex(of_linear_losses=True):
            return f"{self.risk.name} risk is not known to be convex"
        sets = self.regularizer.polyhedron()
        assert sets is not None
        penalised = self.regularizer.value(np.ones(self.dimension))
        if penalised or np.isfinite(sets.implied_bounds()).all():
            return None
        return "nothing limits the weights. Add bounds, or an l2 or l1 penalty"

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

    def report(self, reader: Reader, at: Snapshot) -> dict[str, Any]:
        moments, risk = moments_of(at), self.risk
        report = {"expected_return": -moments.mean}
        if risk.has_term and risk.aversion:
            report["risk"] = risk.outer_at(moments.spread)[0] / risk.aversion
        if self.confidence is None or not at.finite:
            return report
        losses = Losses(reader, self.source, self.linear, at.x)
        return report | tail_figures(losses, self.confidence)

    def return_and_risk(self, reader: Reducer, x: Vector) -> tuple[float, float]:
        """The mean return, and the risk term that a frontier shows."""
        risk = RISKS[self.risk.plotted_as]()
        moments = self.moments(reader, risk, x)
        return -moments.mean, risk.outer_at(moments.spread)[0]

    def fitting_aversions(self, reader: Reducer, count: int) -> list[float]:
        equal = self.moments(reader, MEAN, np.full(self.dimension, 1 / self.dimension))
        risk = equal.spread if self.risk.root_weight is None else math.sqrt(equal.spread)
        return _aversions(equal, risk, count)


class EnvelopePortfolio(EnvelopeProblem):
    array_names = ("returns",)

    def why_no_bound(self) -> str | None:
        return None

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
        sizes = (risk.mean_weight + risk.aversion) * (self.ranges(at).column_sizes @ np.abs(ray))
        if self.ray_slope(at, ray, term) + self.regularizer.value(ray) < -FALLING * sizes:
            raise Stop("unbounded", ENDLESS)

    def ray_slope(self, at: BandSnapshot, ray: Vector, term: float) -> float:
        mean = float(at.band.mean_gradient @ ray)
        return self.risk.mean_weight * mean + self.risk.aversion * term

    def report(self, reader: Reader, at: Snapshot) -> dict[str, Any]:
        assert isinstance(at, BandSnapshot)
        return {"expected_return": -at.band.mean} | super().report(reader, at)

    def return_and_risk(self, reader: Reducer, x: Vector) -> tuple[float, float]:
        losses = self.losses(reader, x)
        return -losses.mean(), self.risk.term(losses, None)[0]

    def fitting_aversions(self, reader: Reducer, count: int) -> list[float]:
        x = np.full(self.dimension, 1 / self.dimension)
        equal = RiskProblem(self.source, self.linear, MEAN, self.regularizer, None).moments(
            reader, MEAN, x
        )
        term = self.risk.term(self.losses(reader, x), None)[0]
        return _aversions(equal, term - (not self.risk.about_mean) * equal.mean, count)


def _aversions(equal: Moments, risk: float, count: int) -> list[float]:
    """Risk aversions that reach from about the least risk to about the highest return."""
    reward = np.ptp(equal.mean_gradient) or abs(equal.mean)
    unit = reward / risk if reward > 0 and risk > 0 else 1.0
    return [float(f"{each:.3g}") for each in unit * np.geomspace(*FRONTIER_AVERSIONS, count)]
