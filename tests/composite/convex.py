"""The outer functions and regularisers again, written for CVXPY."""

import cvxpy as cp

from distcomp import outers, regularizers

OUTERS = {
    "squared": (outers.squared(), lambda u: cp.sum_squares(u) / 2),
    "huber": (outers.huber(0.3), lambda u: cp.sum(cp.huber(u, 0.3)) / 2),
    "l1": (outers.l1_norm(), cp.norm1),
    "l2": (outers.l2_norm(), cp.norm2),
    "max": (outers.max_norm(), cp.norm_inf),
    "maximum": (outers.maximum(), cp.max),
    "penalty": (outers.exact_penalty(3.0), lambda u: u[0] + 3 * cp.sum(cp.pos(u[1:]))),
}
_LASSO = regularizers.l1(0.3)
# Each with its penalty and its constraints.
REGULARIZERS = {
    "ridge": (regularizers.l2(0.2), lambda y: (0.1 * cp.sum_squares(y), [])),
    "lasso": (_LASSO, lambda y: (0.3 * cp.norm1(y), [])),
    "simplex": (regularizers.simplex(), lambda y: (0, [y >= 0, cp.sum(y) == 1])),
    "mixed": (
        regularizers.box(-0.2, 0.6) + regularizers.budget() + regularizers.elastic_net(0.1, 0.02),
        lambda y: (
            0.1 * cp.norm1(y) + 0.01 * cp.sum_squares(y),
            [y >= -0.2, y <= 0.6, cp.sum(y) == 1],
        ),
    ),
    "ball": (regularizers.ball(0.5), lambda y: (0, [cp.norm2(y) <= 0.5])),
    "groups": (
        regularizers.group_lasso([[0, 3], [1, 2, 4]], 0.5),
        lambda y: (0.5 * (cp.norm2(y[[0, 3]]) + cp.norm2(y[[1, 2, 4]])), []),
    ),
    "own prox": (
        regularizers.custom(_LASSO.prox, _LASSO.value),
        lambda y: (0.3 * cp.norm1(y), []),
    ),
}


def least(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver=cp.CLARABEL)
