"""`distcomp portfolio`, `frontier` and `demo`, and what all commands share."""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import distcomp as dc
from distcomp.cli import main
from tests.core.peers import portfolio_optimum, returns, risk_of
from tests.ray_support import run_python

TABLE = returns(400, 4).round(4)
NAMES = ["gold", "=cmd()", "[red]oil\x1b[2J", "$tin$"]
JAPAN = "returns/published/Japan_25_Portfolios_ME_BE-ME_Daily.csv"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(TABLE, columns=NAMES).to_csv("r.csv", index=False)

    def run(line):
        code = main(line.split())
        return code, *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        (
            "--risk semideviation --risk-aversion 0.3",
            {"risk": "semideviation", "risk_aversion": 0.3},
        ),
        ("--min-weight -1e-1 --max-weight 0.9 --budget 2", {"bounds": (-0.1, 0.9), "budget": 2}),
        ("--min-weight none --l2 0.5", {"bounds": None, "l2": 0.5}),
        ("--unconstrained --l1 0.01", {"bounds": None, "budget": None, "l1": 0.01}),
    ],
)
def test_flags_state_the_problem(run, flags, options):
    code, out, _ = run(f"portfolio r.csv --json {flags}")
    printed = json.loads(out)
    assert (code, printed["status"], printed["rows"]) == (0, "converged", 400)
    assert list(printed["weights"]) == NAMES
    optimum = portfolio_optimum(TABLE, **{"risk": "variance"} | options)
    assert printed["objective"] == pytest.approx(optimum, rel=1e-8, abs=1e-10)


def test_names_stay_text_in_every_output(run):
    code, out, err = run("portfolio r.csv --min-weight 0.1 --output w.csv --plot w.png")
    written = pd.read_csv("w.csv")
    assert code == 0
    assert "\x1b" not in out + err
    assert "[red]oil" in out
    assert "epoch 0: " in err
    assert written["asset"][1] == "'=cmd()"
    assert written["weight"].sum() == pytest.approx(1)
    assert imread("w.png").std() > 0


def test_not_converging_is_exit_code_1(run):
    code, out, err = run("portfolio r.csv --max-passes 1 --json")
    assert (code, json.loads(out)["status"]) == (1, "max_passes")
    assert "warning: max_passes" in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("portfolio absent.csv", "absent.csv"),
        ("portfolio r.csv --risk var", "variance or value at risk"),
        ("portfolio r.csv --risk drawdown", "semideviation"),
        ("portfolio r.csv --method lbfgs", "scvrg"),
        ("portfolio r.csv --l1 -1", "l1 must be"),
        ("portfolio r.csv --min-weight 0.4", "sum to 1.6"),
        ("portfolio r.csv --unconstrained --budget 2", "contradicts --budget"),
        ("portfolio r.csv --riskk variance", "--riskk"),
        ("portfolio r.csv --plot w.doc", ".png"),
        ("portfolio r.csv --plot absent/w.png", "no such folder"),
        ("portfolio r.csv --checkpoint r.csv", "would overwrite"),
        ("portfolio *.npy --prices", "no .npy or Parquet file matches"),
        ("frontier r.csv --points 0", "--points"),
        ("demo --rows 0", "rows"),
    ],
)
def test_bad_input_is_one_line_and_leaves_the_output_alone(run, tmp_path, line, message):
    (tmp_path / "kept.csv").write_text("precious")
    code, out, err = run(f"{line} --output kept.csv")
    (complaint,) = [each for each in err.splitlines() if not each.startswith("read ")]
    assert (code, out) == (2, "")
    assert message in complaint
    assert (tmp_path / "kept.csv").read_text() == "precious"


def test_a_glob_of_shards(run):
    for number, part in enumerate(np.split(TABLE, [30, 250])):
        np.save(f"part{number}.npy", part)
    printed = json.loads(run("portfolio part*.npy --json")[1])
    assert printed["objective"] == pytest.approx(portfolio_optimum(TABLE, "variance"), rel=1e-8)


@pytest.mark.parametrize("risk", ["variance", "semideviation", "entropic"])
def test_frontier(run, risk):
    code, out, _ = run(
        f"frontier r.csv --risk {risk} --points 5 --json --plot f.png --output f.csv"
    )
    points = json.loads(out)["points"]
    assert (code, len(points), len(pd.read_csv("f.csv"))) == (0, 5, 5)
    for point in points:
        losses = -TABLE @ list(point["weights"].values())
        optimum = portfolio_optimum(TABLE, risk, point["risk_aversion"])
        measured = "semideviation" if risk == "semideviation" else "deviation"
        # At small aversions the conic solver is the less accurate one.
        assert risk_of(losses, risk, point["risk_aversion"]) <= optimum + 1e-9
        assert sum(map(abs, point["weights"].values())) == pytest.approx(1, abs=1e-12)
        assert point["mean_return"] == pytest.approx(-losses.mean())
        assert point[measured] == pytest.approx(risk_of(losses, measured, 1) - losses.mean())
    assert points[-1]["mean_return"] == pytest.approx(TABLE.mean(axis=0).max())


def test_demo_and_version(run, capsys):
    code, out, _ = run("demo --rows 30000 --assets 6 --json")
    table = dc.data.factor_returns(30000, 6).read(0, 30000)[0]
    assert code == 0
    assert json.loads(out)["objective"] == pytest.approx(portfolio_optimum(table, "variance"))
    with pytest.raises(SystemExit):
        run("--version")
    assert capsys.readouterr().out == f"distcomp {dc.__version__}\n"


def test_a_terminal_gets_a_live_line_in_place_of_a_log(run):
    ours, theirs = os.openpty()
    command = [sys.executable, "-m", "distcomp", "portfolio", "r.csv"]
    environment = os.environ | {"TERM": "xterm"}
    subprocess.run(command, stderr=theirs, stdout=subprocess.PIPE, env=environment, check=True)
    shown = os.read(ours, 1 << 16).decode()
    os.close(ours), os.close(theirs)
    assert "\x1b[2K" in shown
    assert "\nepoch" not in shown


def test_the_published_file_needs_neither_ray_nor_numba(real_data, two_workers, capsys):
    path = str(real_data / JAPAN)
    done = run_python(f"""
        import sys
        from distcomp.cli import main
        assert main(["portfolio", {path!r}]) == 0
        assert not {{"ray", "numba", "matplotlib"}} & set(sys.modules)
    """)
    assert main(["portfolio", path, "--workers", "2"]) == 0
    holdings = done.stdout.splitlines()[:-1]
    assert capsys.readouterr().out.splitlines()[:-1] == holdings
    table = pd.read_csv(path, skiprows=_header_row(path), nrows=9370, index_col=0)
    weights = dict(line.rsplit(maxsplit=1) for line in holdings[2:-3])
    losses = -table[list(weights)].to_numpy() @ np.array(list(weights.values()), dtype=float)
    optimum = portfolio_optimum(table.to_numpy(), "variance")
    assert risk_of(losses, "variance", 1) == pytest.approx(optimum, rel=1e-5)


def _header_row(path):
    with open(path) as lines:
        return next(number for number, line in enumerate(lines) if line.startswith(" ,"))


def test_a_tilde_does_not_hide_that_the_output_is_the_input(run, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    code, _, err = run("portfolio r.csv --output=~/r.csv")
    assert (code, "would overwrite the file" in err, len(pd.read_csv("r.csv"))) == (2, True, 400)


def test_output_to_a_redirected_stdout_keeps_what_is_there(run, tmp_path):
    log = tmp_path / "log.txt"
    log.write_text("earlier\n")
    with log.open("a") as stream:
        line = [sys.executable, "-m", "distcomp", "portfolio", "r.csv", "--output", "/dev/stdout"]
        subprocess.run(line, stdout=stream, stderr=subprocess.DEVNULL, check=True)
    text = log.read_text()
    assert text.startswith("earlier\n") and "converged" in text and "\ngold," in text


@pytest.mark.parametrize("pattern", ["parts", "parts/*.npy", "file://{}/parts"])
def test_an_output_may_not_replace_one_of_the_shards(run, tmp_path, pattern):
    (tmp_path / "parts").mkdir()
    np.save("parts/a.npy", np.eye(3))
    code, _, err = run(f"portfolio {pattern.format(tmp_path)} --output parts/a.npy")
    assert (code, "would overwrite one of the files" in err) == (2, True)
    assert (np.load("parts/a.npy") == np.eye(3)).all()
