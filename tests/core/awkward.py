"""Seeded problems with awkward rows, and points that independent solvers reach on them.

Any point bounds the optimum from above once it is scored in extended precision, however it was
found. So the peers are given every help: whitened variables, and the rows without their codes.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import linalg, sparse

import distcomp as dc
from distcomp.risks import ENVELOPE_RISKS
from tests.core import peers
from tests.tail import peers as tail_peers

FLAWS = ("outliers", "codes", "offsets", "units", "collinear", "duplicates", "sorted")
CVXPY_LOSSES = {
    "logistic": lambda z, y: cp.logistic(-cp.multiply(y, z)),
    "squared": lambda z, y: cp.square(z - y) / 2,
    "huber": lambda z, y: cp.huber(z - y) / 2,
    "poisson": lambda z, y: cp.exp(z) - cp.multiply(y, z),
    "squared-hinge": lambda z, y: cp.square(cp.pos(1 - cp.multiply(y, z))),
}
LONG = np.longdouble


@dataclass
class Drawn:
    description: str
    problem: dc.Problem
    score: Callable
    points: list
    has_bound: bool


def draw(seed, tail):
    rng = np.random.default_rng(seed)
    if tail:
        return (learning, portfolio)[seed % 2](rng, str(rng.choice(list(ENVELOPE_RISKS))))
    return (learning, learning, learning, portfolio, portfolio, policy)[seed % 6](rng)


def spoiled(rng, table, flaws, order):
    """The table, the rows that hold no code, and an order for the rows. Scores stay learnable."""
    table, (rows, columns) = table.copy(), table.shape
    if "outliers" in flaws:
        table[rng.integers(rows, size=3), rng.integers(columns, size=3)] *= 10 ** rng.uniform(1, 5)
    if "collinear" in flaws:
        table[:, 1] = table[:, 0] + 10 ** rng.uniform(-9, -3) * table[:, 1]
    if "duplicates" in flaws:
        table[:, -1] = table[:, -2] + rng.choice([0, 1]) * table[:, 0]
    if "offsets" in flaws:
        table += 10 ** rng.uniform(2, 8, columns) * (rng.random(columns) < 0.4)
    if "units" in flaws:
        table *= 10 ** rng.uniform(-4, 7, columns)
    clean = np.ones(rows, dtype=bool)
    if "codes" in flaws:
        coded = rng.integers(rows, size=rng.integers(1, 4))
        code = rng.choice([-9999.0, 999_999.0, 999_999_999.0, -1e12, 1e20, 9.97e36])
        table[coded, rng.integers(columns, size=len(coded))], clean[coded] = code, False
    return table, clean, np.argsort(order) if "sorted" in flaws else np.arange(rows)


def some_flaws(rng, flaws=FLAWS):
    return sorted(rng.choice(flaws, rng.integers(1, 4), replace=False).tolist())


def conic_risk(risk, losses, mean, aversion):
    """What the risk adds to the mean, and the constraints for that."""
    shares = np.full(losses.shape[0], 1 / losses.shape[0])
    if risk not in ENVELOPE_RISKS:
        return aversion and peers.CVXPY_FORMULAS[risk](losses - mean, aversion, shares), []
    term, limits = tail_peers.conic_term(risk, losses, 0.95, shares)
    return aversion * term, limits


def long_risk(losses, risk, aversion):
    if risk in ENVELOPE_RISKS:
        return losses.mean() + aversion * tail_peers.term(risk, losses.astype(float))
    if risk != "entropic" or not aversion:
        return peers.risk_of(losses, risk, aversion, np.ones(len(losses), LONG))
    top = losses.max()
    return top + np.log(np.mean(np.exp(aversion * (losses - top)))) / aversion


def penalty(x, l1, l2):
    return l1 * np.abs(x).sum() + l2 / 2 * (x @ x)


def by_cvxpy(variable, objective, constraints=()):
    with suppress(cp.SolverError, ValueError):
        peers.minimum(objective, constraints)
    return variable.value


def whitening(design, ridge):
    """Variables in which the rows are orthonormal, but for exact duplicates."""
    stacked = np.vstack([design / np.sqrt(len(design)), np.diag(np.sqrt(ridge))])
    lengths = np.linalg.norm(stacked, axis=0)
    _, values, vectors = linalg.svd(stacked / lengths, full_matrices=False)
    kept = values > 1e-13
    return (vectors[kept].T / values[kept]) / lengths[:, None]


def learning(rng, tail=None):
    loss, flaws = str(rng.choice(list(CVXPY_LOSSES))), some_flaws(rng)
    risk, aversion = [("variance", 0.0), ("entropic", 0.2), ("semideviation", 0.7)][rng.integers(3)]
    risk, aversion = (tail, 0.1) if tail else (risk, aversion)
    l1, l2 = [(0, 1e-4), (0, 1e-2), (1e-3, 0), (1e-3, 1e-4), (0, 0)][rng.integers(5)]
    plain, labels, measured = peers.labelled(rng.integers(80, 300), rng.integers(4, 9), rng)
    targets = peers.targets_for(loss, 2.0 * labels - 1, measured)
    table, clean, order = spoiled(rng, plain, flaws, targets)
    table, clean, targets = table[order], clean[order], targets[order]
    design = np.column_stack([table, np.ones(len(table))])

    def score(x):
        x = x.astype(LONG)
        z = design.astype(LONG) @ x
        size = abs(z - targets)
        losses = (
            np.where(size < 1, size**2 / 2, size - 0.5)
            if loss == "huber"
            else peers.LOSS_FORMULAS[loss](z, targets)
        )
        return long_risk(losses, risk, aversion) + penalty(x[:-1], l1, l2)

    def peer(rows):
        change = whitening(design[rows], np.append(np.full(table.shape[1], l2 or l1**2), 0))
        white = (design[rows].astype(LONG) @ change).astype(float)
        z, losses = cp.Variable(change.shape[1]), cp.Variable(len(white))
        mean, weights = cp.sum(losses) / len(white), change[:-1] @ z
        value, limits = conic_risk(risk, losses, mean, aversion)
        value += mean + l1 * cp.norm1(weights) + l2 / 2 * cp.sum_squares(weights)
        found = by_cvxpy(
            z, value, [losses >= CVXPY_LOSSES[loss](white @ z, targets[rows]), *limits]
        )
        return None if found is None else change @ found

    points = [peer(rows) for rows in [clean, clean | True][: 2 - clean.all()]]
    stored = sparse.csr_array(table) if rng.random() < 0.2 else table
    problem = dc.models.risk_averse(stored, targets, loss, risk, aversion, l1, l2)
    return Drawn(f"{loss} {risk} l1={l1} l2={l2} {flaws}", problem, score, points, bool(l1 or l2))


def portfolio(rng, tail=None):
    risk, flaws = str(rng.choice(list(peers.CVXPY_FORMULAS))), some_flaws(rng)
    risk = tail or risk
    options = [
        {},
        {"bounds": (-0.5, 0.6)},
        {"bounds": None, "l2": 1e-3},
        {"bounds": (0, 1), "budget": None, "l1": 1e-3},
    ][rng.integers(4)]
    plain = peers.returns(rng.integers(60, 300), rng.integers(4, 9), rng)
    table, _, order = spoiled(rng, plain, flaws, plain.sum(axis=1))
    table, l1, l2 = table[order], options.get("l1", 0), options.get("l2", 0)
    problem = dc.models.portfolio(table, risk, **options)

    def score(x):
        x = x.astype(LONG)
        return long_risk(-(table.astype(LONG) @ x), risk, 1.0) + penalty(x, l1, l2)

    def peer(lengths):
        z, means = cp.Variable(len(lengths)), table.mean(axis=0)
        x = z / lengths
        if tail:
            value, limits = conic_risk(risk, -table / lengths @ z, None, 1.0)
        else:
            value, limits = conic_risk(risk, (means - table) / lengths @ z, 0.0, 1.0)
        value -= means @ x
        bounds = options.get("bounds", (0, 1))
        limits += [] if bounds is None else [x >= bounds[0], x <= bounds[1]]
        limits += [] if "budget" in options else [cp.sum(x) == 1]
        found = by_cvxpy(z, value + l1 * cp.norm1(x) + l2 / 2 * cp.sum_squares(x), limits)
        return None if found is None else problem.point(found / lengths)

    points = [peer(lengths) for lengths in (np.ones(table.shape[1]), table.std(axis=0))]
    return Drawn(f"portfolio {risk} {options} {flaws}", problem, score, points, True)


def policy(rng):
    """With a discount near 1 and states that hardly change, the system is nearly singular."""
    norm, flaws = str(rng.choice(["squared", "l1", "l2", "max"])), some_flaws(rng, FLAWS[3:])
    l1, l2 = [(0, 1e-4), (1e-3, 0), (0, 1e-8), (0, 0)][rng.integers(4)]
    rows, discount = 200, 1 - 10 ** rng.uniform(-7, -1)
    walk = np.cumsum(rng.normal(size=(rows + 1, rng.integers(4, 8))), axis=0) / 10
    states, _, _ = spoiled(rng, walk, [each for each in flaws if each != "units"], walk[:, 0])
    states *= 10 ** rng.uniform(-2, 3, walk.shape[1]) if "units" in flaws else 1
    states[:, 2] = 1.0
    rewards = walk[:-1] @ rng.normal(size=walk.shape[1]) + rng.normal(size=rows)
    now, following = states[:-1].astype(LONG), states[1:].astype(LONG)
    matrix, offset = now.T @ (discount * following - now) / rows, rewards @ now / rows
    norms = {
        "squared": (lambda u: u @ u / 2, lambda u: cp.sum_squares(u) / 2),
        "l1": (lambda u: abs(u).sum(), cp.norm1),
        "l2": (lambda u: np.sqrt(u @ u), cp.norm2),
        "max": (lambda u: abs(u).max(), cp.norm_inf),
    }[norm]

    def score(x):
        return norms[0](matrix @ x + offset) + penalty(x.astype(LONG), l1, l2)

    change = whitening(matrix.astype(float), np.full(len(matrix), l2 or l1**2))
    z = cp.Variable(change.shape[1])
    value = norms[1]((matrix @ change).astype(float) @ z + offset.astype(float))
    found = by_cvxpy(z, value + l1 * cp.norm1(change @ z) + l2 / 2 * cp.sum_squares(change @ z))
    problem = dc.models.policy_evaluation(states[:-1], states[1:], rewards, discount, norm, l1, l2)
    points = [None if found is None else change @ found]
    return Drawn(f"policy {norm} l1={l1} l2={l2} {flaws}", problem, score, points, True)


def faults(seed, tail=False):
    """The solve's status, and whatever was wrong with it."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        drawn = draw(seed, tail)
        result, early = dc.solve(drawn.problem), dc.solve(drawn.problem, max_passes=2 + seed % 7)
        points = [result.x, *(each for each in drawn.points if each is not None)]
        scores = np.array(list(map(drawn.score, points)))
    best, found = np.nanmin(scores), []
    for each in (result, early):
        gap = float(each.objective - best)
        if (each.gap_bound is not None) != drawn.has_bound:
            found.append(f"the bound is {each.gap_bound}")
        elif drawn.has_bound and gap > each.gap_bound:
            found.append(f"a gap of {gap:.3g} exceeds its bound of {each.gap_bound:.3g}")
    # An optimum of 0 is measured against the start.
    size = (
        result.history[0].objective
        if "l1=0 l2=0 " in drawn.description and "policy" in drawn.description
        else abs(best)
    )
    if result.converged and scores[0] - best > 1e-6 * size:
        found.append(f"converged at {scores[0]:.9g}, where {best:.9g} is reachable")
    return result.status, [f"{seed}, {drawn.description}: {each}" for each in found]
