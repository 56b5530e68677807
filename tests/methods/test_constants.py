import numpy as np
import pytest

import distcomp as dc
from distcomp.runtime.engines.local import LocalEngine
from distcomp.solver.estimators.constants import estimate_constants
from distcomp.solver.run import Run

RETURNS = dc.data.factor_returns(2000, 8).load().arrays[0]


def constants_of(problem):
    run = Run(problem, LocalEngine(), seed=0, tol=0.0, max_passes=100)
    constants = estimate_constants(run, problem.x0)
    run.engine.close()
    assert run.passes == 1
    return constants


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
def test_the_curvatures_are_the_hessians_extreme_eigenvalues(unit):
    constants = constants_of(dc.models.portfolio(unit * RETURNS, budget=None))
    eigenvalues = np.linalg.eigvalsh(2 * np.cov(unit * RETURNS.T, bias=True))
    assert constants.smoothness == pytest.approx(eigenvalues[-1], rel=1e-6)
    assert constants.convexity == pytest.approx(eigenvalues[0], rel=1e-6)


def test_a_budget_leaves_out_the_direction_that_it_forbids():
    constants = constants_of(dc.models.portfolio(RETURNS))
    hedged = RETURNS - RETURNS.mean(axis=1, keepdims=True)
    eigenvalues = np.linalg.eigvalsh(2 * np.cov(hedged.T, bias=True))
    assert constants.smoothness == pytest.approx(eigenvalues[-1], rel=1e-6)
    assert constants.convexity == pytest.approx(eigenvalues[1], rel=1e-6)


def test_the_noise_is_the_variance_of_the_rows_hessians_along_the_steepest_direction():
    rows = np.random.default_rng(0).normal(size=(2000, 3)) * [3.0, 1.0, 1.0]
    values, vectors = np.linalg.eigh(2 * np.cov(rows.T, bias=True))
    products = 2 * (rows @ vectors[:, -1])[:, None] * rows
    constants = constants_of(dc.models.portfolio(rows, budget=None))
    # 63 trial batches give the variance to about 18%.
    assert constants.noise == pytest.approx(products.var(axis=0).sum() / values[-1], rel=0.5)


def test_the_oracle_that_holds_the_noise_has_the_largest_share():
    offsets = dc.level(lambda x, b: x - b.mean(axis=0), lambda x, b: np.eye(8), RETURNS)
    noisy_value = constants_of(dc.Problem([offsets, dc.outers.squared()], 8))
    assert noisy_value.shares == pytest.approx([1, 0, 0])
    assert np.argmax(constants_of(dc.models.portfolio(RETURNS)).shares) == 2
