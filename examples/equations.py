"""Nonlinear equations in the l1 norm, from a simulator.

Find the parameters of a log-normal variable `exp(x[0] + x[1] z)` whose mean is 2 and whose mean
square is 5. The exact answer is `x = (log(4 / sqrt(5)), sqrt(log(5 / 4))) = (0.582, 0.472)`.
"""

import numpy as np

import distcomp as dc


def residuals(x, z):
    draws = np.exp(x[0] + x[1] * z)
    return [draws.mean() - 2, (draws**2).mean() - 5]


def jacobian(x, z):
    draws = np.exp(x[0] + x[1] * z)
    return np.stack([draws, 2 * draws**2]) @ np.stack([np.ones(len(z)), z], axis=1) / len(z)


noise = dc.data.simulator(lambda rng, n: rng.standard_normal(n), rows_per_pass=100_000)
problem = dc.Problem(
    [dc.level(residuals, jacobian, noise, name="moments"), dc.outers.l1_norm()],
    dimension=2,
    x0=[0.0, 1.0],
)
dc.check_derivatives(problem)
result = dc.solve(problem, "prox-linear")
print(result)
