"""Portfolios over a range of risk aversions, each solved from the one before."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.tasks import Reducer
from distcomp.problems.risk.goal import unit_terms
from distcomp.problems.risk.problem import RiskProblem
from distcomp.result import Result
from distcomp.risks import MEAN, RISKS
from distcomp.risks.terms import Risk, RiskTerm

# The aversions, as multiples of the one at which the equal portfolio's risk costs as much as the
# assets' mean returns differ.
AVERSIONS = (10.0, 0.02)


class FrontierPoint(NamedTuple):
    risk_aversion: float
    result: Result
    mean_return: float
    risk: float


def shown_risk(risk: Risk) -> Risk:
    """A variance is drawn by its root, and entropic risk by the deviation."""
    term, *others = risk.terms
    if term.name in RISKS and not others:
        return Risk((RiskTerm(RISKS[term.name].plotted_as),))
    return Risk(
        tuple(
            replace(k, name=RISKS[k.name].plotted_as)
            if k.name in RISKS and not RISKS[k.name].has_term
            else k
            for k in risk.terms
        )
    )


def frontier(
    problem_at: Callable[[float], RiskProblem],
    risk: Risk,
    solve: Callable[[RiskProblem, Vector | None], Result],
    engine: Reducer,
    aversions: Sequence[float] | int,
) -> Iterator[FrontierPoint]:
    """From the most cautious portfolio on. A number of `aversions` are chosen to reach from about
    the least risk to about the highest return, and end where the problem turns unbounded.
    """
    template, start, shown = problem_at(1.0), None, unit_terms(shown_risk(risk))
    chosen = _fitting(template, engine, aversions) if isinstance(aversions, int) else aversions
    for aversion in sorted(chosen, reverse=True):
        result = solve(problem_at(aversion), start)
        if result.status == "unbounded" and start is not None and chosen is not aversions:
            return
        start = result.x if result.converged else start
        size = sum(weight * template.term(engine, each, result.x) for each, weight in shown.items())
        yield FrontierPoint(aversion, result, result.report["expected_return"], size)


def _fitting(problem: RiskProblem, engine: Reducer, count: int) -> list[float]:
    goal, x = problem.goal, np.full(problem.dimension, 1 / problem.dimension)
    equal, sizes = problem.moments(engine, MEAN, x), np.zeros(1 + len(goal.terms))
    for k, measure in goal.smooth.items():
        sizes[k] = equal.spread if measure.root_weight is None else math.sqrt(equal.spread)
    for k, tail in goal.tails.items():
        sizes[k] = problem.term(engine, tail, x) - (not tail.about_mean) * equal.mean
    reward, risk = np.ptp(equal.mean_gradient) or abs(equal.mean), goal.weights[0] @ sizes
    unit = reward / risk if reward > 0 and risk > 0 else 1.0
    return [float(f"{each:.3g}") for each in unit * np.geomspace(*AVERSIONS, count)]
