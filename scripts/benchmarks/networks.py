"""Networks under a risk: the default method against the best of three runs of Adam.

Adam has 10 passes in batches of 256, a cosine schedule, and each batch's own risk. Both times
include compilation. It needs the extras `jax` and `torch`.
"""

import argparse
import copy
import itertools
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
import torch
from datasets import Array
from jax import numpy as jnp
from sklearn.datasets import load_svmlight_file

import distcomp as dc

RATES, ADAM_PASSES, ADAM_BATCH, OUR_PASSES = (0.003, 0.01, 0.03), 10, 256, 12
HELD_OUT = 0.2


@dataclass
class Workload:
    losses: Callable[..., Any]
    rows: tuple[Array, ...]
    start: Any
    risk: str
    # The aversion, or a tail's confidence.
    level: float
    library: str = "jax"

    def __post_init__(self) -> None:
        cut = round((1 - HELD_OUT) * len(self.rows[0]))
        self.held_out = tuple(each[cut:] for each in self.rows)
        self.rows = tuple(each[:cut] for each in self.rows)

    def problem(self) -> Any:
        options: dict[str, Any] = {"risk_aversion": self.level}
        if self.risk == "cvar":
            options = {"confidence": self.level, "objective": "min-risk"}
        return dc.models.from_losses(
            self.losses, self.rows, self.start, autodiff=self.library, risk=self.risk, **options
        )

    def objective(self, losses: Any) -> Any:
        xp: Any = torch if self.library == "torch" else jnp
        if self.risk == "variance":
            return losses.mean() + self.level * ((losses - losses.mean()) ** 2).mean()
        if self.risk == "entropic":
            return jax.nn.logsumexp(self.level * losses, b=1 / len(losses)) / self.level
        stopped = losses.detach() if self.library == "torch" else jax.lax.stop_gradient(losses)
        threshold = xp.quantile(stopped, self.level)
        return threshold + (losses - threshold).clip(0).mean() / (1 - self.level)

    def score(self, network: Any, rows: tuple[Array, ...]) -> float:
        if self.library == "jax":
            return float(jax.jit(lambda *given: self.objective(self.losses(*given)))(network, rows))
        with torch.no_grad():
            return float(
                self.objective(self.losses(network.float(), tuple(map(torch.tensor, rows))))
            )


def layers(*widths: int) -> list[tuple[Array, Array]]:
    rng, shapes = np.random.default_rng(1), itertools.pairwise(widths)
    return [(rng.normal(size=each) / math.sqrt(each[0]), np.zeros(each[1])) for each in shapes]


def output(network: Any, inputs: Any, activation: Callable[[Any], Any]) -> Any:
    for weights, bias in network[:-1]:
        inputs = activation(inputs @ weights + bias)
    return (inputs @ network[-1][0] + network[-1][1])[..., 0]


def surface(count: int) -> tuple[Array, Array]:
    """Ridges and a product, in noise that is larger for some rows."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(count, 20))
    a, b, c, d = (features @ rng.normal(size=(20, 4)) / math.sqrt(20)).T
    noise = 0.1 * rng.normal(size=count) * (1 + (d > 1))
    return features, np.sin(2 * a) + np.abs(b) + b * c / 2 + noise


def regression(activation: Callable[[Any], Any], risk: str, level: float) -> Workload:
    def losses(network: Any, batch: Any) -> Any:
        return (output(network, batch[0], activation) - batch[1]) ** 2

    return Workload(losses, surface(250_000), layers(20, 64, 64, 1), risk, level)


def hedging() -> Workload:
    rng, trades = np.random.default_rng(0), 12
    volatility = rng.lognormal(math.log(0.03), 0.3, size=(125_000, 1))
    returns = volatility * rng.normal(size=(125_000, trades)) - volatility**2 / 2
    prices = np.exp(np.pad(returns.cumsum(axis=1), ((0, 0), (1, 0))))

    def losses(network: Any, batch: Any) -> Any:
        prices, volatility = batch
        state = 10 * jnp.log(prices[:, :-1]), np.arange(trades) / trades, 30 * volatility - 1
        held = output(network, jnp.stack(jnp.broadcast_arrays(*state), -1), jnp.tanh)
        costs = 0.001 * abs(jnp.diff(held, prepend=0)) * prices[:, :-1]
        return 100 * ((prices[:, -1] - 1).clip(0) + (costs - held * jnp.diff(prices)).sum(axis=1))

    return Workload(losses, (prices, volatility), layers(3, 32, 32, 1), "cvar", 0.95)


def module() -> Workload:
    def losses(network: Any, batch: Any) -> Any:
        return (network(batch[0])[:, 0] - batch[1]).abs()

    torch.manual_seed(0)
    linear, gelu = torch.nn.Linear, torch.nn.GELU
    start = torch.nn.Sequential(linear(20, 64), gelu(), linear(64, 64), gelu(), linear(64, 1))
    rows = tuple(each.astype(np.float32) for each in surface(125_000))
    return Workload(losses, rows, start, "cvar", 0.9, "torch")


def classes(path: str) -> Workload:
    def losses(network: Any, batch: Any) -> Any:
        return jnp.logaddexp(0, -batch[1] * output(network, batch[0], jax.nn.relu))

    features, labels = load_svmlight_file(path)
    rows, start = (features.toarray(), labels), layers(features.shape[1], 64, 64, 1)
    return Workload(losses, rows, start, "entropic", 0.3)


def adam_runs(work: Workload) -> list[Any]:
    steps = ADAM_PASSES * len(work.rows[0]) // ADAM_BATCH
    draws = np.random.default_rng(0).integers(len(work.rows[0]), size=(steps, ADAM_BATCH))
    done = np.arange(1, steps + 1) / steps
    shares = np.minimum(20 * done, (1 + np.cos(np.pi * (20 * done - 1).clip(0) / 19)) / 2)
    train = (
        partial(torch_adam, work) if work.library == "torch" else jax.jit(partial(jax_adam, work))
    )
    return [train(work.rows, draws, rate * shares) for rate in RATES]


def jax_adam(work: Workload, rows: Any, draws: Any, rates: Any) -> Any:
    gradient, mapped = jax.grad(lambda *given: work.objective(work.losses(*given))), jax.tree.map

    def step(carry: Any, inputs: Any) -> tuple[Any, None]:
        (network, mean, squares), (drawn, rate) = carry, inputs
        found = gradient(network, tuple(each[drawn] for each in rows))
        mean = mapped(lambda old, new: 0.9 * old + 0.1 * new, mean, found)
        squares = mapped(lambda old, new: 0.999 * old + 0.001 * new**2, squares, found)
        moved = mapped(lambda x, m, v: x - rate * m / (jnp.sqrt(v) + 1e-8), network, mean, squares)
        return (moved, mean, squares), None

    counts, zeros = np.arange(1, len(rates) + 1), mapped(np.zeros_like, work.start)
    unbiased = rates * np.sqrt(1 - 0.999**counts) / (1 - 0.9**counts)
    return jax.lax.scan(step, (work.start, zeros, zeros), (draws, unbiased))[0][0]


def torch_adam(work: Workload, rows: Any, draws: Array, rates: Array) -> Any:
    network, tensors = copy.deepcopy(work.start), tuple(map(torch.tensor, rows))
    adam = torch.optim.Adam(network.parameters())
    for drawn, rate in zip(torch.tensor(draws), rates, strict=True):
        adam.param_groups[0]["lr"] = rate
        adam.zero_grad()
        work.objective(work.losses(network, tuple(each[drawn] for each in tensors))).backward()
        adam.step()
    return network


def against_adam(name: str, work: Workload) -> None:
    started = time.perf_counter()
    runs = adam_runs(work)
    scores = [work.score(each, work.rows) for each in runs]
    between = time.perf_counter()
    result = dc.solve(problem := work.problem(), max_passes=OUR_PASSES)
    seconds = between - started, time.perf_counter() - between
    networks = runs[int(np.nanargmin(scores))], problem.unflatten(result)
    half = dc.solve(problem, max_passes=ADAM_PASSES / 2).objective
    figures = np.nanmin(scores), result.objective, half
    cells = [
        f"{each:.4g}" for each in (*figures, *(work.score(k, work.held_out) for k in networks))
    ]
    print("|", " | ".join([name, *cells, *(f"{each:.1f}" for each in seconds)]), "|", flush=True)


def on_workers(name: str, work: Workload, counts: list[int]) -> None:
    """The second of two solves, so that the rows are loaded and the function is compiled."""
    for count in counts:
        with dc.Cluster(count) as cluster:
            solve = partial(dc.solve, work.problem(), cluster=cluster)
            result = [solve(max_passes=OUR_PASSES) for _ in range(2)][-1]
        print(f"| {name} | {count} | {result.objective:.5g} | {result.seconds:.1f} |", flush=True)


WORKLOADS: dict[str, Callable[[], Workload]] = {
    "tanh": partial(regression, jnp.tanh, "variance", 0.2),
    "relu": partial(regression, jax.nn.relu, "cvar", 0.9),
    "hedging": hedging,
    "torch": module,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--classes", help="a LIBSVM file with the labels 1 and -1, to add")
    parser.add_argument("--workers", type=int, nargs="+", help="compare these counts instead")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", dc.ConvergenceWarning)
    chosen = {name: WORKLOADS[name] for name in given.only}
    chosen |= {"classes": partial(classes, given.classes)} if given.classes else {}
    if not given.workers:
        print(
            "| | Adam | Ours | In 5 passes | Adam, held out | Ours, held out | Adam, s | Ours, s |"
        )
    for name, made in chosen.items():
        if given.workers:
            on_workers(name, made(), given.workers)
        else:
            against_adam(name, made())


if __name__ == "__main__":
    main()
