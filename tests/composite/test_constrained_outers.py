"""Constraints together with a nonsmooth outer function."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import distcomp as dc
from tests.composite.convex import OUTERS, REGULARIZERS

NONSMOOTH = ["l1", "l2", "max", "maximum", "penalty"]
METHODS = ["auto", "prox-linear"]
SIZE, INPUTS = 6, 9


def convex_case(outer, regularizer=None, seed=0):
    """An affine map, under a quadratic constraint and two affine ones, of which one is slack."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(INPUTS, SIZE + 1)) + rng.normal(size=(200, INPUTS, SIZE + 1))
    factors, normals = rng.normal(size=(150, SIZE)), rng.normal(size=(2, SIZE))
    normals -= normals.mean(axis=1, keepdims=True)
    mean, limits = rows.mean(axis=0), np.array([-0.05, 50.0])
    inner = dc.level(
        lambda x, b: (b[:, :, :-1] @ x - 3 * b[:, :, -1]).mean(axis=0),
        lambda x, b: b[:, :, :-1].mean(axis=0),
        rows,
    )
    energy = dc.level(
        lambda x, b: ((b @ x) ** 2).mean() - 0.22, lambda x, b: 2 * (b @ x) @ b / len(b), factors
    )
    sides = dc.level(lambda x: normals @ x - limits, lambda x: normals)
    ours, theirs = REGULARIZERS.get(regularizer, (None, lambda y: (0, [])))
    problem = dc.Problem([inner, OUTERS[outer][0]], SIZE, ours, constraints=[energy, sides])
    y = cp.Variable(SIZE)
    penalty, sets = theirs(y)
    constraints = [cp.sum_squares(factors @ y) / len(factors) <= 0.22, normals @ y <= limits]
    objective = OUTERS[outer][1](mean[:, :-1] @ y - 3 * mean[:, -1]) + penalty
    return problem, cp.Problem(cp.Minimize(objective), constraints + sets)


def assert_matches(problem, peer, method):
    least, result = peer.solve(solver=cp.CLARABEL), dc.solve(problem, method)
    assert result.converged and result.violation < 1e-8
    assert result.objective == pytest.approx(least, rel=1e-7, abs=1e-7)
    duals = np.hstack([each.dual_value for each in peer.constraints[:2]])
    assert_allclose(result.multipliers, duals, rtol=2e-3, atol=2e-3)
    return result


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("outer", NONSMOOTH)
def test_each_outer_function_matches_cvxpy(outer, method):
    result = assert_matches(*convex_case(outer), method)
    assert result.multipliers[0] > 0.1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("outer", "regularizer"), list(zip(NONSMOOTH * 2, REGULARIZERS, strict=False))
)
@pytest.mark.slow
def test_each_regulariser_matches_cvxpy(outer, regularizer, method):
    assert_matches(*convex_case(outer, regularizer), method)


@pytest.mark.parametrize("outer", ["l1", "max"])
def test_kinks_do_not_pass_for_curvature(outer):
    """With the true Hessian, Newton's method needs a few steps for a quadratic constraint."""
    assert len(dc.solve(convex_case(outer, "ridge")[0]).history) <= 12


def test_prox_linear_sees_the_curvature_of_a_constraint_that_was_slack_at_the_start():
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(30, 25)) / 5, rng.normal(size=30)
    levels = [dc.level(lambda x: matrix @ x - target, lambda x: matrix), dc.outers.l1_norm()]
    inside = dc.level(lambda x: x @ x - 4, lambda x: 2 * x)
    y = cp.Variable(25)
    peer = cp.Problem(cp.Minimize(cp.norm1(matrix @ y - target)), [cp.sum_squares(y) <= 4])
    assert_matches(dc.Problem(levels, 25, constraints=[inside]), peer, "prox-linear")


def rosen_suzuki(x):
    """Its objective alone, and with ten times each of two of its constraints."""
    objective = x @ ([1, 1, 2, 1] * x) + x @ [-5, -5, -21, 7]
    first = x @ x + x @ [1, -1, 1, -1] - 8
    second = x @ ([1, 2, 1, 2] * x) - x[0] - x[3] - 10
    return objective + 10 * np.array([0, first, second])


def by_complex_steps(function):
    def jacobian(x):
        return np.array([function(x + 1e-30j * unit).imag for unit in np.eye(x.size)]).T * 1e30

    return dc.level(function, jacobian)


@pytest.mark.parametrize("method", METHODS)
def test_the_rosen_suzuki_problem_has_its_published_solution(method):
    third = by_complex_steps(lambda x: x @ ([2, 1, 1, 0] * x) + x @ [2, -1, 0, -1] - 5)
    levels = [by_complex_steps(rosen_suzuki), dc.outers.maximum()]
    result = dc.solve(dc.Problem(levels, 4, constraints=[third]), method)
    assert result.converged and result.objective == pytest.approx(-44, rel=1e-8)
    assert_allclose(result.x, [0, 1, 2, -1], atol=1e-4)
    assert_allclose(result.multipliers, [2], rtol=1e-3)


TIMES = np.linspace(0, 2, 12)
DECAY = 2 * np.exp(-1.3 * TIMES) + 0.4 + 0.05 * np.sin(9 * TIMES)


def misfit(x):
    return x[0] * np.exp(-x[1] * TIMES) + x[2] - DECAY


def outside_a_hyperbola(x):
    return 3.2 - x[0] * x[1]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("outer", ["l1", "max"])
def test_a_curve_under_a_nonconvex_constraint_bounds_and_l1_matches_scipy(outer, method):
    regularizer = dc.regularizers.box(0, [1.95, 5, 5]) + dc.regularizers.l1(0.01)
    levels, limit = (
        [by_complex_steps(misfit), OUTERS[outer][0]],
        by_complex_steps(outside_a_hyperbola),
    )
    result = dc.solve(
        dc.Problem(levels, 3, regularizer, constraints=[limit], x0=np.ones(3)), method
    )
    slacks = len(TIMES) if outer == "l1" else 1

    def room(z):
        return np.hstack([-outside_a_hyperbola(z), z[3:] - misfit(z), z[3:] + misfit(z)])

    peer = minimize(
        lambda z: 0.01 * z[:3].sum() + z[3:].sum(),
        np.ones(3 + slacks),
        method="SLSQP",
        bounds=[(0, 1.95), *[(0, 5)] * (2 + slacks)],
        constraints={"type": "ineq", "fun": room},
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert result.converged and result.violation < 1e-8 and result.multipliers[0] > 0
    assert result.objective == pytest.approx(peer.fun, rel=1e-7)
    assert_allclose(result.x, peer.x[:3], atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("outer", ["l1", "l2", "max"])
def test_a_constraint_picks_among_the_roots_of_equations(outer, method):
    circle = by_complex_steps(lambda x: np.array([x @ x - 2, x[0] - x[1]]))
    beyond = by_complex_steps(lambda x: x[0] + 0.5)
    problem = dc.Problem([circle, OUTERS[outer][0]], 2, constraints=[beyond], x0=[0.5, -1.5])
    result = dc.solve(problem, method)
    assert result.converged and result.violation == 0
    assert_allclose(result.x, [-1, -1], atol=1e-9)
    assert_allclose(result.multipliers, [0], atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("outer", ["l1", "l2", "maximum"])
def test_constraints_that_conflict_end_as_infeasible(outer, method):
    apart = by_complex_steps(lambda x: np.array([x @ x - 1, 3 - x[0]]))
    levels = [by_complex_steps(misfit), OUTERS[outer][0]]
    with pytest.warns(dc.ConvergenceWarning, match="cannot all hold"):
        result = dc.solve(dc.Problem(levels, 3, constraints=[apart], x0=np.ones(3)), method)
    assert result.status == "infeasible"
    assert result.violation == pytest.approx(max(result.x @ result.x - 1, 3 - result.x[0]))


def test_other_methods_say_why_they_do_not_apply():
    problem, _ = convex_case("l1")
    dc.check_derivatives(problem)
    reasons = {"augmented-lagrangian": "outer function that is not smooth", "scvrg": "take constr"}
    for method, reason in reasons.items():
        with pytest.raises(dc.InputError, match=f"{reason}.*apply: auto, newton, prox-linear$"):
            dc.solve(problem, method)
    with pytest.raises(dc.InputError, match="must be a level of x"):
        dc.Problem(problem.levels[:2], SIZE, constraints=[dc.outers.l1_norm()])


@pytest.mark.parametrize("method", METHODS)
def test_a_checkpoint_resumes_and_workers_agree(method, tmp_path, two_workers):
    def interrupt(record):
        if record.epoch == 2:
            raise KeyboardInterrupt

    problem, path = convex_case("l1", "lasso")[0], tmp_path / "checkpoint"
    whole = dc.solve(problem, method)
    with pytest.raises(KeyboardInterrupt):
        dc.solve(problem, method, callback=interrupt, checkpoint=path)
    resumed = dc.solve(problem, method, checkpoint=path)
    assert_array_equal(resumed.x, whole.x)
    assert_array_equal(resumed.multipliers, whole.multipliers)
    with pytest.raises(dc.InputError, match="model parameters or callables"):
        dc.solve(convex_case("max", "lasso")[0], method, checkpoint=path)
    on_ray = dc.solve(problem, method, cluster=two_workers)
    assert on_ray.objective == pytest.approx(whole.objective, rel=1e-9)
    assert_allclose(on_ray.multipliers, whole.multipliers, rtol=1e-3, atol=1e-6)
