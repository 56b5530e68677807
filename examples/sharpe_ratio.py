"""The long-only portfolio with the highest Sharpe ratio, differentiated by JAX."""

import jax.numpy as jnp
import numpy as np

import distcomp as dc

rng = np.random.default_rng(0)
returns = rng.normal(size=(20_000, 6)) @ (np.eye(6) + 0.3) + np.linspace(0.02, 0.2, 6)


def moments(x, batch):
    return jnp.array([jnp.mean(batch @ x), jnp.mean((batch @ x) ** 2)])


def minus_ratio(u):
    return -u[0] / jnp.sqrt(u[1] - u[0] ** 2)


levels = [dc.level(moments, "jax", returns), dc.level(minus_ratio, "jax")]
result = dc.solve(dc.Problem(levels, 6, dc.regularizers.simplex()))
print(f"Sharpe ratio {-result.objective:.4f}, weights {result.x.round(3)}")
