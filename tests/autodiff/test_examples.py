"""Each example that uses automatic differentiation, against an answer found in another way."""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from tests.ray_support import ROOT


def ran(name, library, status="converged"):
    pytest.importorskip(library)
    found = SimpleNamespace(
        **runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    )
    assert found.result.status == status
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


def test_the_network_stops_where_its_held_out_risk_is_least():
    example = ran("early_stopping", "torch", "stopped")
    risks = example.risks
    assert np.argmin(risks) == len(risks) - 1 - example.PATIENCE
    assert example.held_out_cvar(example.best) == min(risks) < risks[0] / 3
    assert example.result.objective < example.result.history[np.argmin(risks)].objective


@pytest.mark.filterwarnings("ignore::distcomp.ConvergenceWarning")
def test_the_policy_hedges_better_than_delta_on_new_paths(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["deep_hedging.py", "--paths", "20000", "--workers", "0"])
    example = ran("deep_hedging", "jax", "max_passes")
    policy, delta = (np.sort(each)[:2500].mean() for each in example.profits.values())
    assert 0.95 * delta < policy < 0 and (tmp_path / "deep_hedging.png").stat().st_size > 10_000
