"""Each example that uses automatic differentiation, against an answer found in another way."""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from tests.ray_support import ROOT


def ran(name, library):
    pytest.importorskip(library)
    found = SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / f"{name}.py")))
    assert found.result.converged
    return found


def test_the_sharpe_ratio_against_non_negative_least_squares():
    example = ran("sharpe_ratio", "jax")
    # Britten-Jones: regressing ones on the returns gives the tangency portfolio.
    weights = optimize.nnls(example.returns, np.ones(len(example.returns)))[0]
    assert_allclose(example.result.x, weights / weights.sum(), atol=1e-6)


def test_gmm_against_two_stage_least_squares():
    example = ran("gmm", "torch")
    fitted = example.instruments @ np.linalg.lstsq(example.instruments, example.regressors)[0]
    assert_allclose(example.result.x, np.linalg.lstsq(fitted, example.outcomes)[0], atol=1e-8)


def test_cox_against_the_partial_likelihood():
    example = ran("cox", "jax")
    covariates, months, events = example.rows

    def score(x):
        total = covariates[events].sum(axis=0)
        for month in np.unique(months[events]):
            at_risk = covariates[months >= month]
            total -= (events & (months == month)).sum() * special.softmax(at_risk @ x) @ at_risk
        return total

    assert_allclose(example.result.x, optimize.root(score, np.zeros(4), tol=1e-12).x, atol=1e-7)


def test_maml_against_least_squares():
    example = ran("maml", "jax")
    matrices, targets = [], []
    for task in range(example.TASKS):
        (A, a), (B, b) = ([each[:, task] for each in k] for k in (example.support, example.query))
        step = example.STEP / len(A)
        matrices.append(B @ (np.eye(example.WIDTH) - step * A.T @ A))
        targets.append(b - B @ (step * A.T @ a))
    expected = np.linalg.lstsq(np.vstack(matrices), np.concatenate(targets))[0]
    assert_allclose(example.result.x, expected, atol=1e-8)


def test_the_network_is_at_a_stationary_point_of_its_cvar(capsys):
    example = ran("network_cvar", "torch")
    (features, targets), x = example.training, example.result.x

    def losses(x):
        hidden = np.tanh(features @ x[:10].reshape(5, 2).T + x[10:15])
        return (hidden @ x[15:20] + x[20] - targets) ** 2

    tail = np.sort(losses(x))[-100:].mean()
    assert example.result.objective == pytest.approx(tail + 1e-4 * x @ x / 2, rel=1e-10)
    assert example.figures(example.averse, example.training)[1] == pytest.approx(tail)
    # No step in a small box lowers the CVaR of the linearised losses: a linear program.
    slopes = np.column_stack([losses(x + 1e-20j * each).imag * 1e20 for each in np.eye(21)])
    near = np.argsort(losses(x))[-300:]
    costs = np.concatenate([1e-4 * x, [1.0], np.full(300, 1 / 100)])
    rows = np.hstack([slopes[near], -np.ones((300, 1)), -np.eye(300)])
    bounds = [(-1e-3, 1e-3)] * 21 + [(None, None)] + [(0, None)] * 300
    least = optimize.linprog(costs, rows, -losses(x)[near], bounds=bounds).fun
    assert tail - least < 1e-6 * tail
    assert capsys.readouterr().out.count("held-out") == 2
