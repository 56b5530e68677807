"""The parts of a portfolio's problem, and its report."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distcomp.core.arrays import Vector, is_sparse
from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.core.tasks import TYPICAL_ROWS, Reader
from distcomp.losses.linear import LinearLoss, worth_fusing
from distcomp.losses.negated import Negated
from distcomp.models import inputs
from distcomp.models.aims import check_has_term
from distcomp.models.assets import Assets
from distcomp.models.reports import risk_figures, tail_of, trading_figures
from distcomp.problems.penalties.regularizer import Polyhedron, Regularizer
from distcomp.problems.regions.limits import Limit, Linear, Tracking
from distcomp.problems.regions.mandate import Mandate
from distcomp.problems.regions.region import Region
from distcomp.problems.regions.tracking import tracking_root
from distcomp.problems.risk.goal import Aim, Goal, Ratio
from distcomp.problems.risk.passes import RiskPass
from distcomp.problems.risk.problem import Parts, Recipe, RiskProblem
from distcomp.problems.risk.snapshot import RiskSnapshot
from distcomp.risks import MEAN, RISKS
from distcomp.risks.envelope import DEFAULT_CONFIDENCE
from distcomp.risks.terms import Cap


@dataclass(frozen=True)
class Portfolio(Recipe):
    source: Source
    aim: Aim
    confidence: float
    penalty: Regularizer
    start: Vector
    mandate: Mandate | None

    def parts(self, reader: Reader | None, presolve: bool) -> Parts:
        source, mandate, goal = self.source, self.mandate, self._goal()
        region, names = Region(self.penalty, names=Assets.of(source).names), source.columns
        own = goal, region, self.start, names, ("returns",), mandate
        parts = Parts(self, source, LinearLoss(Negated()), *own)
        is_ratio = self.aim.objective == "max-ratio"
        if mandate is None or not (
            mandate.has_limits or mandate.has_costs or goal.caps or is_ratio
        ):
            return parts
        inputs.fixed(source, "a mandate")
        if is_ratio and self._has_no_size(mandate, region.sets, goal):
            raise InputError(
                '"max-ratio" does not say how much to hold. Give a budget, bounds or max_leverage'
            )
        return parts if reader is None else self._measured(parts, mandate, reader)

    def report(self, problem: RiskProblem, reader: Reader, at: RiskSnapshot) -> dict[str, Any]:
        report: dict[str, Any] = {"expected_return": -float(at.terms[0])}
        if at.finite:
            report |= risk_figures(problem, reader, at, self.aim)
        has_tail = problem.goal.tails or any(each.name not in RISKS for each in self.aim.risk.terms)
        # These take passes of their own.
        if at.finite and (has_tail or self.confidence != DEFAULT_CONFIDENCE):
            report |= tail_of(problem, reader, at, self.aim, self.confidence)
        report |= {"ratio": -at.objective} if at.is_ratio else {}
        return report | trading_figures(self.mandate, problem.region, at.x)

    def _goal(self) -> Goal:
        if self.mandate is None:
            return self.aim.goal()
        caps = self.mandate.caps
        if (most := self.mandate.max_risk) is not None:
            check_has_term(self.aim.risk, "max_risk")
            caps = (Cap(f"max_risk={most:.12g}", self.aim.risk, most), *caps)
        goal = self.aim.goal(caps)
        for row, cap in enumerate(caps, 1):
            if reason := goal.why_not_convex(row, of_linear_losses=True):
                raise InputError(f"{cap} needs a convex risk, and {reason}")
        return goal

    def _measured(self, parts: Parts, mandate: Mandate, reader: Reader) -> Parts:
        """With the assets' mean returns, and the limits that the rows define."""
        source, goal = self.source, parts.goal
        task = RiskPass(parts.losses, MEAN, self.start, 0.0, worth_fusing(source), True)
        moments, extents = reader.reduce(source, task)
        mean, limits = -moments.mean_gradient, list[Limit]()
        assert extents.data is not None
        if not np.isfinite(mean).all():
            # The first snapshot says where rows are not finite.
            return parts
        if (floor := mandate.min_return) is not None:
            limits.append(Linear(f"min_return={floor:.12g}", -floor, -mean, sign=-1.0))
        if (most := mandate.max_tracking_error) is not None:
            root = tracking_root(reader, source, mean, mandate)
            limits.append(Tracking(f"max_tracking_error={most:.12g}", most, *root))
        if mandate.objective == "max-ratio":
            rows = reader.typical_rows(source, TYPICAL_ROWS)[0]
            usual = np.abs(rows.toarray() if is_sparse(rows) else rows).mean(axis=0, dtype=float)
            sizes = np.where(usual > 0, usual, extents.data.column_sizes)
            goal = replace(
                goal, ratio=Ratio(mandate.risk_free_rate, mean, sizes + (not sizes.any()))
            )
        region = mandate.region(self.penalty, parts.region.names, *limits)
        return replace(parts, goal=goal, region=region, mean_gradient=-mean, ranges=extents.data)

    @staticmethod
    def _has_no_size(mandate: Mandate, sets: Polyhedron, goal: Goal) -> bool:
        """Whether every multiple of an allowed portfolio is allowed."""
        ends = [[each.lower, each.upper] for each in mandate.constraints]
        numbers = np.concatenate([sets.lower, sets.upper, np.ravel(ends), [sets.budget or 0.0]])
        caps = mandate.max_turnover, mandate.max_leverage, mandate.max_tracking_error
        is_capped = goal.caps or any(each is not None for each in caps)
        return not numbers[np.isfinite(numbers)].any() and not is_capped
