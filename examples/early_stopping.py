"""A network with the least CVaR of its errors, stopped when it no longer gains on held-out rows."""

import numpy as np
import torch
from torch import nn

import distcomp as dc

PATIENCE = 4
rng = np.random.default_rng(0)
torch.manual_seed(0)


def draw(count):
    features = rng.normal(size=(count, 8))
    targets = np.sin(2 * features[:, 0]) + features[:, 1] * features[:, 2]
    return features.astype("float32"), (targets + 0.3 * rng.normal(size=count)).astype("float32")


def losses(network, batch):
    features, targets = batch
    return (network(features)[:, 0] - targets) ** 2


def held_out_cvar(x):
    with torch.no_grad():
        found = losses(problem.unflatten(x).float(), tuple(map(torch.tensor, held_out)))
    return float(found.topk(len(found) // 10).values.mean())


def watch(record):
    points.append(record.x)
    risks.append(held_out_cvar(record.x))
    print(f"{record.passes:5.1f} passes: CVaR {record.objective:.3f}, held out {risks[-1]:.3f}")
    if np.argmin(risks) + PATIENCE < len(risks):
        raise dc.Stop


training, held_out, points, risks = draw(3000), draw(20_000), [], []
start = nn.Sequential(nn.Linear(8, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))
problem = dc.models.from_losses(
    losses, training, start, autodiff="torch", risk=dc.risk("cvar", 0.9), objective="min-risk"
)
result = dc.solve(problem, max_passes=200, callback=watch)
best = points[np.argmin(risks)]
print(f"{result.status}; the best held-out CVaR was {held_out_cvar(best):.3f}")
