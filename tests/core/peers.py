"""The objectives written out plainly, and their optima by CVXPY and SciPy.

A loss or a risk that has no formula here is taken by the values of its own definition. Its
derivatives, its passes and the solver are then still tested against independent ones.
"""

import warnings

import cvxpy as cp
import numpy as np
from scipy import optimize
from scipy.special import huber, logsumexp

from distcomp.losses import LOSSES
from distcomp.risks import RISKS

LOSS_FORMULAS = {
    "logistic": lambda z, y: np.logaddexp(0, -y * z),
    "squared": lambda z, y: (z - y) ** 2 / 2,
    "huber": lambda z, y, delta=1.0: huber(delta, z - y),
    "poisson": lambda z, y: np.exp(z) - y * z,
    "squared-hinge": lambda z, y: np.maximum(1 - y * z, 0) ** 2,
}
# Of the losses less their mean, the aversion and the rows' shares.
RISK_FORMULAS = {
    "variance": lambda e, a, p: a * (p @ e**2),
    "deviation": lambda e, a, p: a * np.sqrt(p @ e**2),
    "semivariance": lambda e, a, p: a * (p @ np.maximum(e, 0) ** 2),
    "semideviation": lambda e, a, p: a * np.sqrt(p @ np.maximum(e, 0) ** 2),
    "entropic": lambda e, a, p: logsumexp(a * e, b=p) / a,
}
CVXPY_FORMULAS = {
    "variance": lambda e, a, p: a * cp.sum_squares(cp.multiply(p**0.5, e)),
    "deviation": lambda e, a, p: a * cp.norm(cp.multiply(p**0.5, e)),
    "semivariance": lambda e, a, p: a * cp.sum_squares(cp.pos(cp.multiply(p**0.5, e))),
    "semideviation": lambda e, a, p: (
        a * cp.norm(cp.pos(cp.multiply((p / p.max()) ** 0.5, e))) * p.max() ** 0.5
    ),
    "entropic": lambda e, a, p: cp.log_sum_exp(a * e + np.log(p)) / a,
}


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


def targets_for(loss, labels, measured):
    """Whichever of the two suits this loss, or counts."""
    if LOSSES[loss].is_classification:
        return labels
    return measured if LOSSES[loss].least_target < 0 else np.round(np.exp(measured / 2))


def shares_of(weights, rows):
    return np.full(rows, 1 / rows) if weights is None else weights / np.sum(weights)


def risk_of(losses, risk, aversion, weights=None):
    def by_definition(excess, aversion, shares):
        measure = RISKS[risk](aversion)
        return measure.outer_at(shares @ measure.shape(excess, *measure.parameters)[0])[0]

    shares = shares_of(weights, len(losses))
    mean = shares @ losses
    return mean + (
        aversion and RISK_FORMULAS.get(risk, by_definition)(losses - mean, aversion, shares)
    )


def losses_of(x, features, targets, loss, *parameters):
    if LOSSES[loss].is_classification:
        targets = np.where(targets == targets.max(), 1.0, -1.0)
    formula = LOSS_FORMULAS.get(loss, lambda z, y: LOSSES[loss]().row_function(z, y)[0])
    return formula(features @ x[:-1] + x[-1], targets, *parameters)


def minimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return problem.value


def portfolio_optimum(
    table, risk, risk_aversion=1.0, l1=0.0, l2=0.0, budget=1.0, bounds=(0, None), sample_weight=None
):
    shares, assets = shares_of(sample_weight, len(table)), table.shape[1]
    lower, upper = bounds or (None, None)
    if risk not in CVXPY_FORMULAS:

        def objective(x):
            risk_term = risk_of(-table @ x, risk, risk_aversion, shares)
            return risk_term + l1 * np.abs(x).sum() + l2 / 2 * x @ x

        limits = optimize.Bounds(
            -np.inf if lower is None else lower, np.inf if upper is None else upper
        )
        total = [] if budget is None else optimize.LinearConstraint(np.ones(assets), budget, budget)
        start = np.full(assets, 1 / assets)
        return optimize.minimize(
            objective, start, method="SLSQP", bounds=limits, constraints=total, tol=1e-15
        ).fun
    table, shares, x = table[shares > 0], shares[shares > 0], cp.Variable(assets)
    means = shares @ table
    value = -means @ x + CVXPY_FORMULAS[risk](-(table - means) @ x, risk_aversion, shares)
    constraints = [] if budget is None else [cp.sum(x) == budget]
    constraints += [] if lower is None else [x >= lower]
    constraints += [] if upper is None else [x <= upper]
    return minimum(value + l1 * cp.norm1(x) + l2 / 2 * cp.sum_squares(x), constraints)
