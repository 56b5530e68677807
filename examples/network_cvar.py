"""A small network with the least CVaR of its squared errors, beside plain training with Adam."""

import copy

import numpy as np
import torch

import distcomp as dc

rng = np.random.default_rng(0)
torch.manual_seed(0)


def draw(count):
    """The target bends where few rows lie, and a fit for the mean loss neglects those."""
    features = rng.normal(size=(count, 2))
    bend = 1.5 * np.maximum(features[:, 1] - 1.5, 0.0) ** 2
    return features, np.sin(2 * features[:, 0]) + bend + 0.1 * rng.normal(size=count)


def losses(network, batch):
    features, targets = batch
    return (network(features)[:, 0] - targets) ** 2


def figures(network, rows):
    """The mean loss, and the mean of the worst 5%."""
    with torch.no_grad():
        found = losses(network, tuple(map(torch.tensor, rows))).sort().values
    return float(found.mean()), float(found[-len(found) // 20 :].mean())


training, held_out = draw(2000), draw(20_000)
start = torch.nn.Sequential(torch.nn.Linear(2, 5), torch.nn.Tanh(), torch.nn.Linear(5, 1)).double()

plain = copy.deepcopy(start)
adam, tensors = torch.optim.Adam(plain.parameters(), lr=0.02), tuple(map(torch.tensor, training))
for _ in range(3000):
    adam.zero_grad()
    losses(plain, tensors).mean().backward()
    adam.step()

problem = dc.models.from_losses(
    losses, training, start, autodiff="torch", risk="cvar", objective="min-risk", l2=1e-4
)
result = dc.solve(problem)
averse = problem.unflatten(result)
for name, network in (("Adam, mean loss", plain), ("distcomp, CVaR", averse)):
    print("{}: held-out mean {:.4f}, CVaR {:.4f}".format(name, *figures(network, held_out)))
