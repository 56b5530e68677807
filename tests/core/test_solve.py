"""The driver's statuses and counts, and the default method on problems that users write."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import distcomp as dc
from tests.core.peers import minimum, portfolio_optimum, returns, risk_of

TABLE = returns(4000, 8)


def plain(value, gradient, dimension, *arguments, **options):
    return dc.Problem([dc.level(value, gradient)], dimension, *arguments, **options)


def test_one_pass_is_not_enough_and_says_so():
    with pytest.warns(dc.ConvergenceWarning, match="Raise max_passes") as caught:
        result = dc.solve(dc.models.portfolio(TABLE), max_passes=1)
    assert caught[0].filename == __file__
    assert (result.status, result.passes) == ("max_passes", 1)
    assert result.objective == pytest.approx(risk_of(-TABLE @ result.x, "variance", 1))
    assert 1e-9 < result.stationarity <= 1


@pytest.mark.filterwarnings("ignore::distcomp.ConvergenceWarning")
@pytest.mark.parametrize("limit", [2, 3, 4.5, 7])
def test_the_budget_holds_and_the_best_point_is_returned(limit):
    records = []
    result = dc.solve(
        dc.models.portfolio(TABLE, "entropic"), max_passes=limit, callback=records.append
    )
    assert result.passes <= limit
    assert records == result.history
    assert result.objective == pytest.approx(min(record.objective for record in records), rel=1e-14)


def test_passes_count_every_row_that_is_read(monkeypatch):
    read = []
    source = type(dc.models.portfolio(TABLE).sources[0])
    for name, count in (("read", lambda a, b: b - a), ("take", len)):
        original = getattr(source, name)

        def counted(self, *args, original=original, count=count):
            read.append(count(*args))
            return original(self, *args)

        monkeypatch.setattr(source, name, counted)
    result = dc.solve(dc.models.portfolio(TABLE, "semideviation"))
    assert result.passes == sum(read) / len(TABLE)


def test_stationarity_estimates_the_relative_gap():
    optimum = portfolio_optimum(TABLE, "variance")
    result = dc.solve(dc.models.portfolio(TABLE), tol=0.9)
    gap = (result.objective - optimum) / abs(result.objective)
    assert len(result.history) == 1
    assert result.stationarity == pytest.approx(gap, rel=0.2)


def test_a_wrong_gradient_stalls():
    problem = plain(lambda x: x @ x, lambda x: 2 * x + 1, 3, x0=np.zeros(3))
    with pytest.warns(dc.ConvergenceWarning, match="check_derivatives"):
        assert dc.solve(problem).status == "stalled"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "scvgr"}, "did you mean 'scvrg'"),
        ({"max_pases": 3}, "did you mean 'max_passes'"),
        ({"method": "augmented-lagrangian"}, "these apply: auto"),
        ({"x0": [1, 2]}, r"expected \(8,\)"),
        ({"tol": -1}, "tol"),
        ({"max_passes": 0}, "max_passes"),
        ({"workers": -1}, "workers"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(dc.InputError, match=message):
        dc.solve(dc.models.portfolio(TABLE), **options)


@pytest.mark.parametrize("size", [2, 30, 500])
def test_rosenbrock(size):
    from scipy.optimize import rosen, rosen_der

    result = dc.solve(plain(rosen, rosen_der, size, x0=np.full(size, 1.3)))
    assert result.converged
    np.testing.assert_allclose(result.x, 1, atol=1e-7)


def test_a_minimum_of_zero_at_zero():
    result = dc.solve(plain(lambda x: x @ x, lambda x: 2 * x, 3, x0=[1, 2, 3]))
    assert result.converged
    assert abs(result.x).max() < 1e-14


@pytest.mark.parametrize(
    ("value", "gradient"), [(np.sum, np.ones_like), (lambda x: -x @ x, lambda x: -2 * x)]
)
def test_linear_and_concave_objectives_are_unbounded(value, gradient):
    with pytest.warns(dc.ConvergenceWarning):
        assert dc.solve(plain(value, gradient, 3, x0=[1, 2, 3])).status == "unbounded"


def test_a_step_outside_the_domain_is_taken_back():
    problem = plain(lambda x: np.sum(x - np.log(x)), lambda x: 1 - 1 / x, 2, x0=[50.0, 1e-3])
    np.testing.assert_allclose(dc.solve(problem).x, 1, atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "augmented-lagrangian"])
def test_users_constraints_over_rows_with_a_simplex(method):
    mean = dc.level(lambda x, r: -r.mean(axis=0) @ x, lambda x, r: -r.mean(axis=0), TABLE)
    square = dc.level(
        lambda x, r: np.mean((r @ x) ** 2) - 1.6, lambda x, r: 2 * (r @ x) @ r / len(r), TABLE
    )
    result = dc.solve(
        dc.Problem([mean], 8, dc.regularizers.simplex(), constraints=[square]), method
    )
    x = cp.Variable(8, nonneg=True)
    limit = cp.quad_form(x, TABLE.T @ TABLE / len(TABLE)) <= 1.6
    optimum = minimum(-TABLE.mean(axis=0) @ x, [limit, cp.sum(x) == 1])
    assert result.converged
    assert result.objective == pytest.approx(optimum, rel=1e-7)
    assert result.multipliers[0] == pytest.approx(limit.dual_value, rel=1e-3)


def test_a_non_finite_oracle_is_named():
    problem = dc.Problem([dc.level(lambda x: np.nan, np.ones_like, name="cost")], 2)
    with pytest.raises(dc.OracleError, match="value of level 'cost' is not finite"):
        dc.solve(problem)


def test_a_slack_constraint_still_limits_a_long_step():
    # The objective is nearly straight at the start, where the constraint has no slope.
    cost = dc.level(lambda x: np.hypot(1, x - 30).sum(), lambda x: (x - 30) / np.hypot(1, x - 30))
    inside = dc.level(lambda x: x @ x - 2, lambda x: 2 * x)
    result = dc.solve(dc.Problem([cost], 2, constraints=[inside]))
    np.testing.assert_allclose(result.x, 1, atol=1e-8)


def test_an_objective_of_several_numbers_is_refused_beside_constraints_too():
    vector = dc.level(lambda x: x - 1, lambda x: np.eye(3), name="vector")
    limit = dc.level(lambda x: x @ x - 1, lambda x: 2 * x)
    with pytest.raises(dc.OracleError, match="'vector', must return one number, not 3"):
        dc.solve(dc.Problem([vector], 3, constraints=[limit]))


def test_repeated_names_keep_their_weights():
    frame = pd.DataFrame(TABLE[:, :4], columns=["a", "a", "a.1", "a"])
    result = dc.solve(dc.models.portfolio(frame))
    assert result.weights == dict(zip(["a", "a.2", "a.1", "a.3"], result.x, strict=True))


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_of_a_problem_keeps_its_rows(copied):
    for problem in (
        dc.models.portfolio(TABLE),
        dc.models.policy_evaluation(TABLE[:-1], TABLE[1:], TABLE[1:, 0], 0.9),
        dc.models.neyman_pearson(TABLE[:, 1:], TABLE[:, 0] > 0, 0.6),
    ):
        original, twin = dc.solve(problem), dc.solve(copied(problem))
        np.testing.assert_allclose(twin.x, original.x, atol=1e-12)
        assert twin.passes == original.passes
