"""The benchmark's objectives in plain NumPy. The peers call them, and they score both sides."""

from collections.abc import Callable
from typing import Any

import numpy as np
from datasets import Array

Objective = Callable[[Array], tuple[float, Array]]


def risk(losses: Array, name: str, aversion: float) -> tuple[float, Array]:
    """The risk, and its derivative in each loss."""
    count = len(losses)
    if name == "entropic":
        top = losses.max()
        weights = np.exp(aversion * (losses - top))
        total = weights.sum()
        return top + np.log(total / count) / aversion, weights / total
    mean = losses.mean()
    excess = losses - mean
    if name == "variance":
        return mean + aversion * (excess @ excess) / count, (1 + 2 * aversion * excess) / count
    above = np.maximum(excess, 0)
    size = np.sqrt(above @ above / count)
    return mean + aversion * size, (1 + aversion / size * (above - above.mean())) / count


def portfolio(returns: Array, name: str, aversion: float) -> Objective:
    def objective(x: Array) -> tuple[float, Array]:
        value, weights = risk(returns @ -x, name, aversion)
        return value, -(weights @ returns)

    return objective


def plain_logistic(table: Any, signs: Array, l1: float, l2: float) -> Objective:
    """The mean loss with no intercept. It only scores, so it has no gradient."""

    def objective(x: Array) -> tuple[float, Array]:
        penalty = l1 * np.abs(x).sum() + l2 / 2 * (x @ x)
        return np.logaddexp(0, -signs * (table @ x)).mean() + penalty, np.zeros(0)

    return objective


def logistic(table: Any, signs: Array, name: str, aversion: float, l2: float) -> Objective:
    """The intercept is the last entry."""

    def objective(x: Array) -> tuple[float, Array]:
        margins = signs * (table @ x[:-1] + x[-1])
        small = np.exp(-np.abs(margins))
        value, weights = risk(np.log1p(small) - np.minimum(margins, 0), name, aversion)
        pull = -signs * weights * np.where(margins > 0, small, 1.0) / (1 + small)
        gradient = np.append(table.T @ pull + l2 * x[:-1], pull.sum())
        return value + l2 / 2 * (x[:-1] @ x[:-1]), gradient

    return objective
