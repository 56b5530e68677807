"""The examples run and find their answers, and the Bregman experiments draw their figures."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize

import distcomp as dc

ROOT = Path(__file__).parents[2]


def example(name):
    namespace = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert namespace["result"].converged
    return namespace


def test_two_level():
    made = example("two_level")

    def objective(x):
        return made["distance"](made["output"](x, made["weights"]), made["targets"]) + x @ x / 40

    assert made["result"].objective == pytest.approx(minimize(objective, np.zeros(6)).fun, rel=1e-7)


def test_three_level():
    made = example("three_level")
    built_in = dc.solve(dc.models.portfolio(made["returns"], "deviation", 0.5))
    np.testing.assert_allclose(made["result"].x, built_in.x, atol=1e-6)


def test_equations():
    exact = np.log(4 / np.sqrt(5)), np.sqrt(np.log(5 / 4))
    np.testing.assert_allclose(example("equations")["result"].x, exact, atol=0.01)


def test_factorisation():
    made = example("factorisation")
    np.testing.assert_allclose(made["left"] @ made["right"].T, made["truth"], rtol=0.1)


@pytest.mark.slow
def test_the_bregman_experiments(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "scripts" / "experiments")
    runpy.run_path(str(ROOT / "scripts" / "experiments" / "bregman.py"))["run"](tmp_path, True)
    assert len(list(tmp_path.glob("bregman-*.png"))) == 3
    assert "| ros-vr small |" in capsys.readouterr().out
