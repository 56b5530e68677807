"""Sparse Jacobians, products in place of Jacobians, and outer functions of many variables."""

import tracemalloc

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import spsolve

import distcomp as dc
from distcomp.core.batch import NO_ROWS
from distcomp.core.errors import InputError, OracleError
from distcomp.problems.levels.custom import ProductLevel

R = dc.regularizers
# Wide enough that no Jacobian counts as small.
N = 600


def band(n, m=None):
    tridiagonal = sparse.diags([-1.0, 3.0, -1.0], [-1, 0, 1], shape=(n, n))
    return sparse.csr_array(sparse.vstack([tridiagonal, sparse.eye(n)]).tocsr()[: m or n])


def residuals(form, A, b, with_rows=False):
    """`A (x + sin(x) / 10) - b`. With rows, `A` is scaled by their mean, which is 1."""
    rows = 1 + np.linspace(-0.1, 0.1, 40) if with_rows else None

    def scale(batch):
        return batch[0].mean() if batch else 1.0

    def value(x, *batch):
        return scale(batch) * (A @ (x + np.sin(x) / 10)) - b

    def jacobian(x, *batch):
        matrix = scale(batch) * A * (1 + np.cos(x) / 10)
        return matrix.toarray() if form == "dense" else matrix

    def vjp(x, *rest):
        return scale(rest[:-1]) * (rest[-1] @ A) * (1 + np.cos(x) / 10)

    return dc.level(value, rows=rows, vjp=vjp) if form == "vjp" else dc.level(value, jacobian, rows)


def equations(form, n=N, with_rows=False, **options):
    solution, A = np.random.default_rng(0).normal(size=n), band(n)
    level = residuals(form, A, A @ (solution + np.sin(solution) / 10), with_rows)
    return dc.Problem([level, dc.outers.squared()], n, **options), solution


def peak_bytes(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("form", ["sparse", "vjp"])
def test_thirty_thousand_equations_take_little_memory(form):
    problem, solution = equations(form, 30_000, with_rows=True)
    result, peak = peak_bytes(lambda: dc.solve(problem))
    assert result.converged and peak < 150e6
    np.testing.assert_allclose(result.x, solution, atol=1e-7)


@pytest.mark.parametrize("library", ["jax", "torch"])
def test_thirty_thousand_equations_by_autodiff_form_no_jacobian(library):
    xp = pytest.importorskip("jax.numpy" if library == "jax" else "torch")
    b = np.random.default_rng(0).normal(size=30_000)
    level = dc.level(lambda x: 3 * x - xp.roll(x, 1) + xp.sin(x) / 10 - xp.asarray(b), library)
    level.jacobian = level.linearize = None
    x = dc.solve(dc.Problem([level, dc.outers.squared()], b.size)).x
    np.testing.assert_allclose(3 * x - np.roll(x, 1) + np.sin(x) / 10, b, atol=1e-7)


@pytest.mark.parametrize("form", ["sparse", "vjp"])
def test_a_checkpoint_resumes_on_the_same_path_on_ray(form, tmp_path, two_workers):
    problem, solution = equations(form, with_rows=True)

    def interrupt(record):
        if record.epoch == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dc.solve(problem, checkpoint=tmp_path / "c", callback=interrupt)
    resumed = dc.solve(problem, checkpoint=tmp_path / "c", cluster=two_workers)
    np.testing.assert_allclose(resumed.x, solution, atol=1e-7)
    assert resumed.history[3].objective == pytest.approx(dc.solve(problem).history[3].objective)


METHODS = "prox-linear scvrg vrsc-pg sock gock nock c-saga agd scgd asc-pg sor ror ros-vr scsc nasa"


@pytest.mark.parametrize("method", METHODS.split())
def test_each_method_takes_the_same_steps_with_every_form_of_jacobian(method):
    found = {}
    for form in ("dense", "sparse", "vjp"):
        chain = [residuals(form, band(N), np.cos(np.arange(N))), dc.outers.squared()]
        with pytest.warns(dc.ConvergenceWarning):
            found[form] = dc.solve(dc.Problem(chain, N), method, max_passes=2, tol=0.0)
    assert found["dense"].objective < found["dense"].history[0].objective
    for form in ("sparse", "vjp"):
        np.testing.assert_allclose(found[form].x, found["dense"].x, atol=1e-6)


@pytest.mark.parametrize("method", ["prox-linear", "scvrg", "sock"])
def test_products_with_a_snapshot_count_against_the_budget(method):
    with pytest.warns(dc.ConvergenceWarning):
        result = dc.solve(equations("vjp", with_rows=True)[0], method, max_passes=100)
    assert result.passes <= 110 and result.objective < result.history[0].objective / 2


OUTERS = {
    "huber": (dc.outers.huber(0.5), lambda cp, u: cp.sum(cp.huber(u, 0.5)) / 2),
    "l1": (dc.outers.l1_norm(), lambda cp, u: cp.norm1(u)),
    "l2": (dc.outers.l2_norm(), lambda cp, u: cp.norm2(u)),
    "max norm": (dc.outers.max_norm(), lambda cp, u: cp.norm_inf(u)),
    "maximum": (dc.outers.maximum(), lambda cp, u: cp.max(u)),
    "penalty": (dc.outers.exact_penalty(2.0), lambda cp, u: u[0] + 2 * cp.sum(cp.pos(u[1:]))),
}
REGULARIZERS = {
    "ridge": (R.l2(0.01), lambda cp, x: (0.005 * cp.sum_squares(x), [])),
    "l1 in a box": (
        R.l1(0.001) + R.box(-0.2, 0.3),
        lambda cp, x: (0.001 * cp.norm1(x), [x >= -0.2, x <= 0.3]),
    ),
    "simplex": (R.simplex(), lambda cp, x: (0, [x >= 0, cp.sum(x) == 1])),
}


@pytest.mark.parametrize("outputs", [450, 2 * N])
@pytest.mark.parametrize("regularizer", REGULARIZERS)
@pytest.mark.parametrize("outer", OUTERS)
def test_large_steps_match_cvxpy(outer, regularizer, outputs):
    cp = pytest.importorskip("cvxpy")
    A, b, x = band(N, outputs), np.random.default_rng(1).normal(size=outputs), cp.Variable(N)
    penalty, sets = REGULARIZERS[regularizer][1](cp, x)
    peer = cp.Problem(cp.Minimize(OUTERS[outer][1](cp, A @ x - b) + penalty), sets)
    peer.solve("CLARABEL")
    chain = [dc.level(lambda x: A @ x - b, lambda x: A), OUTERS[outer][0]]
    result = dc.solve(dc.Problem(chain, N, REGULARIZERS[regularizer][0]))
    assert result.converged and result.objective == pytest.approx(peer.value, rel=1e-6, abs=1e-7)


def test_the_largest_of_a_few_quadratics_in_three_thousand_variables():
    centres = np.random.default_rng(0).normal(size=(5, 3000))
    weights = np.exp(centres[::-1])

    def values(x):
        return (weights * (x - centres) ** 2).sum(axis=1)

    def dual(shares):
        return -shares @ values(shares @ (weights * centres) / (shares @ weights)) / shares.sum()

    level = dc.level(values, lambda x: 2 * weights * (x - centres))
    result = dc.solve(dc.Problem([level, dc.outers.maximum()], 3000))
    peer = optimize.minimize(dual, np.ones(5), bounds=[(1e-9, 9)] * 5, tol=1e-14)
    assert result.converged and result.objective == pytest.approx(-peer.fun, rel=1e-8)


def test_a_sparse_jacobian_stays_sparse_through_later_levels_and_constraints():
    n = 4000
    b = 2 * np.random.default_rng(0).normal(size=n)
    chain = [
        dc.level(lambda x: 2 * x, lambda x: 2 * sparse.eye(n)),
        dc.level(lambda u: u / 2 - b, lambda u: sparse.eye(n) / 2),
        dc.outers.squared(),
    ]
    within = dc.level(lambda x: x**2 - 1, lambda x: sparse.diags(2 * x))
    result, peak = peak_bytes(lambda: dc.solve(dc.Problem(chain, n, constraints=[within])))
    assert result.converged and peak < 8 * n * n / 4
    np.testing.assert_allclose(result.x, np.clip(b, -1, 1), atol=1e-5)


def test_ill_conditioned_equations_converge_or_say_that_they_did_not():
    A = sparse.csr_array(sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(2500, 2500)))
    b = np.ones(2500)
    factored = dc.level(lambda x: A @ x - b, lambda x: A)
    result = dc.solve(dc.Problem([factored, dc.outers.squared()], 2500))
    np.testing.assert_allclose(result.x, spsolve(A, b), rtol=1e-5)
    by_products = dc.level(lambda x: A @ x - b, vjp=lambda x, v: v @ A)
    with pytest.warns(dc.ConvergenceWarning, match="max_passes"):
        dc.solve(dc.Problem([by_products, dc.outers.squared()], 2500), max_passes=200)


@pytest.mark.parametrize("outer", [dc.outers.squared(), dc.outers.l1_norm()])
def test_a_start_on_a_maximum_is_left(outer):
    level = dc.level(lambda x: x**2 - 1, lambda x: sparse.diags(2 * x))
    np.testing.assert_allclose(np.abs(dc.solve(dc.Problem([level, outer], N)).x), 1.0, atol=1e-7)


def test_curvature_comes_from_a_levels_own_products():
    class Quadratic(ProductLevel):
        has_hvp, calls = True, []

        def hvp(self, x, u, batch, adjoint, tangents):
            self.calls.append(len(tangents))
            return adjoint[0] * tangents @ H

    def vjp(x, v):
        points.append(x)
        return v[0] * (H @ x - 1)

    H, points = np.diag([1.0, 1e4, 1e8]) + 0.5, []
    level = Quadratic(lambda x: x @ H @ x / 2 - x.sum(), vjp, None, "", False)
    result = dc.solve(dc.Problem([level], 3))
    np.testing.assert_allclose(result.history[1].objective, -np.linalg.inv(H).sum() / 2, rtol=1e-9)
    assert level.calls and len(points) <= len(result.history) + 1


def seeing_x(mistake=1.0):
    rows = np.random.default_rng(0).normal(size=(50, 3))
    mean = dc.level(lambda x, r: np.mean(r @ x), rows=rows, vjp=lambda x, r, v: v * r.mean(axis=0))

    def vjp(x, u, r, v):
        return 2 * v * ((r @ x - u) @ r / len(r)) - v, -2 * mistake * v * np.mean(
            r @ x - u - 1
        ) - 2 * v

    def value(x, u, r):
        return np.mean((r @ x - u) ** 2) - x.sum()

    second = dc.level(value, rows=rows, vjp=vjp, sees_x=True, name="spread")
    return dc.Problem([mean, second], 3), np.linalg.solve(2 * np.cov(rows.T, bias=True), np.ones(3))


def test_a_product_that_sees_x_returns_a_pair():
    problem, solution = seeing_x()
    dc.check_derivatives(problem)
    np.testing.assert_allclose(dc.solve(problem).x, solution, rtol=1e-7)
    with pytest.raises(OracleError, match=r"vjp of level 'spread' is wrong at output 0, input u"):
        dc.check_derivatives(seeing_x(mistake=1.1)[0])


@pytest.mark.parametrize("n", [4, 3000])
def test_wrong_products_are_found(n):
    def checked(vjp):
        dc.check_derivatives(dc.Problem([dc.level(np.sin, vjp=vjp), dc.outers.squared()], n))

    checked(lambda x, v: v * np.cos(x))
    with pytest.raises(OracleError, match=r"vjp .* wrong .* x\[3\]"):
        checked(lambda x, v: v * np.cos(x) * np.where(np.arange(n) == 3, 1.01, 1))
    with pytest.raises(OracleError, match="vjp"):
        checked(lambda x, v: v**2 * np.cos(x))
    with pytest.raises(
        OracleError, match=rf"vjp of level 'level 1' has shape .* expected \({n},\)"
    ):
        checked(lambda x, v: v[1:])


def test_a_sparse_jacobian_is_checked_and_kept():
    problem, _ = equations("sparse")
    dc.check_derivatives(problem)
    assert problem.levels[0].jacobian(problem.x0, np.zeros(0), NO_ROWS).nnz < 3 * N


def test_a_jacobian_that_is_needed_and_cannot_be_formed_is_an_error():
    level = dc.level(lambda x: x - 1, vjp=lambda x, v: v)
    with pytest.raises(InputError, match="30000 outputs by 30000 inputs"):
        dc.solve(dc.Problem([level, dc.outers.l1_norm()], 30_000))
