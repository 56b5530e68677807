"""Hedge a sold call with a policy network, for the least CVaR of the loss after trading costs.

The setting is that of Buehler, Gonon, Teichmann and Wood's "Deep Hedging". The workers simulate and
hold the paths, whose volatility varies at random.
"""

import argparse

import numpy as np
from jax import numpy as jnp
from matplotlib.figure import Figure
from scipy.special import ndtr

import distcomp as dc

STRIKE, TRADES, YEARS, COST, CONFIDENCE = 100.0, 20, 1 / 12, 0.002, 0.95
VOLATILITY, VOLATILITY_OF_VOLATILITY, CORRELATION = 0.2, 1.5, -0.6
LEFT = YEARS * (1 - np.arange(TRADES) / TRADES)


def simulate(rng, count):
    """Each day's price, and the volatility when each trade is made."""
    shock, own = rng.normal(size=(2, count, TRADES)) * np.sqrt(YEARS / TRADES)
    driver = CORRELATION * shock + np.sqrt(1 - CORRELATION**2) * own
    volatility = VOLATILITY * np.exp(VOLATILITY_OF_VOLATILITY * (driver.cumsum(axis=1) - driver))
    returns = volatility * shock - volatility**2 * YEARS / TRADES / 2
    return STRIKE * np.exp(np.pad(returns.cumsum(axis=1), ((0, 0), (1, 0)))), volatility


def policy(layers, prices, volatility):
    """The shares to hold after each trade."""
    moneyness = jnp.log(prices[:, :-1] / STRIKE) / (VOLATILITY * np.sqrt(YEARS))
    state = jnp.stack(
        jnp.broadcast_arrays(moneyness, LEFT / YEARS, volatility / VOLATILITY - 1), -1
    )
    for weights, bias in layers[:-1]:
        state = jnp.tanh(state @ weights + bias)
    return (state @ layers[-1][0] + layers[-1][1])[..., 0]


def black_scholes(prices, volatility, years):
    """The call's price and its delta."""
    spread = volatility * np.sqrt(years)
    upper = np.log(prices / STRIKE) / spread + spread / 2
    return prices * ndtr(upper) - STRIKE * ndtr(upper - spread), ndtr(upper)


PREMIUM = float(black_scholes(STRIKE, VOLATILITY, YEARS)[0])


def profit(held, prices):
    gains = (held * jnp.diff(prices)).sum(axis=1)
    costs = COST * (abs(jnp.diff(held, prepend=0)) * prices[:, :-1]).sum(axis=1)
    return PREMIUM + gains - costs - jnp.maximum(prices[:, -1] - STRIKE, 0)


def losses(layers, paths):
    return -profit(policy(layers, *paths), paths[0])


def plot(profits, path):
    axes = Figure(figsize=(7, 4), layout="constrained").subplots()
    for name, each in profits.items():
        cvar = -np.sort(each)[: round((1 - CONFIDENCE) * len(each))].mean()
        print(label := f"{name}: mean {each.mean():.2f}, CVaR of the loss {cvar:.2f}")
        axes.hist(each, np.linspace(-3.5, 2, 111), density=True, alpha=0.55, label=label)
    axes.set(xlabel="P&L at expiry, on paths not used in training", ylabel="Density")
    axes.margins(y=0.25)
    axes.legend(loc="upper left")
    axes.figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=100_000)
    parser.add_argument("--workers", type=int, default=2)
    given, rng = parser.parse_args(), np.random.default_rng(1)
    shapes = (3, 16), (16, 16), (16, 1)
    start = [(rng.normal(size=each) / np.sqrt(each[0]), np.zeros(each[1])) for each in shapes]
    problem = dc.models.from_losses(
        losses,
        dc.data.generated(simulate, given.paths),
        start,
        autodiff="jax",
        risk=dc.risk("cvar", CONFIDENCE),
        objective="min-risk",
    )
    result = dc.solve(problem, max_passes=12, workers=given.workers)

    prices, volatility = simulate(rng, 50_000)
    hedges = {
        "Policy network": policy(problem.unflatten(result), prices, volatility),
        "Delta hedge": black_scholes(prices[:, :-1], volatility, LEFT)[1],
    }
    profits = {name: np.asarray(profit(held, prices)) for name, held in hedges.items()}
    plot(profits, "deep_hedging.png")
