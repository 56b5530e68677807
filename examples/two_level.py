"""A two-level problem with separate inner and outer data.

Choose the inputs `x` of a noisy process so that its mean output lies near a cloud of targets:

    minimise  mean_i log(1 + |u - target_i|^2),  where  u = mean_j tanh(W_j x)
"""

import numpy as np

import distcomp as dc

rng = np.random.default_rng(0)
weights = rng.normal(size=(4, 6)) + 0.3 * rng.normal(size=(3000, 4, 6))
targets = np.array([0.5, -0.2, 0.1, 0.3]) + 0.2 * rng.normal(size=(500, 4))


def output(x, batch):
    return np.tanh(batch @ x).mean(axis=0)


def output_jacobian(x, batch):
    return ((1 - np.tanh(batch @ x) ** 2)[:, :, None] * batch).mean(axis=0)


def distance(u, batch):
    return np.log1p(((u - batch) ** 2).sum(axis=1)).mean()


def distance_gradient(u, batch):
    return (2 * (u - batch) / (1 + ((u - batch) ** 2).sum(axis=1, keepdims=True))).mean(axis=0)


problem = dc.Problem(
    [
        dc.level(output, output_jacobian, weights, name="output"),
        dc.level(distance, distance_gradient, targets, name="distance"),
    ],
    dimension=6,
    regularizer=dc.regularizers.l2(0.05),
)
dc.check_derivatives(problem)
result = dc.solve(problem, "scvrg")
print(result)
