"""Cone programs and their polish, against closed forms and other solvers."""

import clarabel
import numpy as np
import pytest
from scipy.optimize import linprog

from distcomp import regularizers
from distcomp.solver.conic.polish import polished
from distcomp.solver.conic.program import ConeProgram


def nearest(target):
    program = ConeProgram()
    y = program.variables(len(target))
    program.add_quadratic(y, 1.0)
    program.add_linear(y, -target)
    return program, y


def capped_simplex(program, y, cap, copies=1):
    for _ in range(copies):
        program.zero(-1.0, (y, np.ones((1, len(y)))))
        program.non_negative(np.zeros(len(y)), (y, 1.0))
        program.non_negative(np.full(len(y), cap), (y, -1.0))


def norm_at_most(program, y, offset, *head):
    return program.second_order(
        np.append(offset, np.zeros(len(y))), (y, np.eye(len(y) + 1, len(y), -1)), *head
    )


@pytest.mark.parametrize("copies", [1, 3])
@pytest.mark.parametrize("size", [12, 400])
def test_a_projection_is_exactly_on_its_bounds_even_if_rows_repeat(size, copies):
    target = np.random.default_rng(0).normal(size=size)
    program, y = nearest(target)
    capped_simplex(program, y, 0.3, copies)
    found = program.solve()
    expected = (regularizers.box(0.0, 0.3) + regularizers.budget()).sized(size).project(target)
    np.testing.assert_allclose(found.y, expected, atol=1e-15, rtol=0)
    for bound in (0.0, 0.3):
        assert (expected == bound).any()
        np.testing.assert_array_equal(found.y == bound, expected == bound)
    assert found.polished and found.error <= 1e-13


def test_a_bound_with_no_multiplier_is_met_exactly():
    target = np.array([0.0, 1.0, -1.0, 0.0, 1e-9, -1e-9])
    program, y = nearest(target)
    rows = program.non_negative(np.zeros(6), (y, 1.0))
    assert np.abs(program.solve(polish=False).y[0]) > 1e-8
    found = program.solve()
    np.testing.assert_allclose(found.y, np.maximum(target, 0), atol=1e-16, rtol=0)
    np.testing.assert_array_equal(found.y == 0, target <= 0)
    np.testing.assert_allclose(found.duals[rows], np.maximum(-target, 0), atol=1e-16)


@pytest.mark.parametrize("seed", range(10))
def test_a_degenerate_linear_program_has_the_value_that_highs_finds(seed):
    rng = np.random.default_rng(seed)
    gains, groups = rng.integers(0, 4, 60) / 3, (rng.uniform(size=(15, 60)) < 0.2) * 1.0
    program = ConeProgram()
    y = program.variables(60)
    program.add_linear(y, -gains)
    capped_simplex(program, y, 0.05)
    program.non_negative(np.full(15, 0.2), (y, -groups))
    found = program.solve()
    expected = linprog(-gains, groups, np.full(15, 0.2), np.ones((1, 60)), [1], (0, 0.05))
    assert found.polished and found.value == pytest.approx(expected.fun, abs=1e-13)
    assert found.y.min() >= 0 and found.y.max() <= 0.05 and found.duals[1:].min() >= -1e-14


def test_an_entry_that_is_not_worth_moving_stays_exactly_where_it_was():
    target, previous = np.random.default_rng(0).normal(size=(2, 50))
    program, y = nearest(target)
    bought, sold = program.variables(50), program.variables(50)
    program.zero(-previous, (y, 1.0), (bought, -1.0), (sold, 1.0))
    for trades in (bought, sold):
        program.add_linear(trades, 0.7)
        program.non_negative(np.zeros(50), (trades, 1.0))
    found, move = program.solve().y[y], regularizers.l1(0.7).prox(target - previous, 1.0)
    np.testing.assert_allclose(found, previous + move, atol=1e-15)
    np.testing.assert_array_equal(found == previous, move == 0)


@pytest.mark.parametrize("radius", [1e-6, 0.5, 1 - 1e-9, 1.0, 1 + 1e-9, 2.0])
def test_a_ball_binds_or_not(radius):
    target = np.array([0.6, 0.0, -0.8])
    program, y = nearest(target)
    rows = norm_at_most(program, y, radius)
    found = program.solve()
    np.testing.assert_allclose(found.y, min(radius, 1) * target, atol=1e-15, rtol=0)
    np.testing.assert_allclose(
        found.duals[rows], max(1 - radius, 0) * np.append(1, -target), atol=1e-14, rtol=0
    )


@pytest.mark.parametrize("weight", [0.5, 1 - 1e-9, 1 + 1e-9, 2.0])
def test_a_norm_shrinks_a_point_or_holds_it_at_the_apex(weight):
    target = np.array([0.6, 0.0, -0.8])
    program, y = nearest(target)
    length = program.variables(1)
    program.add_linear(length, weight)
    norm_at_most(program, y, 0.0, (length, 1.0))
    found = program.solve().y[y]
    np.testing.assert_allclose(found, max(1 - weight, 0) * target, atol=1e-15, rtol=0)
    assert found.any() == (weight < 1)


def test_a_linear_objective_over_an_ellipsoid_has_its_closed_form():
    rng = np.random.default_rng(0)
    root, gains = rng.normal(size=(300, 150)), rng.normal(size=150)
    program = ConeProgram()
    y = program.variables(150)
    program.add_linear(y, -gains)
    program.second_order(np.eye(301)[0], (y, np.vstack([np.zeros(150), root])))
    direction = np.linalg.solve(root.T @ root, gains)
    np.testing.assert_allclose(
        program.solve().y, direction / np.sqrt(gains @ direction), atol=1e-15, rtol=0
    )


def test_a_singular_hessian_is_survived():
    program = ConeProgram()
    y = program.variables(4)
    program.add_quadratic(y, np.ones((4, 4)))
    program.add_linear(y, [-1.0, -1.0, -1.0, 0.0])
    program.non_negative(np.zeros(4), (y, 1.0))
    found = program.solve()
    assert found.y[3] == 0 and found.y.min() >= 0
    assert found.y.sum() == pytest.approx(1, abs=1e-15)


def test_a_wrong_guess_of_the_active_set_is_mended():
    target = np.array([1.0, -2.0, 3.0, -4.0])
    program, y = nearest(target)
    program.non_negative(np.zeros(4), (y, 1.0))
    found, duals = polished(program._standard_form(), 1.0 * (target < 0), 1.0 * (target > 0))
    np.testing.assert_allclose([found, duals], np.maximum([target, -target], 0), rtol=1e-15)


def test_a_program_with_no_constraints_is_solved():
    np.testing.assert_allclose(nearest(np.arange(3.0))[0].solve().y, np.arange(3.0), rtol=1e-15)


@pytest.mark.parametrize(
    ("iterations", "polish", "status"),
    [(1, False, "failed"), (1, True, "solved"), (6, False, "solved")],
)
def test_a_solve_that_is_cut_short_is_judged_by_its_point(monkeypatch, iterations, polish, status):
    settings = clarabel.DefaultSettings()
    settings.max_iter = iterations
    monkeypatch.setattr(clarabel, "DefaultSettings", lambda: settings)
    program, y = nearest(np.array([3.0, 4.0]))
    capped_simplex(program, y, 0.75)
    found = program.solve(polish)
    assert found.status == status
    assert abs(found.value + 3.4375) <= found.error + 1e-15


def test_infeasible_and_unbounded_programs_are_told_apart():
    program = ConeProgram()
    y = program.variables(3)
    program.add_linear(y, -1.0)
    program.non_negative(np.zeros(3), (y, 1.0))
    assert program.solve().status == "unbounded"
    capped_simplex(program, y, 0.3)
    assert program.solve().status == "infeasible"
