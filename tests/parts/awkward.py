"""Seeded mixtures, caps and limits on awkward rows. Some point always meets the limits."""

import warnings
from dataclasses import replace

import numpy as np

import distcomp as dc
from tests.core import peers
from tests.core.awkward import CVXPY_LOSSES, FLAWS, some_flaws, spoiled, whitening
from tests.parts.peer import Combined

MONOTONE = ("cvar", "cvar", "evar", "worst")
SPREADS = ("variance", "deviation", "semivariance", "semideviation", "mad")


def some_terms(rng, names, most):
    chosen = dict.fromkeys(
        (str(name), float(rng.choice([0.5, 0.8, 0.95])) if name in ("cvar", "evar") else None)
        for name in rng.choice(names, rng.integers(1, most + 1))
    )
    return [(w, *each) for w, each in zip(rng.dirichlet(np.ones(len(chosen))), chosen, strict=True)]


def drawn(seed, flaws=None):
    """The case, a point that meets its limits, its flaws, and the rows that hold no code."""
    rng = np.random.default_rng(seed)
    flaws = (some_flaws(rng, FLAWS) if rng.random() < 0.7 else []) if flaws is None else flaws
    case, inside, clean = (portfolio if seed % 2 else learning)(rng, flaws)
    if rng.random() < 0.4:
        row = rng.integers(-1, 3, case.width) * np.abs(inside[: case.width]).clip(1e-300) ** -0.5
        case.rows = [(row, row @ inside[: case.width] + rng.choice([0.01, 0.2]))][: int(row.any())]
    for _ in range(rng.integers(3)):
        terms = some_terms(rng, MONOTONE + SPREADS * (seed % 2), 2)
        reached = case.risk(terms, inside)
        case.caps.append((terms, reached + abs(reached) * rng.choice([0.01, 0.2, 10.0])))
    return case, inside, flaws, clean


def portfolio(rng, flaws):
    plain = peers.returns(rng.integers(60, 200), rng.integers(4, 9), rng)
    table, clean, order = spoiled(rng, plain, flaws, plain.sum(axis=1))
    held = rng.dirichlet(np.full(table.shape[1], 5.0))
    objective = str(rng.choice(["utility", "utility", "min-risk", "max-return"]))
    terms = some_terms(rng, MONOTONE + SPREADS + ("entropic",) * (objective == "utility"), 3)
    case = Combined(table[order], None, "return", terms, objective, budget=1.0)
    case.bounds, case.l2 = [((0, None), 0.0), ((-0.5, 0.7), 0.0), (None, 1e-3)][rng.integers(3)]
    if rng.random() < 0.4:
        case.previous_weights = held
        case.max_turnover = [None, 0.2, 0.8][rng.integers(3)]
        case.transaction_costs = [None, 0.01][rng.integers(2)]
    case.max_leverage = 1.4 if rng.random() < 0.2 else None
    return case, held, clean[order]


def learning(rng, flaws):
    loss = str(rng.choice(list(CVXPY_LOSSES)))
    plain, labels, measured = peers.labelled(rng.integers(80, 200), rng.integers(4, 8), rng)
    targets = peers.targets_for(loss, 2.0 * labels - 1, measured)
    table, clean, order = spoiled(rng, plain, flaws, targets)
    terms = some_terms(rng, (*MONOTONE, "semideviation", "mad", "entropic"), 3)
    case = Combined(table[order], targets[order], loss, terms, aversion=rng.choice([0.0, 0.3, 0.3]))
    case.l1, case.l2 = [(0, 1e-4), (0, 1e-2), (1e-3, 0), (0, 0)][rng.integers(4)]
    case.bounds = [None, None, (0, None), (-0.2, 0.3)][rng.integers(4)]
    return case, np.append(1e-3 / np.abs(table).max(axis=0).clip(1.0), 0.0), clean[order]


def reachable(case, clean):
    """Points that meet every limit, from CVXPY with every help."""
    rows = case.design[clean]
    ridge = np.append(np.full(case.width, case.l2 or case.l1**2), 0)[: rows.shape[1]]
    change = np.diag(1 / rows.std(axis=0)) if case.targets is None else whitening(rows, ridge)
    cleaned = replace(
        case, table=case.table[clean], targets=None if case.targets is None else case.targets[clean]
    )
    found = [case.solve(1e-7, change)]
    found += [] if clean.all() else [cleaned.solve(1e-7, change)]
    project = case.problem().point
    points = (project(each) for each in found if each is not None and np.isfinite(each).all())
    return [each for each in points if case.violation(each) <= 1e-14]


def faults(seed, flaws=None):
    """The solve's status, and whatever was wrong with it."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        case, inside, flaws, clean = drawn(seed, flaws)
        result = dc.solve(case.problem())
        best = np.nanmin([case.value(each) for each in (inside, *reachable(case, clean))])
        value, broken = case.value(result.x), case.violation(result.x)
    found = []
    # Without a penalty, classes may be separable.
    if result.status == "infeasible" or (result.status == "unbounded" and (case.l1 or case.l2)):
        found.append(result.status)
    if result.converged and broken > 1e-6:
        found.append(f"converged with a limit broken by {broken:.2g}")
    if result.converged and value - best > 1e-6 * abs(best):
        found.append(f"converged at {value:.9g}, where {best:.9g} is reachable")
    # The peer's EVaR is found by a search.
    if result.objective - (result.gap_bound or np.inf) > best + 1e-12 * abs(best):
        found.append(f"{result.objective - best:.3g} exceeds its bound of {result.gap_bound:.3g}")
    return result.status, [f"{seed}, {case.loss} {flaws}: {each}" for each in found]
