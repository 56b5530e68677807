import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import distcomp as dc
from distcomp import compare
from distcomp.cli import main
from distcomp.methods import AGD, SCGD, SCVRG

RETURNS = dc.data.factor_returns(600, 5).load().arrays[0]
PROBLEM = dc.models.portfolio(RETURNS)
PNG = b"\x89PNG"


@pytest.fixture(scope="module")
def comparison():
    methods = ["auto", "scvrg", SCVRG(first_epoch=3), "scgd", "augmented-lagrangian"]
    return compare(PROBLEM, methods, tol=1e-6, max_passes=60)


def test_each_method_runs_to_the_tolerance_or_the_budget(comparison):
    assert comparison.optimum == pytest.approx(dc.solve(PROBLEM).objective, rel=1e-9)
    assert list(comparison.traces) == ["auto", "scvrg", "scvrg #2", "scgd", "augmented-lagrangian"]
    for label in ("auto", "scvrg", "scvrg #2"):
        trace = comparison.traces[label]
        assert trace.status == "converged"
        assert trace.gaps[0] == 1
        assert trace.gaps[-1] <= 1e-6 < trace.gaps[-2]
    noisy = comparison.traces["scgd"]
    assert noisy.status == "max_passes"
    assert 58 < noisy.passes[-1] <= 60


def test_the_table_says_why_a_method_does_not_apply(comparison):
    header, auto, *_, refused, _, footer = str(comparison).splitlines()
    assert header.split() == ["method", "gap", "passes", "oracle", "calls", "seconds", "status"]
    assert auto.split()[2] == f"{comparison.traces['auto'].passes[-1]:.1f}"
    assert refused.endswith("not applicable: augmented-lagrangian is for problems with constraints")
    assert f"{comparison.optimum:.12g}" in footer


def test_scoring_is_out_of_the_count_but_a_methods_own_snapshots_are_in_it():
    sizes = {"step": 0.01, "value_batch": 10, "jacobian_batch": 10, "outer_batch": 10}
    methods = {"plain": SCGD(epoch_length=20, **sizes), "reduced": SCVRG(**sizes)}
    plain, reduced = compare(PROBLEM, methods, max_passes=12).traces.values()
    assert plain.passes[:4] == [1, 2, 3, 4]
    assert np.diff(plain.oracle_calls[:4]).tolist() == [600] * 3
    assert reduced.passes[:3] == [1, 1 + (1 + 1), 3 + (2 + 1)]


def test_scoring_is_off_the_clock(monkeypatch):
    @dataclass
    class Clock:
        now: float = 0.0

        def perf_counter(self):
            return self.now

    def value(x, rows):
        clock.now += len(rows)
        return x - rows.mean(axis=0)

    clock = Clock()
    monkeypatch.setattr("distcomp.workflows.metering.time", clock)
    offsets = dc.level(value, lambda x, rows: np.eye(5), RETURNS)
    method = SCGD(step=0.1, value_batch=3, jacobian_batch=1, outer_batch=1, epoch_length=10)
    trace = compare(dc.Problem([offsets, dc.outers.squared()], 5), method, max_passes=3).traces[
        "scgd"
    ]
    assert np.diff(trace.seconds[:4]).tolist() == [30] * 3


def test_the_gaps_are_those_of_the_methods_own_points():
    start = np.array([0.6, 0.1, 0.1, 0.1, 0.1])
    method = AGD(step=0.01, epoch_length=2)
    found = compare(PROBLEM, [method], x0=start, max_passes=10)
    with pytest.warns(dc.ConvergenceWarning):
        history = dc.solve(PROBLEM, method, x0=start, max_passes=30).history
    gaps = np.array([record.objective for record in history[:4]]) - found.optimum
    np.testing.assert_allclose(found.traces["agd"].gaps[:4], gaps / gaps[0])


def test_a_diverging_method_does_not_stop_the_others():
    free = dc.models.portfolio(RETURNS, budget=None, bounds=None)
    wild, auto = compare(free, [SCVRG(step=1e3), "auto"]).traces.values()
    assert (wild.status, auto.status) == ("diverged", "converged")
    assert np.isfinite(wild.gaps).all()


def test_under_constraints_a_lower_objective_is_no_better():
    offsets = dc.level(lambda x, r: x - 2 - r.mean(axis=0), lambda x, r: np.eye(5), RETURNS)
    limit = dc.level(lambda x: x.sum() - 1, lambda x: np.ones(5))
    problem = dc.Problem([offsets, dc.outers.squared()], 5, constraints=[limit])
    found = compare(problem, ["augmented-lagrangian", "scvrg"], tol=1e-6)
    assert found.optimum == pytest.approx((9 + RETURNS.mean(axis=0).sum()) ** 2 / 10)
    assert [each.status for each in found.traces.values()] == ["converged", "not applicable"]


def test_workers_give_the_same_traces(comparison, two_workers):
    there = compare(PROBLEM, "scvrg", tol=1e-6, max_passes=60, cluster=two_workers).traces["scvrg"]
    assert there.passes == comparison.traces["scvrg"].passes
    np.testing.assert_allclose(there.gaps, comparison.traces["scvrg"].gaps, atol=1e-9)


def test_the_plot_has_a_line_for_each_method_that_ran(comparison, tmp_path):
    by_passes, by_time = comparison.plot(tmp_path / "gaps.png").axes
    assert (tmp_path / "gaps.png").read_bytes().startswith(PNG)
    assert [line.get_label() for line in by_passes.lines] == list(comparison.traces)[:4]
    assert list(by_time.lines[1].get_xdata()) == comparison.traces["scvrg"].seconds
    with pytest.raises(dc.InputError, match="unknown picture format 'txt'"):
        comparison.plot(tmp_path / "gaps.txt")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((RETURNS, ["agd"]), "must be a distcomp Problem"),
        ((PROBLEM, []), "at least one method"),
        ((PROBLEM, ["scvgr"]), "did you mean 'scvrg'"),
        ((dc.models.portfolio(RETURNS, risk_aversion=0, bounds=None), ["agd"]), "no optimum"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(dc.InputError, match=message):
        compare(*arguments)


@pytest.fixture
def table(tmp_path):
    np.savetxt(tmp_path / "returns.csv", RETURNS, delimiter=",", header="a,b,c,d,e", comments="")
    return tmp_path / "returns.csv"


def test_the_command_prints_a_table_and_draws(table, tmp_path, capsys):
    plot = tmp_path / "gaps.png"
    assert main(["compare", str(table), "--methods", "auto,agd", "gock", "--plot", str(plot)]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines[:4]] == ["method", "auto", "agd", "gock"]
    assert plot.read_bytes().startswith(PNG)


def test_the_command_prints_json(table, capsys):
    assert main(["compare", str(table), "--methods", "agd", "--max-passes", "15", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["optimum"] == pytest.approx(dc.solve(PROBLEM).objective)
    assert printed["traces"]["agd"]["passes"][-1] <= 15


def test_the_command_refuses_a_misspelt_method_before_reading(capsys):
    assert main(["compare", "missing.csv", "--methods", "agd,sokc"]) == 2
    assert "unknown method 'sokc'" in capsys.readouterr().err


@pytest.mark.slow
def test_the_experiments_run_and_draw_their_figures(table, tmp_path):
    script = Path(__file__).parents[1] / "scripts" / "experiments" / "papers.py"
    command = [sys.executable, script, tmp_path / "figures", "--quick", "--returns", table.parent]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    drawn = {path.name for path in (tmp_path / "figures").iterdir()}
    assert drawn > {"scvrg.png", "katyusha-strongly-convex.png", "katyusha-convex.png"}
