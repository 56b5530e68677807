"""Model-agnostic meta-learning: the start from which one gradient step suits each task best."""

import jax
import jax.numpy as jnp
import numpy as np

import distcomp as dc

TASKS, WIDTH, STEP = 8, 5, 0.3
rng = np.random.default_rng(0)
truths = 1.0 + rng.normal(size=(TASKS, WIDTH))


def draw(count):
    """A row holds one example of every task."""
    features = rng.normal(size=(count, TASKS, WIDTH)) * np.linspace(0.5, 1.5, TASKS)[:, None]
    return features, (features * truths).sum(axis=2) + rng.normal(size=(count, TASKS))


def loss(weights, batch):
    """Summed over the tasks, each of which has its own weights."""
    features, targets = batch
    errors = (features * weights.reshape(TASKS, WIDTH)).sum(axis=2) - targets
    return (errors**2).mean(axis=0).sum() / 2


def adapted(x, batch):
    start = jnp.tile(x, TASKS)
    return start - STEP * jax.grad(loss)(start, batch)


support, query = draw(1000), draw(500)
result = dc.solve(
    dc.Problem([dc.level(adapted, "jax", support), dc.level(loss, "jax", query)], WIDTH)
)
print(f"start {result.x.round(3)}")
