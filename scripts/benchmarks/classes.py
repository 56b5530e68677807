"""Ten classes on correlated columns, against each of scikit-learn's multinomial solvers."""

import argparse
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from unittest.mock import patch

import datasets
import numpy as np
from datasets import Array
from scipy.special import logsumexp
from sklearn.linear_model import LogisticRegression
from sklearn.linear_model._linear_loss import LinearModelLoss

import distcomp as dc

SOLVERS = ("lbfgs", "newton-cg", "newton-cholesky")
L2 = 1e-6
# The relative gap that counts as solved. distcomp goes on to its own, stricter default.
GAP = 1e-6


class Ended(Exception):
    pass


def objective(table: Array, labels: Array, model: Array) -> float:
    """`model` has a line for each class, with the intercept last."""
    scores = table @ model[:, :-1].T + model[:, -1]
    losses = logsumexp(scores, axis=1) - scores[np.arange(len(labels)), labels]
    return float(losses.mean() + L2 / 2 * (model[:, :-1] ** 2).sum())


def ours(table: Array, labels: Array) -> tuple[float, dc.Result]:
    started = time.perf_counter()
    result = dc.solve(dc.models.risk_averse(table, labels, risk_aversion=0, l2=L2))
    return time.perf_counter() - started, result


def theirs(
    solver: str, table: Array, labels: Array, good: float, limit: float
) -> tuple[float, float]:
    """The seconds until it first evaluates an objective of at most `good`, or passes the time
    limit; and the least objective by then. So none of its time goes on a stopping test.
    """
    started, least = time.perf_counter(), [np.inf]

    def watched(method: Callable[..., Any], has_value: bool) -> Callable[..., Any]:
        def call(*args: Any, **options: Any) -> Any:
            found = method(*args, **options)
            if has_value:
                least[0] = min(least[0], found[0] if isinstance(found, tuple) else found)
            if least[0] <= good or time.perf_counter() - started > limit:
                raise Ended
            return found

        return call

    def with_products(*args: Any, **options: Any) -> Any:
        gradient, product = products(*args, **options)
        return gradient, watched(product, has_value=False)

    products = LinearModelLoss.gradient_hessian_product
    model = LogisticRegression(C=1 / (len(labels) * L2), solver=solver, tol=0, max_iter=100_000)
    watches = {
        name: watched(getattr(LinearModelLoss, name), has_value=True)
        for name in ("loss", "loss_gradient")
    }
    with (
        patch.multiple(LinearModelLoss, **watches, gradient_hessian_product=with_products),
        warnings.catch_warnings(action="ignore"),
        suppress(Ended),
    ):
        model.fit(table, labels)
    return time.perf_counter() - started, least[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=500_000)
    parser.add_argument("--columns", type=int, default=100)
    parser.add_argument("--classes", type=int, default=10)
    parser.add_argument("--limit", type=float, default=45, help="seconds for each other solver")
    args = parser.parse_args()
    table, labels = datasets.many_classes(args.rows, args.columns, args.classes)
    # The first solve compiles the kernels.
    ours(table, labels)
    seconds, result = ours(table, labels)
    assert result.converged, result.message
    best = objective(table, labels, result.x.reshape(args.classes, -1))
    print(f"{args.classes} classes, {args.rows:,} x {args.columns}, l2 = {L2:g}\n")
    print("| Solver | Seconds | Relative gap | Over distcomp |\n|---|---|---|---|")
    gap = result.stationarity
    print(f"| distcomp, {result.passes:.1f} passes | {seconds:.3g} | {gap:.1g}, estimated | 1 |")
    times = []
    for solver in SOLVERS:
        took, reached = theirs(solver, table, labels, best * (1 + GAP), args.limit)
        more = "" if reached <= best * (1 + GAP) else "more than "
        times.append((took, more))
        figures = f"{more}{took:.3g} | {reached / best - 1:.1g} | {more}{took / seconds:.3g}"
        print(f"| {solver} | {figures} |", flush=True)
    took, more = min(times)
    print(f"\nThe best takes {more}{took / seconds:.3g} times as long.")


if __name__ == "__main__":
    main()
