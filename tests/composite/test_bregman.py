"""The Bregman methods and their rivals as users run them."""

import cvxpy as cp
import numpy as np
import pytest

import distcomp as dc
from distcomp.methods import NASA, SCSC, RoR, RoSVR, SoR
from tests.composite.convex import least

pytestmark = pytest.mark.filterwarnings("ignore::distcomp.ConvergenceWarning")
NAMES = ["scsc", "nasa", "sor", "ror", "ros-vr"]


def mean_variance(rows, assets, scale=1.0, seed=0):
    returns = dc.data.factor_returns(rows, assets, seed).read(0, rows)[0]
    y = cp.Variable(assets)
    risk = cp.quad_form(y, np.cov(returns.T, bias=True)) - returns.mean(axis=0) @ y
    optimum = scale * least(risk, [y >= 0, cp.sum(y) == 1])
    return dc.models.portfolio(scale * returns, risk_aversion=1 / scale), optimum


def share_left(result, optimum):
    return (result.objective - optimum) / (result.history[0].objective - optimum)


@pytest.mark.parametrize(("seed", "name"), list(enumerate(NAMES)))
def test_by_name_the_gap_falls_to_a_tenth_in_50_passes(name, seed):
    problem, optimum = mean_variance(20_000, 20, seed=seed)
    result = dc.solve(problem, name, max_passes=50, seed=seed)
    assert share_left(result, optimum) <= 0.1
    assert result.passes <= 50


@pytest.mark.parametrize("name", NAMES)
def test_by_name_the_scale_of_the_returns_changes_nothing(name):
    plain, scaled = (
        dc.solve(mean_variance(2000, 5, scale)[0], name, max_passes=10) for scale in (1.0, 100.0)
    )
    assert plain.objective < plain.history[0].objective
    np.testing.assert_allclose(scaled.x, plain.x, atol=1e-6)


@pytest.mark.parametrize("kernel", [dc.geometry.polynomial, dc.geometry.burg, dc.geometry.entropy])
def test_a_step_is_estimated_for_every_kernel(kernel):
    problem, optimum = mean_variance(2000, 5)
    result = dc.solve(problem, SoR(kernel=kernel()), max_passes=30)
    assert share_left(result, optimum) <= 0.1
    assert result.x.min() >= 0
    assert result.x.sum() == pytest.approx(1, abs=1e-12)


def test_a_step_that_is_too_long_ends_as_diverged_with_the_start():
    quartic = dc.level(lambda x, r: np.mean((r @ x) ** 4), lambda x, r: 4 * x**3 / 3, np.eye(3))
    result = dc.solve(dc.Problem([quartic], 3, x0=[5.0, 5.0, 5.0]), SCSC(step=1.0))
    assert result.status == "diverged"
    np.testing.assert_array_equal(result.x, 5.0)


def test_the_quartic_kernel_solves_what_that_step_cannot():
    quartic = dc.level(lambda x: np.sum(x**4) / 4 - x.sum(), lambda x: x**3 - 1)
    method = SoR(step=0.3, kernel=dc.geometry.polynomial(), epoch_length=20)
    result = dc.solve(dc.Problem([quartic], 3, x0=[1e3, -5.0, 5.0]), method)
    assert result.converged
    np.testing.assert_allclose(result.x, 1.0, atol=1e-4)


def test_a_positive_kernel_needs_a_positive_problem():
    returns, method = np.random.default_rng(0).normal(size=(50, 3)), RoR(kernel=dc.geometry.burg())
    with pytest.raises(dc.InputError, match="ror with a Burg or entropy kernel needs a box"):
        dc.solve(dc.models.portfolio(returns, bounds=None), method)
    with pytest.raises(dc.InputError, match="all positive, but entry 1 is 0"):
        dc.solve(dc.models.portfolio(returns), method, x0=[0.5, 0.0, 0.5])
    orthant = dc.Problem(dc.models.portfolio(returns).levels, 3, dc.regularizers.box(0.0))
    assert (dc.solve(orthant, method, max_passes=3).x > 0).all()


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (SoR, {"kernel": "burg"}, "kernel must come from distcomp.geometry"),
        (RoR, {"outer_kernel": 1.0}, "outer_kernel must come from distcomp.geometry"),
        (SCSC, {"weight": 1.5}, "weight must be at most 1"),
        (SCSC, {"step": -1}, "step must be more than zero"),
        (NASA, {"gradient_rate": 3}, "gradient_rate times weight must be at most 1"),
        (RoSVR, {"snapshot_value_batch": 5}, "give both"),
    ],
)
def test_bad_parameters_are_refused(make, options, message):
    with pytest.raises(dc.InputError, match=message):
        make(**options)
