"""Cox's partial likelihood with Breslow's rule for ties. Each risk set's sum is an inner mean."""

import jax.numpy as jnp
import numpy as np

import distcomp as dc

MONTHS = 24
rng = np.random.default_rng(0)
covariates = rng.normal(size=(5000, 4))
lifetimes = rng.exponential(12 * np.exp(-covariates @ [0.5, -0.5, 0.25, 0.0]))
censored_at = rng.uniform(0, MONTHS, 5000)
rows = covariates, np.minimum(lifetimes, censored_at).astype(int), lifetimes < censored_at


def risk_sets(x, batch):
    covariates, months, _ = batch
    return jnp.exp(covariates @ x) @ (months[:, None] >= jnp.arange(MONTHS)) / len(months)


def minus_log_likelihood(x, u, batch):
    covariates, months, events = batch
    return jnp.mean(events * (jnp.log(u[months]) - covariates @ x))


levels = [
    dc.level(risk_sets, "jax", rows),
    dc.level(minus_log_likelihood, "jax", rows, sees_x=True),
]
result = dc.solve(dc.Problem(levels, 4))
print(f"hazard ratios {np.exp(result.x).round(3)}")
