"""The objectives written out plainly, and their optima by CVXPY. Nothing here uses distcomp."""

import warnings

import cvxpy as cp
import numpy as np
from scipy.special import logsumexp

RISKS = ("variance", "deviation", "semideviation", "entropic")


def returns(rows, assets, seed=0):
    rng = np.random.default_rng(seed)
    factors = rng.standard_t(5, (rows, 3)) @ rng.normal(0.5, 0.4, (3, assets))
    return rng.normal(0.06, 0.05, assets) + factors + rng.standard_t(5, (rows, assets))


def labelled(rows, columns, seed=0):
    """Features, 0/1 labels and a measurement."""
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, columns)) + 0.5 * rng.normal(size=(rows, 1))
    scores = features @ rng.normal(size=columns) / np.sqrt(columns) + 0.3
    return features, 1 * (2 * scores > rng.logistic(size=rows)), scores + rng.normal(size=rows)


def risk_of(losses, risk, aversion):
    excess = losses - losses.mean()
    if risk == "entropic" and aversion:
        return logsumexp(aversion * losses, b=1 / len(losses)) / aversion
    spread = np.mean((np.maximum(excess, 0) if risk == "semideviation" else excess) ** 2)
    return losses.mean() + aversion * (spread if risk == "variance" else np.sqrt(spread))


def losses_of(x, features, targets, loss):
    scores = features @ x[:-1] + x[-1]
    if loss == "logistic":
        return np.logaddexp(0, -np.where(targets == targets.max(), 1, -1) * scores)
    size = np.abs(scores - targets)
    return size**2 / 2 if loss == "squared" else np.where(size < 1, size**2 / 2, size - 0.5)


def minimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return problem.value


def portfolio_optimum(table, risk, risk_aversion=1.0, l1=0.0, l2=0.0, budget=1.0, bounds=(0, None)):
    rows, x = len(table), cp.Variable(table.shape[1])
    mean, excess = -table.mean(axis=0) @ x, -(table - table.mean(axis=0)) @ x
    if risk == "entropic":
        value = (cp.log_sum_exp(-risk_aversion * table @ x) - np.log(rows)) / risk_aversion
    elif risk == "variance":
        value = mean + risk_aversion * cp.sum_squares(excess) / rows
    else:
        size = cp.norm(cp.pos(excess) if risk == "semideviation" else excess)
        value = mean + risk_aversion * size / np.sqrt(rows)
    lower, upper = bounds or (None, None)
    constraints = [] if budget is None else [cp.sum(x) == budget]
    constraints += [] if lower is None else [x >= lower]
    constraints += [] if upper is None else [x <= upper]
    return minimum(value + l1 * cp.norm1(x) + l2 / 2 * cp.sum_squares(x), constraints)
