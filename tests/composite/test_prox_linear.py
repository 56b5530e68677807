"""Prox-linear as users run it: estimators, step solvers, constraints and refusals."""

import cvxpy as cp
import numpy as np
import pytest

import distcomp as dc
from distcomp.methods import ProxLinear
from tests.composite.convex import least

RNG = np.random.default_rng(0)
MAPS = RNG.normal(size=(3, 3)) + 2 * np.eye(3) + 0.3 * RNG.normal(size=(400, 3, 3))
TARGETS = RNG.normal(0.5, 0.5, size=(300, 3))
ROOT = np.array([0.2, -0.1, 0.3])
quietly = pytest.mark.filterwarnings("ignore::distcomp.ConvergenceWarning")


def equations(scale=1.0):
    """Nonlinear equations whose root is `ROOT`."""
    goal = np.tanh(MAPS @ ROOT).mean(axis=0)
    return dc.level(
        lambda x, a: scale * (np.tanh(a @ x).mean(axis=0) - goal),
        lambda x, a: scale * (a / np.cosh(a @ x)[:, :, None] ** 2).mean(axis=0),
        MAPS,
    )


def affine():
    return dc.level(lambda x, a: (a @ x).mean(axis=0), lambda x, a: a.mean(axis=0), MAPS)


def misfit(scale=1.0):
    return dc.level(
        lambda x, t: scale * ((x - t) ** 2).sum(axis=1).mean(),
        lambda x, t: scale * 2 * (x - t).mean(axis=0),
        TARGETS,
    )


def energy(bound):
    return dc.level(
        lambda x, a: ((a @ x) ** 2).sum(axis=1).mean() - bound,
        lambda x, a: 2 * np.einsum("ij,ijk->k", a @ x, a) / len(a),
        MAPS,
    )


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("outer", [dc.outers.squared(), dc.outers.l1_norm(), dc.outers.max_norm()])
def test_equations_are_solved_by_name_at_any_scale(outer, scale):
    result = dc.solve(dc.Problem([equations(scale), outer], 3), "prox-linear")
    np.testing.assert_allclose(result.x, ROOT, atol=1e-8)


@quietly
@pytest.mark.parametrize("random_epochs", [False, True])
@pytest.mark.parametrize(("estimator", "within"), [(0, 0.02), (1, 0.02), (2, 0.02), (3, 1e-8)])
def test_each_estimator_runs_on_its_defaults(estimator, within, random_epochs):
    problem = dc.Problem([equations(), dc.outers.l2_norm()], 3)
    method = ProxLinear(estimator=estimator, random_epochs=random_epochs)
    result = dc.solve(problem, method, max_passes=60)
    np.testing.assert_allclose(result.x, ROOT, atol=within)
    assert result.passes <= 60


@quietly
def test_a_sampled_nonsmooth_outer_function_is_solved_by_subgradients():
    outer = dc.level(
        lambda u, t: np.abs(u - t).sum(axis=1).mean(), lambda u, t: np.sign(u - t).mean(0), TARGETS
    )
    result = dc.solve(dc.Problem([affine(), outer], 3), "prox-linear", max_passes=100)
    optimum = np.abs(np.median(TARGETS, axis=0) - TARGETS).sum(axis=1).mean()
    assert 0 <= result.objective - optimum <= 1e-3 * (result.history[0].objective - optimum)


def test_a_single_level_is_solved():
    result = dc.solve(dc.Problem([misfit()], 3, dc.regularizers.l1(0.4)), "prox-linear")
    np.testing.assert_allclose(result.x, TARGETS.mean(axis=0) - 0.2, atol=1e-4)


@pytest.mark.parametrize(("scale", "penalty"), [(1.0, None), (1e6, None), (1.0, 1e-4), (1.0, 1e4)])
def test_constraints_are_met_from_any_first_penalty(scale, penalty):
    y = cp.Variable(3)
    limit = cp.sum_squares(MAPS.reshape(-1, 3) @ y) / len(MAPS) <= 0.5
    least(cp.sum_squares(y - TARGETS.mean(axis=0)), [limit])
    problem = dc.Problem([misfit(scale)], 3, constraints=[energy(0.5)])
    result = dc.solve(problem, ProxLinear(penalty=penalty))
    np.testing.assert_allclose(result.x, y.value, atol=1e-4)
    np.testing.assert_allclose(result.multipliers, scale * limit.dual_value, rtol=1e-3)
    assert result.violation <= 1e-8


@pytest.mark.parametrize(("bound", "regularizer"), [(-0.1, None), (0.5, dc.regularizers.box(1.0))])
def test_constraints_that_cannot_hold_end_as_infeasible(bound, regularizer):
    problem = dc.Problem([misfit()], 3, regularizer, constraints=[energy(bound)])
    with pytest.warns(dc.ConvergenceWarning, match="infeasible: No feasible point was found"):
        result = dc.solve(problem, "prox-linear")
    assert result.violation >= 0.1


def test_a_step_that_misses_its_accuracy_is_reported():
    problem = dc.Problem([equations(), dc.outers.l1_norm()], 3)
    method = ProxLinear(solver="subgradient", accuracy=1e-12, solver_steps=20)
    with pytest.warns(dc.ConvergenceWarning, match="stalled: .* solved only to within"):
        result = dc.solve(problem, method)
    assert np.isfinite(result.x).all()


def test_a_maximum_with_no_floor_ends_as_unbounded():
    with pytest.warns(dc.ConvergenceWarning, match="unbounded: The objective falls without limit"):
        dc.solve(dc.Problem([affine(), dc.outers.maximum()], 3), "prox-linear")


def test_a_wrong_jacobian_stalls_with_a_hint():
    wrong = dc.level(lambda x, a: (a @ x).mean(0) - 1, lambda x, a: -a.mean(0), MAPS)
    with pytest.warns(dc.ConvergenceWarning, match="stalled: .*check_derivatives"):
        dc.solve(dc.Problem([wrong, dc.outers.squared()], 3), "prox-linear")


@pytest.mark.parametrize(
    ("solver", "outer", "reason"),
    [
        ("linear", dc.outers.huber(), "needs the squared outer function"),
        ("accelerated", dc.outers.l1_norm(), "needs a smooth outer function with no rows"),
        ("accelerated", misfit(), "needs a smooth outer function with no rows"),
        ("qp", misfit(), "needs constraints or an outer function from distcomp.outers"),
    ],
)
def test_a_solver_says_why_it_does_not_apply(solver, outer, reason):
    with pytest.raises(dc.InputError, match=f"prox-linear with solver '{solver}' {reason}"):
        dc.solve(dc.Problem([affine(), outer], 3), ProxLinear(solver=solver))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": 5}, "estimator must be 0, 1, 2, 3 or 4"),
        ({"proximal_weight": 0}, "proximal_weight must be more than zero"),
        ({"value_batch": 1.5}, "value_batch must be a whole number"),
        ({"solver": "lineer"}, "did you mean 'linear'"),
        ({"snapshot_value_batch": 9}, "only estimators 1 and 2"),
        ({"random_epochs": "no"}, "random_epochs must be True or False"),
    ],
)
def test_bad_parameters_are_refused(options, message):
    with pytest.raises(dc.InputError, match=message):
        ProxLinear(**options)
