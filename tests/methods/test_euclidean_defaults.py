"""The Euclidean methods by name alone, and with parameters that are wrong."""

import json

import numpy as np
import pytest

import distcomp as dc
from distcomp.methods import AGD, ASCPG, CSAGA, SCGD, SCVRG, VRSCPG, GoCK, NoCK, SoCK
from distcomp.solver.estimators.constants import estimate_constants

pytestmark = pytest.mark.filterwarnings("ignore::distcomp.ConvergenceWarning")

# The share of the starting gap that each must reach, and within how many passes.
GOALS = dict.fromkeys(["scvrg", "sock", "gock", "nock", "vrsc-pg", "c-saga"], (1e-6, 200))
GOALS |= {"agd": (1e-6, 1000), "scgd": (1e-1, 50), "asc-pg": (1e-1, 50)}


def returns(rows, assets=6):
    return dc.data.factor_returns(rows, assets, seed=3).load().arrays[0]


@pytest.mark.parametrize("name", GOALS)
def test_by_name_alone_it_cuts_the_gap_of_a_long_only_portfolio(name):
    problem, (share, passes) = dc.models.portfolio(returns(20_000, 20)), GOALS[name]
    optimum = dc.solve(problem).objective
    result = dc.solve(problem, name, tol=share / 100, max_passes=passes)
    assert result.objective - optimum <= share * (result.history[0].objective - optimum)
    assert result.passes <= passes
    assert result.x.min() >= 0
    assert result.x.sum() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(("budget", "unit"), [(1.0, 1e4), (None, 1e-4)])
@pytest.mark.parametrize("name", GOALS)
def test_the_iterates_do_not_depend_on_the_unit_of_the_returns(name, budget, unit):
    def weights(unit):
        problem = dc.models.portfolio(unit * returns(500), risk_aversion=1 / unit, budget=budget)
        return dc.solve(problem, name, max_passes=20).x

    plain = weights(1.0)
    assert np.ptp(plain) > 1e-4
    np.testing.assert_allclose(weights(unit), plain, atol=1e-8)


@pytest.mark.parametrize("name", ["Asia_Pacific_ex_Japan_OP.txt", "100_OP.npz"])
def test_scvrg_solves_the_papers_sets(name, real_data):
    file = f"returns/paper/{name}"
    cases = json.loads((real_data / "reference.json").read_text())
    [optimum] = [c["objective"] for c in cases if c["file"] == file and c["l1"] == 5e-7]
    table = dc.read_returns(real_data / file, missing="drop-rows")
    result = dc.solve(
        dc.models.portfolio(table, l1=5e-7, budget=None, bounds=None), "scvrg", tol=3e-6
    )
    assert result.objective == pytest.approx(optimum, rel=1e-5)
    assert result.passes <= 150


@pytest.mark.parametrize("risk", ["deviation", "semideviation", "entropic"])
@pytest.mark.parametrize("name", ["scvrg", "gock"])
def test_the_other_risks_are_solved_too(name, risk):
    problem = dc.models.portfolio(returns(1000), risk, risk_aversion=0.3)
    result = dc.solve(problem, name, tol=1e-6)
    assert result.converged
    assert result.objective == pytest.approx(dc.solve(problem).objective, rel=1e-5)


@pytest.mark.parametrize("name", ["scvrg", "gock", "agd"])
def test_a_start_on_the_kink_of_the_deviation_is_left(name):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(300, 4))
    labels = features @ [1, 2, 0, -1] + rng.normal(size=300) > 0
    problem = dc.models.risk_averse(features, labels, risk="deviation", risk_aversion=0.5, l2=1e-2)
    result = dc.solve(problem, name, tol=1e-6)
    assert result.objective == pytest.approx(dc.solve(problem).objective, rel=1e-5)


@pytest.mark.parametrize("name", GOALS)
def test_a_linear_objective_has_no_curvature_to_estimate(name):
    table = 0.1 * returns(500) + np.arange(6)
    result = dc.solve(dc.models.portfolio(table, risk_aversion=0.0), name, tol=1e-6, max_passes=100)
    assert result.x[-1] > 0.99


TOO_LONG = [kind(step=1e3) for kind in (SCVRG, VRSCPG, CSAGA, AGD, SCGD, ASCPG)]
TOO_LONG += [kind(smoothness=1e-3, epoch_length=5) for kind in (SoCK, GoCK, NoCK)]


@pytest.mark.parametrize("method", TOO_LONG, ids=lambda method: method.name)
def test_a_given_step_far_too_long_ends_diverged_at_the_best_point(method):
    result = dc.solve(dc.models.portfolio(returns(500), budget=None, bounds=None), method)
    assert result.status == "diverged"
    assert np.isfinite(result.x).all()
    assert result.objective <= result.history[0].objective


def test_a_given_step_that_bounds_keep_from_overflowing_ends_diverged_too():
    result = dc.solve(dc.models.portfolio(returns(500)), VRSCPG(step=1e3))
    assert result.status == "diverged"
    assert "step=1000" in result.message


@pytest.mark.parametrize("name", GOALS)
def test_an_estimated_step_far_too_long_backs_off(name, monkeypatch):
    monkeypatch.setattr(
        "distcomp.methods.safeguarded.estimate_constants",
        lambda run, x: estimate_constants(run, x).times(1 / 50),
    )
    problem = dc.models.portfolio(returns(1000) + 0.5, budget=None, bounds=None)
    result = dc.solve(problem, name, tol=1e-3)
    assert result.objective == pytest.approx(dc.solve(problem).objective, rel=0.05)


def test_backing_off_ends_where_the_step_is_not_to_blame():
    # A sample variance divides by zero on a batch of one row.
    spread = dc.level(
        lambda x, r: (x - 1) * r.var() / (1 - 1 / len(r)),
        lambda x, r: np.eye(2) * r.var(),
        returns(500)[:, 0],
    )
    result = dc.solve(dc.Problem([spread, dc.outers.squared()], 2), SCVRG(value_batch=1))
    assert result.status == "diverged"
    assert "however short the step" in result.message


def test_scvrg_stops_after_the_epochs_it_was_given():
    result = dc.solve(dc.models.portfolio(returns(500)), SCVRG(epochs=2))
    assert (result.status, len(result.history)) == ("max_passes", 3)


@pytest.mark.parametrize("passes", [3, 7.5])
@pytest.mark.parametrize("name", GOALS)
def test_a_small_budget_is_kept(name, passes):
    assert dc.solve(dc.models.portfolio(returns(500)), name, max_passes=passes).passes <= passes


@pytest.mark.parametrize(
    ("kind", "parameters", "message"),
    [
        (SCVRG, {"step": 0}, "step must be more than zero"),
        (SCVRG, {"first_epoch": 0}, "first_epoch must be a whole number"),
        (VRSCPG, {"value_batch": [2, 0.5]}, "value_batch must be a whole number"),
        (SoCK, {"outer_batch": 5}, "use GoCK"),
        (GoCK, {"tau1": 0.7, "tau2": 0.7}, "at most 1"),
        (NoCK, {"first_convexity": np.nan}, "first_convexity must be a finite number"),
        (CSAGA, {"block": -1}, "block must be a whole number"),
        (AGD, {"step": "0.1"}, "step must be a finite number"),
        (SCGD, {"weight": 2}, "weight must be at most 1"),
    ],
)
def test_a_bad_parameter_is_named(kind, parameters, message):
    with pytest.raises(dc.InputError, match=message):
        kind(**parameters)


def test_batch_sizes_must_match_the_levels():
    with pytest.raises(dc.InputError, match="2 sizes as value_batch, for 1 inner levels"):
        dc.solve(dc.models.portfolio(returns(50)), GoCK(value_batch=(3, 3)))
