"""Non-negative matrix factorisation from noisy samples of a matrix.

Example 3 of Liu and Davanloo Tajbakhsh: minimise the KL divergence of `L R'` from the mean of
the samples. The steps use the entropy kernel, so they keep both factors positive.
"""

import numpy as np

import distcomp as dc

rng = np.random.default_rng(0)
height, width, rank = 8, 6, 2
truth = rng.uniform(0.2, 2, (height, rank)) @ rng.uniform(0.2, 2, (rank, width))
samples = rng.poisson(truth, (2000, height, width)).reshape(2000, -1).astype(float)


def factors(x):
    return x[: height * rank].reshape(height, rank), x[height * rank :].reshape(width, rank)


def divergence(x, u):
    left, right = factors(x)
    fitted = (left @ right.T).ravel()
    return np.sum(u * np.log(u / fitted) + fitted - u)


def divergence_jacobian(x, u):
    left, right = factors(x)
    ratio = u.reshape(height, width) / (left @ right.T)
    in_x = np.concatenate([(1 - ratio) @ right, (1 - ratio).T @ left], axis=None)
    return in_x, np.log(ratio).ravel()


start = rng.uniform(0.5, 1.5, (height + width) * rank)
constant = np.zeros((height * width, len(start)))
problem = dc.Problem(
    [
        dc.level(lambda x, batch: batch.mean(0), lambda x, batch: constant, samples, name="mean"),
        dc.level(divergence, divergence_jacobian, sees_x=True, name="divergence"),
    ],
    dimension=len(start),
    regularizer=dc.regularizers.box(0.0),
    x0=start,
)
dc.check_derivatives(problem)
method = dc.methods.SoR(
    kernel=dc.geometry.entropy(), step=0.1, weight=0.005, value_batch=100, jacobian_batch=1
)
# A constant step leaves noise, so the tolerance is loose.
result = dc.solve(problem, method, tol=0.2)
left, right = factors(result.x)
print(result)
print("largest relative error of L R':", np.abs(left @ right.T / truth - 1).max())
