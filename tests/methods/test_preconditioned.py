"""`precondition=True`."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import distcomp as dc
from distcomp.io import read_labelled
from distcomp.methods import SCVRG, VRSCPG, GoCK, NoCK, SoCK
from distcomp.runtime.engines.distributed import RayEngine
from distcomp.solver.curvature import measuring as curvature
from tests.core.peers import labelled, portfolio_optimum, returns
from tests.core.test_wide import correlated, logistic_optimum
from tests.methods.kinds import every_kind
from tests.methods.test_cross import REGULARIZED, SMOOTH
from tests.storage.interrupting import interrupt

KINDS = [SCVRG, VRSCPG, SoCK, GoCK, NoCK]
METHOD = SCVRG(precondition=True)


@pytest.fixture
def newton_steps(monkeypatch):
    """The epochs that a Newton step had to replace."""
    from distcomp.methods.variance_reduced import preconditioned

    taken, step = [], preconditioned.step_with_continuation
    monkeypatch.setattr(
        preconditioned, "step_with_continuation", lambda *a: taken.append(1) or step(*a)
    )
    return taken


@pytest.fixture(scope="module")
def kinds():
    return every_kind()


@pytest.mark.parametrize("kind", SMOOTH + REGULARIZED)
@pytest.mark.parametrize("method", [SCVRG, SoCK])
def test_every_smooth_kind_of_problem(method, kind, kinds):
    problem, optimum = kinds[kind]
    result = dc.solve(problem, method(precondition=True))
    assert result.converged and result.objective == pytest.approx(optimum, abs=1e-6)


@pytest.mark.parametrize("file", ["spambase.data", "a9a.t"])
@pytest.mark.parametrize("method", KINDS)
def test_raw_real_rows(method, file, real_data, newton_steps):
    rows = read_labelled(real_data / "labelled" / file, None if file == "a9a.t" else -1)
    y = np.where(rows.y > 0, 1, -1)
    result = dc.solve(
        dc.models.risk_averse(rows.X, y, risk_aversion=0, l2=1e-4), method(precondition=True)
    )
    assert (result.status, result.method) == ("converged", method.name)
    assert result.objective == pytest.approx(logistic_optimum(rows.X, y, 1e-4), rel=1e-8)
    assert 2 * len(newton_steps) < len(result.history)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("limits", [{}, {"bounds": (-0.02, 0.05), "l1": 0.01}, {"budget": None}])
@pytest.mark.parametrize("risk", ["variance", "semideviation", "entropic"])
@pytest.mark.slow
def test_bounds_a_budget_and_l1(risk, limits, wide, monkeypatch, newton_steps):
    monkeypatch.setattr(curvature, "is_wide", lambda _: wide)
    table, limits = returns(1200, 70), limits | {"l2": 0.01}
    result = dc.solve(dc.models.portfolio(table, risk, **limits), METHOD)
    assert result.converged
    assert result.objective == pytest.approx(
        portfolio_optimum(table, risk, **limits), rel=1e-7, abs=1e-9
    )


@pytest.mark.parametrize("wide", [False, True])
def test_the_columns_units_do_not_matter(wide, monkeypatch, newton_steps):
    monkeypatch.setattr(curvature, "is_wide", lambda _: wide)
    X, y = correlated(5000, 80)
    plain, scaled = (
        dc.solve(dc.models.risk_averse(X * units, y, risk_aversion=0.5), METHOD)
        for units in (1, 2.0 ** np.arange(-40, 40))
    )
    assert plain.converged and not newton_steps and scaled.passes == plain.passes
    assert_allclose(scaled.x[:-1] * 2.0 ** np.arange(-40, 40), plain.x[:-1], atol=1e-7)


def test_workers_send_no_more_rows_than_the_cap_and_sorted_shards_do_no_harm(
    two_workers, monkeypatch
):
    gathered, gather = [], RayEngine.gather
    monkeypatch.setattr(RayEngine, "gather", lambda *a: gathered.append(len(a[2])) or gather(*a))
    with dc.Cluster(2, driver_memory=4000 * 11 * 8) as cluster:
        for rows in (20_000, 100_000):
            X, labels, _ = labelled(rows, 10)
            order = np.lexsort((X[:, 0], labels))
            X, y = X[order], 2 * labels[order] - 1
            gathered.clear()
            result = dc.solve(
                dc.models.risk_averse(X, y, risk_aversion=0, l2=1e-4), METHOD, cluster=cluster
            )
            assert result.converged and result.passes < 20
            assert result.objective == pytest.approx(logistic_optimum(X, y, 1e-4), rel=1e-9)
            # The pool, and the few rows that show which columns to centre.
            assert sum(gathered) == 4000 + 64


def test_rows_that_fit_give_the_same_steps_on_workers_and_after_a_stop(two_workers, tmp_path):
    X, y = correlated(2000, 10)
    problem = dc.models.risk_averse(X + 50, y, l1=1e-3, sample_weight=np.arange(2000) % 4)
    expected = dc.solve(problem, METHOD)
    interrupt(problem, tmp_path / "saved", 2, method=METHOD)
    resumed = dc.solve(problem, METHOD, checkpoint=tmp_path / "saved")
    assert (resumed.x == expected.x).all() and resumed.passes == expected.passes
    there = dc.solve(problem, METHOD, cluster=two_workers)
    assert there.passes == expected.passes
    assert_allclose(there.x, expected.x, rtol=1e-7)


@pytest.mark.filterwarnings("ignore::distcomp.ConvergenceWarning")
@pytest.mark.parametrize("budget", [1, 2.5, 4, 7])
def test_the_budget_holds(budget):
    result = dc.solve(dc.models.risk_averse(*correlated(2000, 10)), METHOD, max_passes=budget)
    assert result.status == "max_passes" and result.passes <= max(budget, 1.1)


def test_parameters_that_it_would_ignore_are_refused():
    for build in (partial(SCVRG, step=0.1), partial(GoCK, tau1=0.1), partial(NoCK, epochs=2)):
        with pytest.raises(dc.InputError, match="tunes itself from the data, so it takes no"):
            build(precondition=True)
    with pytest.raises(dc.InputError, match="True or False"):
        SCVRG(precondition="yes")
    result = dc.compare(
        dc.models.portfolio(returns(500, 5)), [VRSCPG(precondition=True, outer_batch=50)]
    )
    assert result.traces["vrsc-pg"].status == "converged"


def test_batches_far_more_curved_than_the_metric_do_not_freeze_the_solve():
    # Fewer rows than columns are separable, so the least squared hinge loss is 0.
    X, y = correlated(40, 60)
    result = dc.solve(dc.models.risk_averse(X, y, "squared-hinge", risk_aversion=0.05), METHOD)
    assert result.converged and result.objective < 1e-15
