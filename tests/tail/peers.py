"""The four risks from their definitions, in NumPy and in CVXPY, and awkward rows."""

import warnings

import cvxpy as cp
import numpy as np
from scipy import optimize, special


def probabilities(count, weights=None):
    return np.full(count, 1 / count) if weights is None else weights / weights.sum()


def term(risk, losses, confidence=0.95, weights=None):
    p = probabilities(len(losses), weights)
    losses, p = losses[p > 0], p[p > 0]
    if risk == "mad":
        return p @ np.abs(losses - p @ losses)
    if risk == "cvar":
        order = np.argsort(-losses)
        taken = np.diff(np.minimum(np.cumsum(p[order]), 1 - confidence), prepend=0.0)
        return taken @ losses[order] / taken.sum()
    top, spread = losses.max(), np.ptp(losses)
    if risk == "worst" or not spread:
        return top

    def at(log_z):
        z = np.exp(log_z) * spread
        return z * (special.logsumexp((losses - top) / z + np.log(p)) - np.log1p(-confidence))

    found = optimize.minimize_scalar(at, bounds=(-40, 8), method="bounded", options={"xatol": 1e-9})
    return top + min(found.fun, 0.0)


def conic_term(risk, losses, confidence, p):
    """An expression, and the constraints that it needs."""
    if risk == "mad":
        return p @ cp.abs(losses - p @ losses), []
    if risk == "worst":
        return cp.max(losses[p > 0]), []
    t = cp.Variable()
    if risk == "cvar":
        return t + p @ cp.pos(losses - t) / (1 - confidence), []
    z, above, u = cp.Variable(nonneg=True), cp.Variable(len(p)), cp.Variable(len(p))
    cone = cp.ExpCone(above - t, z * np.ones(len(p)), u)
    return t - z * np.log1p(-confidence), [cone, above >= losses, p @ u <= z]


def minimum(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return problem.value


def returns(count, assets, seed=0):
    rng = np.random.default_rng(seed)
    market = rng.standard_t(4, (count, 1)) * rng.uniform(0.3, 1.2, assets)
    own = rng.standard_t(5, (count, assets)) * rng.uniform(0.5, 1.5, assets)
    return market + own + rng.uniform(0.0, 0.15, assets)


def with_crashes_last(rows):
    rows[-len(rows) // 200 :] -= np.linspace(4, 20, rows.shape[1])
    return rows


def with_repeats(rows):
    """Three rows near the 95% quantile each make a tenth of all."""
    order = np.argsort(rows.mean(axis=1))
    chosen = order[(np.array([0.03, 0.05, 0.07]) * len(rows)).astype(int)]
    rows[: 3 * (len(rows) // 10)] = np.repeat(rows[chosen], len(rows) // 10, axis=0)
    return rows


def with_cash(rows, rate):
    rows[:, 0] = rate
    return rows


AWKWARD = {
    "plain": lambda rows: rows,
    "sorted": lambda rows: rows[np.argsort(rows.mean(axis=1))],
    "rounded": np.round,
    "coarse": lambda rows: np.round(rows / 3),
    "repeats": with_repeats,
    "few rows": lambda rows: rows[np.arange(len(rows)) % 7],
    "crashes last": with_crashes_last,
    "cash": lambda rows: with_cash(rows, 0.01),
    "idle cash": lambda rows: with_cash(rows, 0.0),
    "tiny": lambda rows: rows * 1e-6,
    "mixed units": lambda rows: rows * np.logspace(-3, 3, rows.shape[1]),
    "twins": lambda rows: rows[:, np.arange(rows.shape[1]) // 2],
    "mostly zero": lambda rows: rows * (np.abs(rows) > 2.5),
}
