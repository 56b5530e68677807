"""A three-level problem: the mean loss of a portfolio plus half its standard deviation.

The first level is the mean loss, the second the variance around it, and the third has no rows.
"""

import numpy as np

import distcomp as dc

rng = np.random.default_rng(0)
returns = rng.normal(np.linspace(0.02, 0.2, 8), np.linspace(0.5, 2.0, 8), size=(5000, 8))


def spread(x, u, batch):
    return [u[0], np.mean((-batch @ x - u[0]) ** 2)]


def spread_jacobian(x, u, batch):
    excess = -batch @ x - u[0]
    in_x = [np.zeros(len(x)), -2 * excess @ batch / len(batch)]
    return in_x, [1.0, -2 * excess.mean()]


problem = dc.Problem(
    [
        dc.level(lambda x, batch: -np.mean(batch @ x), lambda x, batch: -batch.mean(0), returns),
        dc.level(spread, spread_jacobian, returns, sees_x=True),
        dc.level(lambda u: u[0] + 0.5 * u[1] ** 0.5, lambda u: [1.0, 0.25 / u[1] ** 0.5]),
    ],
    dimension=8,
    regularizer=dc.regularizers.simplex(),
)
dc.check_derivatives(problem)
result = dc.solve(problem)
print(result)
