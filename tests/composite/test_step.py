"""The prox-linear step, against CVXPY, linear programming and closed forms."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

import distcomp as dc
from distcomp import outers, regularizers
from distcomp.core.batch import NO_ROWS
from distcomp.solver.steps.composite.iterative import accelerated_step, subgradient_step
from distcomp.solver.steps.composite.linear import linear_step
from distcomp.solver.steps.composite.step import composite_step
from tests.composite.convex import OUTERS, REGULARIZERS, least

FREE = regularizers.l2(0.0)


def instance(outputs, variables, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=outputs), rng.normal(size=(outputs, variables)), rng


@pytest.mark.parametrize("name", OUTERS)
def test_an_outer_function_has_its_value_and_a_subgradient(name):
    (outer, expression), (u, others, _) = OUTERS[name], instance(5, 20)
    x = np.zeros(2)
    for point in (u, np.zeros(5)):
        value, slope = outer.value(x, point, NO_ROWS)[0], outer.jacobian(x, point, NO_ROWS)[0, 2:]
        assert value == pytest.approx(expression(cp.Constant(point)).value, abs=1e-14)
        for other in others.T:
            assert outer.value(x, other, NO_ROWS)[0] >= value + slope @ (other - point) - 1e-14


@pytest.mark.parametrize("kind", REGULARIZERS)
@pytest.mark.parametrize("name", OUTERS)
def test_the_step_is_the_minimum_that_cvxpy_finds(name, kind):
    (outer, expression), (regularizer, penalty) = OUTERS[name], REGULARIZERS[kind]
    value, jacobian, rng = instance(7, 6)
    root = 0.3 * rng.normal(size=(9, 6))
    x = regularizer.sized(6).project(0.3 * rng.normal(size=6))
    step = composite_step(outer, value, jacobian, root.T @ root, regularizer, x)

    y = cp.Variable(6)
    cost, constraints = penalty(y)
    model = expression(value + jacobian @ (y - x)) + cp.sum_squares(root @ (y - x)) / 2 + cost
    optimum = least(model, constraints)
    y.value = step.x
    assert model.value == pytest.approx(optimum, abs=1e-6)
    assert all(each.violation().max() <= 1e-15 for each in constraints)
    reached, y.value = model.value, x
    assert step.decrease == pytest.approx(model.value - reached, abs=1e-12)
    assert step.error <= 1e-12
    # The multipliers make the step a fixed point of the prox.
    slope = step.multipliers @ jacobian + root.T @ root @ (step.x - x)
    np.testing.assert_allclose(regularizer.prox(step.x - slope, 1.0), step.x, atol=1e-8)


@pytest.mark.parametrize("name", ["squared", "huber", "l1", "l2", "max"])
def test_a_tiny_metric_gives_newtons_step_on_badly_scaled_equations(name):
    _, jacobian, rng = instance(30, 30)
    sizes = 10 ** rng.uniform(-5, 5, 30)
    solution = rng.normal(size=30) / sizes
    jacobian, metric = jacobian * sizes, np.diag(1e-16 * sizes**2)
    step = composite_step(OUTERS[name][0], -jacobian @ solution, jacobian, metric, FREE, 0 * sizes)
    np.testing.assert_allclose(step.x, solution, rtol=1e-9)


@pytest.mark.parametrize("name", ["l1", "max"])
def test_a_tiny_metric_gives_the_linear_program_of_a_rank_deficient_jacobian(name):
    value, jacobian, rng = instance(80, 20)
    jacobian = jacobian @ rng.normal(size=(20, 40))
    slack = np.eye(80) if name == "l1" else np.ones((80, 1))
    program = linprog(
        np.append(np.zeros(40), np.ones(slack.shape[1])),
        np.block([[jacobian, -slack], [-jacobian, -slack]]),
        np.append(-value, value),
        bounds=(None, None),
    )
    outer = OUTERS[name][0]
    step = composite_step(outer, value, jacobian, 1e-12, FREE, np.zeros(40))
    assert outer(value + jacobian @ step.x) == pytest.approx(program.fun, rel=1e-10)
    assert step.error <= 1e-12 * program.fun


def test_entries_on_a_kink_are_exactly_on_it():
    value, jacobian, _ = instance(3, 12)
    step = composite_step(
        outers.l1_norm(), value, jacobian, 1e-6, regularizers.l1(0.5), np.ones(12)
    )
    assert 1 <= np.count_nonzero(step.x) <= 3


def test_a_group_that_is_dropped_is_exactly_zero():
    value, jacobian, rng = instance(7, 6)
    jacobian[:, :3] *= 0.01
    groups = regularizers.group_lasso([[0, 1, 2], [3, 4, 5]], 0.5)
    step = composite_step(outers.l2_norm(), 5 * value, jacobian, 0.01, groups, rng.normal(size=6))
    assert not step.x[:3].any() and step.x[3:].all()


@pytest.mark.parametrize("metric", [1e-10, 1.0, 1e8])
@pytest.mark.parametrize("kind", ["lasso", "simplex", "ball", "groups"])
@pytest.mark.parametrize("name", ["huber", "l1", "l2", "max"])
def test_a_regulariser_known_by_its_prox_gives_the_step_of_its_cones(name, kind, metric):
    value, jacobian, rng = instance(7, 6)
    known = REGULARIZERS[kind][0].sized(6)
    x = known.project(0.3 * rng.normal(size=6))
    by_cones, by_prox = (
        composite_step(OUTERS[name][0], value, jacobian, metric, each, x)
        for each in (known, regularizers.custom(known.prox, known.value))
    )
    assert by_prox.decrease == pytest.approx(by_cones.decrease, abs=1e-12)
    np.testing.assert_allclose(by_prox.x, by_cones.x, atol=1e-8)


@pytest.mark.parametrize("level", [0.0, 1e-200, 1e-9])
@pytest.mark.parametrize("bound", [1e3, 1e12, np.inf])
def test_a_step_far_longer_than_its_values_suggest_is_found(bound, level):
    value, slope, box = np.array([level]), np.array([[1.0, -2.0]]), regularizers.box(-bound, bound)
    step = composite_step(outers.maximum(), value, slope, 1e-6, box, np.zeros(2))
    np.testing.assert_allclose(step.x, np.clip([-1e6, 2e6], -bound, bound), rtol=1e-14)


@pytest.mark.parametrize("shape", [(3, 8), (8, 3)])
def test_the_linear_system_is_the_normal_equations(shape):
    value, jacobian, rng = instance(*shape)
    ridge, x = rng.uniform(size=shape[1]), rng.normal(size=shape[1])
    matrix, slope = jacobian.T @ jacobian + np.diag(0.1 + ridge), value @ jacobian + ridge * x
    step, expected = linear_step(value, jacobian, 0.1, ridge, x), -np.linalg.solve(matrix, slope)
    np.testing.assert_allclose(step.x - x, expected, atol=1e-13)
    assert step.decrease == pytest.approx(-slope @ expected / 2)


@pytest.mark.parametrize(("name", "accuracy"), [("huber", 1e-10), ("l1", 5e-2)])
def test_an_inexact_step_is_within_the_bound_that_it_stops_on(name, accuracy):
    (value, jacobian, _), outer = instance(7, 6), OUTERS[name][0]
    regularizer, x = regularizers.l1(0.3).sized(6), np.zeros(6)

    def slope(y):
        return outer.multipliers(value + jacobian @ y) @ jacobian

    if outer.smooth:
        step = accelerated_step(slope, 0.5, regularizer, x, lambda _: accuracy, 1000)
    else:
        step = subgradient_step([slope] * 50_000, 0.5, regularizer, x, lambda _: accuracy)
    optimum = outer(value) - composite_step(outer, value, jacobian, 0.5, regularizer, x).decrease
    reached = outer(value + jacobian @ step.x) + step.x @ step.x / 4 + regularizer.value(step.x)
    assert reached - optimum <= step.error <= accuracy


def test_bad_outer_parameters_are_refused():
    with pytest.raises(dc.InputError, match="delta must be more than zero"):
        outers.huber(0)
    with pytest.raises(dc.InputError, match="weight must be a finite number"):
        outers.exact_penalty(np.inf)
