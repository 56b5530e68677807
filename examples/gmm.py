"""The generalised method of moments: a regression with more instruments than regressors."""

import numpy as np
import torch

import distcomp as dc

rng = np.random.default_rng(0)
instruments, confounder = rng.normal(size=(50_000, 5)), rng.normal(size=50_000)
regressors = instruments @ rng.normal(size=(5, 2)) + confounder[:, None]
outcomes = regressors @ [1.0, -2.0] + confounder + rng.normal(size=50_000)
# With this root of the weighting matrix, GMM is two-stage least squares.
root = torch.tensor(np.linalg.inv(np.linalg.cholesky(instruments.T @ instruments / 50_000)))


def moment_conditions(x, batch):
    instruments, regressors, outcomes = batch
    return root @ (instruments.T @ (outcomes - regressors @ x)) / len(outcomes)


level = dc.level(moment_conditions, "torch", (instruments, regressors, outcomes))
result = dc.solve(dc.Problem([level, dc.outers.squared()], 2))
print(f"coefficients {result.x.round(3)}")
