"""Losses, risks and limits in every pairing, against CVXPY."""

from dataclasses import replace

import numpy as np
import pytest

import distcomp as dc
from tests.core import peers
from tests.core.awkward import CVXPY_LOSSES
from tests.parts.peer import Combined

RETURNS = peers.returns(150, 6)
X, LABELS, MEASURED = peers.labelled(150, 5)
EQUAL = np.full(6, 1 / 6)
# These rise with each loss, at an aversion of 0.3, and so keep any convex loss convex.
RISKS = {
    "entropic": [(1.0, "entropic", None)],
    "semideviation": [(1.0, "semideviation", None)],
    "cvar": [(1.0, "cvar", 0.9)],
    "evar": [(1.0, "evar", 0.8)],
    "two tails": [(0.6, "cvar", 0.5), (0.4, "cvar", 0.95)],
    "tail and mad": [(0.7, "cvar", 0.9), (0.3, "mad", None)],
    "smooth and tail": [(0.5, "semideviation", None), (0.5, "worst", None)],
    "two smooth": [(0.5, "semideviation", None), (0.5, "entropic", None)],
}
OF_RETURNS = RISKS | {
    "variance": [(1.0, "variance", None)],
    "squares and roots": [(0.5, "semivariance", None), (0.5, "deviation", None)],
}
LIMITS = ("none", "bounds", "row", "cap", "two caps", "all")
TRADING = ("turnover", "costs", "leverage")


def limited(case, limit, inside):
    """Each limit holds at `inside`, and cuts off the optimum without it."""
    free, width = dc.solve(case.problem(getattr(case, "library", None))).x, case.width
    middle, row = (free + inside) / 2, np.sign(free - inside)[:width]

    def cap(*term):
        terms = [(1.0, *term)]
        return terms, max(case.risk(terms, each) for each in (middle, inside)) + 1e-3

    given = {
        "none": {},
        "bounds": {"bounds": (-0.1, max(0.8 * free[:width].max(), 0.2))},
        "row": {"rows": [(row, row @ middle[:width])]},
        "cap": {"caps": [cap("cvar", 0.97)]},
        "two caps": {"caps": [cap("cvar", 0.7), cap("worst", None)]},
        "turnover": {"previous_weights": inside, "max_turnover": np.abs(middle - inside).sum()},
        "costs": {"previous_weights": inside, "transaction_costs": 0.002},
        "leverage": {"bounds": None, "max_leverage": 1.02},
    }
    given["all"] = given["bounds"] | given["row"] | given["two caps"]
    return replace(case, **given[limit])


def assert_optimal(case, result, has_bound=True):
    least = case.value(case.solve())
    assert result.converged and case.violation(result.x) < 1e-8
    assert result.objective == pytest.approx(case.value(result.x), rel=1e-9)
    assert result.objective == pytest.approx(least, rel=2e-7)
    assert (result.gap_bound is not None) == has_bound
    if has_bound:
        assert result.gap_bound < 1e-3 * abs(least)
        assert result.objective - result.gap_bound <= least + 1e-8 * abs(least)


def pairings(*axes):
    """Every pair of entries of the last two axes, with the first taken in turn."""
    first, *others = map(list, axes)
    places = np.ndindex(*map(len, others))
    return [(first[(j + k) % len(first)], others[0][j], others[1][k]) for j, k in places]


@pytest.mark.parametrize(("loss", "risk", "limit"), pairings(CVXPY_LOSSES, RISKS, LIMITS))
def test_linear_models(loss, risk, limit):
    targets = peers.targets_for(loss, 2.0 * LABELS - 1, MEASURED)
    penalties = {"l1": 0.01} if len(risk) % 2 else {"l2": 0.01}
    case = Combined(X, targets, loss, RISKS[risk], aversion=0.3, **penalties)
    case = limited(case, limit, np.zeros(6))
    assert_optimal(case, dc.solve(case.problem()))


@pytest.mark.parametrize(
    ("weighted", "risk", "limit"), pairings((False, True), OF_RETURNS, LIMITS + TRADING)
)
def test_portfolios(weighted, risk, limit):
    weights = np.arange(150) % 4 if weighted else None
    given = {"aversion": 0.05, "bounds": (0, None), "budget": 1.0, "sample_weight": weights}
    case = limited(Combined(RETURNS, None, "return", OF_RETURNS[risk], **given), limit, EQUAL)
    assert_optimal(case, dc.solve(case.problem()))


@pytest.mark.parametrize(
    ("risk", "limit"),
    [(None, "turnover"), (None, "cap"), ("cvar", "costs"), ("two smooth", "leverage"),
     ("tail and mad", "all"), ("entropic", "row")],
)  # fmt: skip
def test_kelly_growth_from_losses(library, risk, limit):
    given = {"aversion": 0.1 * bool(risk), "bounds": (0, None), "budget": 1.0}
    case = Combined(RETURNS / 30, None, "kelly", RISKS[risk or "cvar"], **given)
    case.library = library
    case = limited(case, limit, EQUAL)
    assert_optimal(case, dc.solve(case.problem(library)), has_bound=False)


@pytest.mark.parametrize("objective", ["min-risk", "max-return"])
def test_several_tails_on_many_rows_and_on_workers(objective, two_workers):
    """The bands then hold a small part of the rows, and all terms share each pass."""
    rows = peers.returns(6000, 6)
    case = Combined(rows, None, "return", RISKS["two tails"], objective, bounds=(0, 1), budget=1.0)
    case.caps = [(k, case.risk(k, EQUAL)) for k in ([(1.0, "cvar", 0.99)], [(1.0, "mad", None)])]
    here, there = dc.solve(case.problem()), dc.solve(case.problem(), cluster=two_workers)
    assert_optimal(case, here)
    assert there.converged and there.objective == pytest.approx(here.objective, rel=1e-10)
    assert max(here.gap_bound, there.gap_bound) < 1e-8 * abs(here.objective)
    assert np.diff([each.passes for each in here.history]).max() < 2
