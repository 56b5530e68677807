"""A small convex problem of every kind, each with its optimum from CVXPY or SciPy."""

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

import distcomp as dc
from distcomp import outers, regularizers

DIMENSION, OUTPUTS = 4, 6
_rng = np.random.default_rng(11)
MEAN_MAP = np.linalg.qr(_rng.normal(size=(OUTPUTS, DIMENSION)))[0]
MEAN_OFFSET = MEAN_MAP @ [1.5, -1.0, 0.8, 0.1] + 0.3 * _rng.normal(size=OUTPUTS)


def draw_maps(rng, count):
    maps = MEAN_MAP + 0.2 * rng.normal(size=(count, OUTPUTS, DIMENSION))
    return maps, MEAN_OFFSET + 0.2 * rng.normal(size=(count, OUTPUTS))


MAPS = draw_maps(_rng, 150)
DIRECTIONS = _rng.normal(size=(90, OUTPUTS))
GAINS = _rng.uniform(0.5, 1.5, size=(70, OUTPUTS))
LIMITS = np.array([1.0, 0.0, 1.0, 0.0]) + 0.1 * _rng.normal(size=(60, DIMENSION))
GROUPS = [[0, 1], [2, 3]]


def affine(rows=MAPS):
    return dc.level(
        lambda x, batch: batch[0].mean(axis=0) @ x - batch[1].mean(axis=0),
        lambda x, batch: batch[0].mean(axis=0),
        rows,
    )


def logistic():
    """`softplus(c.u) + |u|^2 / 2`."""
    return dc.level(
        lambda u, c: np.logaddexp(0, c @ u).mean() + u @ u / 2,
        lambda u, c: expit(c @ u) @ c / len(c) + u,
        DIRECTIONS,
    )


def softened():
    """`softplus(g u) + softplus(-g u)`, entry by entry."""
    return dc.level(
        lambda u, g: (np.logaddexp(0, g * u) + np.logaddexp(0, -g * u)).mean(axis=0),
        lambda u, g: np.diag((g * np.tanh(g * u / 2)).mean(axis=0)),
        GAINS,
    )


def weighted_squares():
    return dc.level(
        lambda v, c: (c * c).mean(axis=0) @ v**2 / 2,
        lambda v, c: (c * c).mean(axis=0) * v,
        DIRECTIONS,
    )


def limit():
    return dc.level(lambda x, a: a.mean(axis=0) @ x - 1, lambda x, a: a.mean(axis=0), LIMITS)


def _regularizers(x):
    """Each regulariser, with its penalty and its constraints for CVXPY."""
    own = regularizers.custom(
        lambda v, step: np.maximum(v - 0.2 * step, 0), lambda v: 0.2 * v.sum()
    )
    groups = 0.3 * sum(cp.norm(x[group]) for group in GROUPS)
    return {
        "l1": (regularizers.l1(0.2), 0.2 * cp.norm1(x), []),
        "l2": (regularizers.l2(0.5), 0.25 * cp.sum_squares(x), []),
        "elastic net": (
            regularizers.elastic_net(0.2, 0.5),
            0.2 * cp.norm1(x) + 0.25 * cp.sum_squares(x),
            [],
        ),
        "box": (regularizers.box(-0.5, 1.0), 0, [x >= -0.5, x <= 1]),
        "budget": (regularizers.budget(2.0), 0, [cp.sum(x) == 2]),
        "simplex": (regularizers.simplex(), 0, [cp.sum(x) == 1, x >= 0]),
        "ball": (regularizers.ball(1.0), 0, [cp.norm(x) <= 1]),
        "group lasso": (regularizers.group_lasso(GROUPS, 0.3), groups, []),
        "own prox": (own, 0.2 * cp.sum(x), [x >= 0]),
    }


def _outers(u):
    return {
        "squared": (outers.squared(), cp.sum_squares(u) / 2),
        "huber": (outers.huber(0.5), cp.sum(cp.huber(u, 0.5)) / 2),
        "l1 norm": (outers.l1_norm(), cp.norm1(u)),
        "l2 norm": (outers.l2_norm(), cp.norm(u)),
        "max norm": (outers.max_norm(), cp.norm_inf(u)),
    }


def three_levels():
    def objective(x):
        scaled = GAINS * (MAPS[0] @ x - MAPS[1]).mean(axis=0)
        middle = np.log(2 + 2 * np.cosh(scaled)).mean(axis=0)
        return ((DIRECTIONS * middle) ** 2).sum(axis=1).mean() / 2

    problem = dc.Problem([affine(), softened(), weighted_squares()], DIMENSION)
    return problem, minimize(objective, np.zeros(DIMENSION)).fun


def every_kind():
    """By name, a problem and its optimal value."""
    x = cp.Variable(DIMENSION)

    def residual(rows):
        return rows[0].mean(axis=0) @ x - rows[1].mean(axis=0)

    def two_levels(u):
        return cp.sum(cp.logistic(DIRECTIONS @ u)) / len(DIRECTIONS) + cp.sum_squares(u) / 2

    def kind(levels, objective, limits=(), regularizer=None, **options):
        optimum = cp.Problem(cp.Minimize(objective), list(limits)).solve(cp.CLARABEL)
        return dc.Problem(levels, DIMENSION, regularizer, **options), optimum

    u, stream = residual(MAPS), dc.data.simulator(draw_maps, rows_per_pass=400)
    pair = [affine(), logistic()]
    found = {
        "two levels": kind(pair, two_levels(u)),
        "three levels": three_levels(),
        "simulator": kind([affine(stream), logistic()], two_levels(residual(stream.load().arrays))),
        "constraints": kind(
            pair, two_levels(u), [LIMITS.mean(axis=0) @ x <= 1], constraints=[limit()]
        ),
    }
    for name, (outer, objective) in _outers(u).items():
        found[name] = kind([affine(), outer], objective)
    # These two fall without bound unless x is held.
    held = [cp.abs(x) <= 2], regularizers.box(-2.0, 2.0)
    found["maximum"] = kind([affine(), outers.maximum()], cp.max(u), *held)
    penalised = u[0] + 3 * cp.sum(cp.pos(u[1:]))
    found["exact penalty"] = kind([affine(), outers.exact_penalty(3.0)], penalised, *held)
    for name, (regularizer, penalty, limits) in _regularizers(x).items():
        found[name] = kind(pair, two_levels(u) + penalty, limits, regularizer)
    return found
