"""The Poisson inverse problem against Richardson and Lucy's iteration."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import kl_div

import distcomp as dc
from distcomp.methods import RoSVR
from distcomp.models import poisson_inverse

RNG = np.random.default_rng(0)
MATRICES = np.maximum(RNG.uniform(0, 2, (12, 4)) + RNG.normal(size=(300, 12, 4)), 0)
COUNTS = RNG.poisson(1.0, 12)
quietly = pytest.mark.filterwarnings("ignore::distcomp.ConvergenceWarning")


@pytest.fixture(scope="module")
def optimum():
    matrix, x = MATRICES.mean(axis=0), np.ones(4)
    for _ in range(30_000):
        x *= (COUNTS / (matrix @ x)) @ matrix / matrix.sum(axis=0)
    return kl_div(COUNTS, matrix @ x).sum()


@pytest.mark.parametrize(
    "matrices",
    [
        MATRICES,
        MATRICES * 1e-9,
        MATRICES * 1e9,
        MATRICES.mean(axis=0),
        sparse.csr_array(MATRICES.mean(axis=0)),
        [sparse.csr_matrix(each) for each in MATRICES],
    ],
)
@pytest.mark.parametrize("method", ["auto", "prox-linear", "ros-vr"])
def test_every_form_of_the_matrices_gives_the_optimum(method, matrices, optimum):
    result = dc.solve(poisson_inverse(matrices, COUNTS), method)
    assert result.objective == pytest.approx(optimum, rel=1e-8)
    assert result.x.min() >= 0


def test_samples_of_counts_are_averaged_and_an_exact_fit_is_found():
    truth = np.array([0.5, 0.0, 2.0, 1.0])
    problem = poisson_inverse(MATRICES, MATRICES @ truth)
    dc.check_derivatives(problem)
    np.testing.assert_allclose(dc.solve(problem).x, truth, atol=1e-6)


@quietly
def test_ror_uses_the_models_own_kernel(optimum):
    result = dc.solve(poisson_inverse(MATRICES, COUNTS), "ror", max_passes=30)
    assert result.objective - optimum <= 0.05 * (result.history[0].objective - optimum)


@quietly
def test_estimates_that_leave_the_orthant_do_not_end_the_solve():
    thin = MATRICES * (np.random.default_rng(1).random(MATRICES.shape) < 0.1)
    sizes = {"snapshot_value_batch": 2, "snapshot_jacobian_batch": 20, "value_batch": 1}
    method = RoSVR(step=0.01, jacobian_batch=20, epoch_length=10, **sizes)
    result = dc.solve(poisson_inverse(thin, COUNTS), method, x0=np.full(4, 9.0), max_passes=8)
    assert result.status == "max_passes"
    assert result.objective < result.history[0].objective


@pytest.mark.parametrize(
    ("matrices", "counts", "message"),
    [
        (MATRICES, COUNTS[1:], r"counts must have shape \(12,\)"),
        (MATRICES, -COUNTS, "counts must be finite and not negative"),
        (MATRICES, 0 * COUNTS, "every count is zero"),
        (-MATRICES, COUNTS, "negative at row 0, column 0"),
        (MATRICES * np.arange(12)[:, None], COUNTS + 1, "count 0 is positive, but that row"),
        (MATRICES * np.nan, COUNTS, "matrices has NaN at row 0"),
        (MATRICES[0, 0], COUNTS, r"must have shape \(samples, rows, columns\)"),
        ([sparse.eye_array(2), sparse.eye_array(3)], COUNTS, "must all have one shape"),
        (sparse.eye_array(6000), COUNTS, "at most 25,000,000 entries"),
    ],
)
def test_bad_input_is_refused(matrices, counts, message):
    with pytest.raises(dc.InputError, match=message):
        dc.solve(poisson_inverse(matrices, counts))
