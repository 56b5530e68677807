"""The other ways to solve the benchmark's problems, each as an expert would write it."""

import time
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from datasets import Array
from objectives import Objective
from scipy import linalg, optimize, sparse


class Remembered:
    """SciPy asks for values and gradients apart; one evaluation serves both, and the stop test."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.x, self.result = objective, None, (np.inf, np.zeros(0))

    def __call__(self, x: Array) -> tuple[float, Array]:
        if self.x is None or not np.array_equal(x, self.x):
            self.x, self.result = x.copy(), self.objective(x)
        return self.result


class Reached(Exception):
    pass


def until(
    good: Callable[[Array], bool], objective: Objective, start: Array, **options: Any
) -> Array:
    """`scipy.optimize.minimize`, ended at the first point it evaluates that is good enough."""

    def watched(x: Array) -> tuple[float, Array]:
        result = objective(x)
        if good(x):
            raise Reached(x.copy())
        return result

    try:
        return optimize.minimize(watched, start, jac=True, **options).x
    except Reached as reached:
        return reached.args[0]


def lbfgs(objective: Objective, dimension: int, target: float) -> Array:
    kept, options = (
        Remembered(objective),
        {"ftol": 0, "gtol": 0, "maxiter": 20_000, "maxfun": 40_000},
    )
    start = np.zeros(dimension)
    return until(lambda x: kept(x)[0] <= target, kept, start, method="L-BFGS-B", options=options)


def whitened_lbfgs(objective: Objective, table: Array, l2: float, target: float) -> Array:
    """In variables that make the Hessian at zero the identity. The table is not copied."""
    rows = table.shape[0]
    means = np.ones(rows) @ table / rows
    gram = table.T @ table / rows
    gram = gram.toarray() if sparse.issparse(gram) else gram
    moments = np.block([[gram, means[:, None]], [means, 1.0]])
    hessian = moments / 4 + np.diag(np.append(np.full(len(means), l2), 0.0))
    change = linalg.lapack.dtrtri(linalg.cholesky(hessian))[0]

    def whitened(z: Array) -> tuple[float, Array]:
        value, gradient = objective(change @ z)
        return value, gradient @ change

    return change @ lbfgs(whitened, len(change), target)


class Liblinear:
    """The quickest of LIBLINEAR's solvers, at the loosest tolerance that reaches the target.

    The first call finds those two, and later ones repeat only that fit. Converting the rows to
    LIBLINEAR's format is off the clock.
    """

    def __init__(self, table: Any, signs: Array, l1: float, l2: float, score: Objective) -> None:
        from liblinear import liblinearutil

        self.library, self.score, self.best = liblinearutil, score, ""
        self.problem = liblinearutil.problem(signs, sparse.csr_matrix(table))
        cost = 1 / (len(signs) * (l1 or l2))
        self.solvers = [f"-q -c {cost!r} -s {number}" for number in ((6,) if l1 else (0, 7))]

    def __call__(self, target: float) -> Array:
        if not self.best:
            self.best = self._quickest(target)
        return self._fit(self.best)

    def _quickest(self, target: float) -> str:
        least, best = np.inf, self.solvers[0] + " -e 1e-9"
        for solver in self.solvers:
            for digits in range(1, 10):
                options, started = f"{solver} -e 1e-{digits}", time.perf_counter()
                x = self._fit(options)
                if (seconds := time.perf_counter() - started) > least:
                    break
                if self.score(x)[0] <= target:
                    least, best = seconds, options
                    break
        return best

    def _fit(self, options: str) -> Array:
        model = self.library.train(self.problem, options)
        return np.array(model.get_decfun(model.get_labels().index(1))[0])


def simplex_slsqp(objective: Objective, assets: int, target: float) -> Array:
    kept = Remembered(objective)
    return until(
        lambda x: kept(x)[0] <= target,
        kept,
        np.full(assets, 1 / assets),
        method="SLSQP",
        bounds=[(0, None)] * assets,
        constraints={"type": "eq", "fun": lambda x: x.sum() - 1, "jac": np.ones_like},
        options={"ftol": 1e-16, "maxiter": 1000},
    )


def constrained_slsqp(
    objective: Objective, limited: Objective, bound: float, dimension: int, target: float
) -> Array:
    kept, limit = Remembered(objective), Remembered(limited)
    return until(
        lambda x: kept(x)[0] <= target and limit(x)[0] <= bound + 1e-8,
        kept,
        np.zeros(dimension),
        method="SLSQP",
        constraints={
            "type": "ineq",
            "fun": lambda x: bound - limit(x)[0],
            "jac": lambda x: -limit(x)[1],
        },
        options={"ftol": 1e-16, "maxiter": 1000},
    )


def covariance_clarabel(returns: Array, aversion: float) -> Array:
    means = np.ones(len(returns)) @ returns / len(returns)
    covariance = returns.T @ returns / len(returns) - np.outer(means, means)
    x = cp.Variable(len(means), nonneg=True)
    objective = aversion * cp.quad_form(x, cp.psd_wrap(covariance)) - means @ x
    problem = cp.Problem(cp.Minimize(objective), [cp.sum(x) == 1])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return x.value


def skfolio_semideviation(returns: Array, aversion: float) -> Array:
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk, ObjectiveFunction

    model = MeanRisk(
        objective_function=ObjectiveFunction.MAXIMIZE_UTILITY,
        risk_measure=RiskMeasure.SEMI_DEVIATION,
        # It divides by one row fewer.
        risk_aversion=aversion * np.sqrt(1 - 1 / len(returns)),
    )
    return model.fit(returns).weights_


def lstd(now: Array, following: Array, rewards: Array, discount: float) -> Array:
    return np.linalg.solve(now.T @ now - discount * (now.T @ following), rewards @ now)


PANDAS_SCRIPT = """
import io, sys
import cvxpy as cp
import pandas as pd
lines = open(sys.argv[1]).read().splitlines()
first = next(k for k, line in enumerate(lines) if line.lstrip().startswith(","))
last = next(k for k in range(first, len(lines)) if not lines[k].strip())
returns = pd.read_csv(io.StringIO("\\n".join(lines[first:last])), index_col=0)
x = cp.Variable(returns.shape[1], nonneg=True)
risk = cp.quad_form(x, returns.cov(ddof=0).to_numpy()) - returns.mean().to_numpy() @ x
cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1]).solve()
print(pd.Series(x.value, returns.columns).round(6))
"""
