"""The figures about a solution that several models report."""

from typing import Any

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.tasks import Reader
from distcomp.problems.regions.mandate import Mandate
from distcomp.problems.regions.region import Region
from distcomp.problems.risk.distribution import tail_figures
from distcomp.problems.risk.goal import Aim, unit_terms
from distcomp.problems.risk.problem import RiskProblem
from distcomp.problems.risk.snapshot import RiskSnapshot
from distcomp.risks import RISKS
from distcomp.risks.terms import Risk, RiskTerm


def loss_figures(
    problem: RiskProblem, reader: Reader, at: RiskSnapshot, aim: Aim, confidence: float
) -> dict[str, Any]:
    """For a model of losses. One smooth risk alone has none, as the objective tells all."""
    goal = problem.goal
    if not (goal.tails or goal.caps or len(goal.terms) > 1):
        return {}
    report = {"expected_loss": float(at.terms[0])} | risk_figures(problem, reader, at, aim)
    return report | (tail_of(problem, reader, at, aim, confidence) if goal.tails else {})


def risk_figures(
    problem: RiskProblem, reader: Reader, at: RiskSnapshot, aim: Aim
) -> dict[str, Any]:
    """The risk term, and with a mixture or caps, each term by itself."""
    goal, report = problem.goal, dict[str, Any]()
    stated = aim.risk.terms if aim.aversion or goal.caps else ()
    terms = {
        each.label: _value(problem, reader, at, each)
        for each in (*stated, *(term for cap in goal.caps for term in cap.risk.terms))
        if each.name not in RISKS or RISKS[each.name].has_term
    }
    if stated and all(each.label in terms for each in stated):
        report["risk"] = sum(each.weight * terms[each.label] for each in stated)
    return report | ({"terms": terms} if len(terms) > 1 or len(stated) > 1 else {})


def tail_of(
    problem: RiskProblem, reader: Reader, at: RiskSnapshot, aim: Aim, confidence: float
) -> dict[str, float]:
    """The VaR and the CVaR, at the confidence of the risk if it has just one."""
    if len(own := {each.confidence for each in aim.risk.terms} - {None}) == 1:
        confidence = own.pop() or confidence
    losses, tails = (
        problem.losses(reader, at.x),
        zip(problem.goal.tails.values(), at.tails, strict=True),
    )
    nearest = sorted(tails, key=lambda pair: abs(pair[0].confidence - confidence))
    return tail_figures(nearest[0][1].distribution(losses) if nearest else losses, confidence)


def trading_figures(mandate: Mandate | None, region: Region, x: Vector) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if mandate is None:
        return found
    if mandate.previous_weights is not None:
        trades = x - mandate.previous_weights
        found["turnover"] = float(np.abs(trades).sum())
        found["trades"] = dict(zip(region.names, trades.tolist(), strict=True))
    if mandate.transaction_costs is not None:
        found["transaction_costs"] = region.trading_costs(x)
    if mandate.max_leverage is not None:
        found["leverage"] = float(np.abs(x).sum())
    if mandate.max_tracking_error is not None and region.limits:
        found["tracking_error"] = region.limits[-1].value(x)
    if mandate.groups:
        found["groups"] = {name: float(row @ x) for name, row in mandate.groups.items()}
    return found


def _value(problem: RiskProblem, reader: Reader, at: RiskSnapshot, term: RiskTerm) -> float:
    """At an aversion of 1. It takes a pass only where the goal does not have the term."""
    (measure,), goal = unit_terms(Risk((term,))), problem.goal
    if measure in goal.terms:
        return float(at.terms[1 + goal.terms.index(measure)])
    for own, moments in zip(goal.smooth.values(), at.moments, strict=True):
        if term.name in RISKS and own.shape is RISKS[term.name].shape:
            return RISKS[term.name]().outer_at(moments.spread)[0]
    return problem.term(reader, measure, at.x, at)
