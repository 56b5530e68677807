"""Every method on every kind of problem, and on Ray workers."""

import numpy as np
import pytest

import distcomp as dc
from distcomp.methods.choice import method_named, method_names
from tests.methods.kinds import every_kind

pytestmark = pytest.mark.filterwarnings("ignore::distcomp.ConvergenceWarning")

SMOOTH = ["two levels", "three levels", "simulator", "squared", "huber"]
REGULARIZED = [
    "l1",
    "l2",
    "elastic net",
    "box",
    "budget",
    "simplex",
    "ball",
    "group lasso",
    "own prox",
]
NONSMOOTH = ["l1 norm", "l2 norm", "max norm", "maximum", "exact penalty"]
KINDS = [*SMOOTH, *REGULARIZED, *NONSMOOTH, "constraints"]
# Their noise never dies out, so they get only so close.
NOISY = {"scgd", "asc-pg", "scsc", "nasa", "sor", "ror", "adaptive"}
GENERAL = {"auto", "newton", "prox-linear"}


def accepts(name, kind):
    if name == "augmented-lagrangian":
        return kind == "constraints"
    if name == "adaptive":
        return kind in [*SMOOTH, "l1", "l2", "elastic net", "box"]
    return name in GENERAL or (kind in SMOOTH + REGULARIZED and name != "band")


def is_noisy(name, problem):
    # Line 10 of RoS-VR's algorithm samples the last level's gradient without variance reduction.
    return name in NOISY or (name == "ros-vr" and problem.levels[-1].source is not None)


@pytest.fixture(scope="module")
def kinds():
    return every_kind()


def test_no_kind_is_left_out(kinds):
    assert set(KINDS) == set(kinds)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", method_names())
def test_a_method_reaches_the_optimum_or_says_why_it_does_not_apply(name, kind, kinds):
    problem, optimum = kinds[kind]
    if not accepts(name, kind):
        with pytest.raises(dc.InputError, match=f"^{name} .*; these apply: auto, newton"):
            dc.solve(problem, name)
        return
    assert assert_reaches(problem, optimum, name).exact == (kind != "simulator")


@pytest.mark.parametrize("kind", SMOOTH[:3] + REGULARIZED)
def test_ros_vr_is_noisy_only_through_the_last_levels_rows(kind, kinds):
    problem, optimum = kinds[kind]
    *inner, last = problem.levels
    x, rows = np.zeros(0), last.source.batch()
    whole = dc.level(lambda u: last.value(x, u, rows), lambda u: last.jacobian(x, u, rows))
    exact_last = dc.Problem([*inner, whole], problem.dimension, problem.regularizer)
    assert is_noisy("ros-vr", problem) and not is_noisy("ros-vr", exact_last)
    assert_reaches(exact_last, optimum, "ros-vr")


def assert_reaches(problem, optimum, name):
    noisy = is_noisy(name, problem)
    start = dc.solve(problem, "auto", x0=problem.x0, max_passes=1).history[0].objective
    share, tol, passes = (1e-2, 3e-3, 100) if noisy else (1e-5, 1e-6, None)
    result = dc.solve(problem, name, tol=tol, max_passes=passes)
    assert -1e-6 <= result.objective - optimum <= share * abs(start - optimum)
    assert result.violation <= 1e-6
    np.testing.assert_allclose(problem.regularizer.project(result.x), result.x, atol=1e-12)
    assert noisy or result.converged
    return result


@pytest.mark.parametrize("name", [each for each in method_names() if each != "band"])
def test_two_workers_give_the_answer_of_one_process(name, kinds, two_workers):
    kind = next(each for each in ("l1", "constraints") if accepts(name, each))
    problem, optimum = kinds[kind]
    assert method_named(name).refusal(problem) is None
    here = dc.solve(problem, name, max_passes=16)
    there = dc.solve(problem, name, max_passes=16, cluster=two_workers)
    first, last = (
        abs(each.objective - optimum) + each.violation
        for each in (here.history[0], here.history[-1])
    )
    assert last < first / 2
    paths = [[each.objective for each in result.history] for result in (here, there)]
    np.testing.assert_allclose(*paths, rtol=1e-8)
    np.testing.assert_allclose(there.x, here.x, rtol=0, atol=1e-8)
    assert (there.passes, there.oracle_calls) == (here.passes, here.oracle_calls)
