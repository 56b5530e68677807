"""A mandate in flags, in a TOML file and in tables."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import distcomp as dc
from distcomp.cli import main
from tests.core.peers import returns

NAMES = ["AAA", "BRK-B", "0700", "=cmd()"]
R = pd.DataFrame(returns(200, 4).round(4), pd.bdate_range("2020-01-01", periods=200), NAMES) + 0.1
INDEX = R.mean(axis=1).rename("SPX")
HELD = {"AAA": 0.7, "0700": 0.3}
TECH = {"Tech": ["AAA", "0700"]}
FILES = {
    "sectors.csv": "ticker,sector\nAAA,Tech\nBRK-B,Finance\n0700,Tech\n",
    "held.csv": "asset,weight\nAAA,0.7\n0700,0.3\n",
    "costs.csv": "asset;cost\nAAA;0,02\nBRK-B;0,01\n",
    "fund/held.csv": "asset,weight\nBRK-B,1\n",
    "fund/m.toml": """
        risk = "semideviation"
        max_weight = 0.9
        previous_weights = "held.csv"
        max_turnover = "60%"
        constraints = ["Tech >= 25%"]
        [groups]
        Tech = ["AAA", "0700"]
        [bounds]
        "=cmd()" = [0.02, "none"]
    """,
}
IN_FILE = {
    "risk": "semideviation",
    "bounds": ([0, 0, 0, 0.02], [0.9, 0.9, 0.9, None]),
    "previous_weights": {"BRK-B": 1},
    "max_turnover": 0.6,
    "constraints": ["Tech >= 25%"],
    "groups": TECH,
}
IMPOSSIBLE = "--constraint 'AAA >= 0.6' --constraint 'BRK-B >= 60%'"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("fund").mkdir()
    R.to_csv("r.csv", index_label="date")
    for name, text in FILES.items():
        Path(name).write_text(text)

    def run(line):
        code = main(shlex.split(line))
        return code, *capsys.readouterr()

    return run


def assert_solves(outcome, data=R, **arguments):
    code, out, err = outcome
    assert code == 0, err
    expected = dc.solve(dc.models.portfolio(data, **arguments))
    assert json.loads(out)["weights"] == pytest.approx(expected.weights, abs=1e-6)


@pytest.mark.parametrize(
    ("flags", "arguments"),
    [
        (
            "--groups sectors.csv --group 'G=AAA, BRK-B' --constraint 'Tech>=.8' --constraint G=.5",
            {"constraints": ["AAA + 0700 >= 0.8", "AAA + BRK-B = 0.5"]},
        ),
        (
            "--previous-weights held.csv --max-turnover 30% --transaction-costs costs.csv",
            {
                "previous_weights": HELD,
                "max_turnover": 0.3,
                "transaction_costs": [0.02, 0.01, 0, 0],
            },
        ),
        (
            "--benchmark-weights held.csv --max-tracking-error 0.2",
            {"benchmark_weights": HELD, "max_tracking_error": 0.2},
        ),
        (
            "--objective max-ratio --risk-free-rate 0.05 --min-weight none --max-leverage 1.1",
            {"objective": "max-ratio", "risk_free_rate": 0.05, "bounds": None, "max_leverage": 1.1},
        ),
        (
            f"--objective max-return --max-risk {INDEX.var()} --min-return -1e-2",
            {"objective": "max-return", "max_risk": INDEX.var(), "min_return": -0.01},
        ),
        ("--mandate fund/m.toml", IN_FILE),
        (
            "--mandate fund/m.toml --risk variance --max-turnover none --constraint 'AAA >= 0.6'",
            IN_FILE
            | {
                "risk": "variance",
                "max_turnover": None,
                "constraints": ["Tech >= 25%", "AAA >= 0.6"],
            },
        ),
    ],
)
def test_options_state_the_mandate(run, flags, arguments):
    assert_solves(run(f"portfolio r.csv --json {flags}"), **arguments)


@pytest.mark.parametrize(
    "where",
    [
        "both.csv --benchmark-returns spx",
        "both.csv --benchmark-returns SPX --columns 'AAA,BRK-B,0700,=cmd()'",
        "r.csv --benchmark-returns index.csv",
        "'*.parquet' --benchmark-returns SPX",
    ],
)
def test_a_benchmarks_returns(run, where):
    R.join(INDEX)[::-1].to_csv("both.csv", index_label="date")
    R.join(INDEX).to_parquet("both.parquet")
    INDEX[::-1].to_csv("index.csv", index_label="date")
    outcome = run(f"portfolio {where} --max-tracking-error 0.1 --half-life 90 --json")
    assert_solves(outcome, benchmark_returns=INDEX, max_tracking_error=0.1, half_life=90)


def test_a_percentage_is_a_fraction_of_returns_from_prices(run):
    prices = 100 * (1 + R / 100).cumprod()
    prices.to_csv("p.csv", index_label="date")
    outcome = run(
        "portfolio p.csv --prices --previous-weights held.csv --transaction-costs .01% --json"
    )
    assert_solves(outcome, prices.pct_change()[1:], previous_weights=HELD, transaction_costs=1e-4)
    assert (
        json.loads(outcome[1])["units"] == "as fractions (1% is 0.01), for one row's period (a day)"
    )


def test_the_table_explains_the_answer(run):
    code, out, err = run(
        "portfolio r.csv --mandate fund/m.toml --max-turnover 0.55 --transaction-costs 1e-3"
    )
    lines = [" ".join(line.split()) for line in out.splitlines()]
    assert (code, lines[0]) == (0, "asset weight previous trade")
    assert "BRK-B 0.725000 1.000000 -0.275000" in lines
    assert any(line.startswith("max_turnover=0.55 0.55 ") for line in lines)
    assert "in the file's own units" in out
    assert "--max-turnover replaces max_turnover in fund/m.toml" in err


@pytest.mark.parametrize("name", ["w.csv", "w.json"])
def test_an_output_rolls_into_the_next_run(run, name):
    first = json.loads(
        run(f"portfolio r.csv --constraint '=cmd() >= .9' --output {name} --json")[1]
    )
    line = f"portfolio r.csv --previous-weights {name} --output {name} --max-turnover 0.1 --json"
    kept = Path(name).read_text()
    assert run(f"{line} --max-passes 1")[0] == 1
    assert Path(name).read_text() == kept
    second, third = (json.loads(run(line)[1]) for _ in range(2))
    for before, after in ((first, second), (second, third)):
        moved = {asset: after["weights"][asset] - before["weights"][asset] for asset in NAMES}
        assert after["trades"] == pytest.approx(moved, abs=1e-12)
        assert moved["=cmd()"] == pytest.approx(-0.05, abs=1e-8)
    if name == "w.csv":
        assert list(pd.read_csv(name)["trade"]) == pytest.approx(list(third["trades"].values()))


@pytest.mark.parametrize("command", ["portfolio", "frontier"])
def test_an_infeasible_mandate_has_no_answer(run, command):
    Path("w.csv").write_text("precious")
    code, out, _ = run(f"{command} r.csv {IMPOSSIBLE} --output w.csv --plot w.png")
    assert (code, Path("w.csv").read_text(), Path("w.png").exists()) == (1, "precious", False)
    assert out.startswith("infeasible: ") and "\n  BRK-B >= 60%\n" in out
    printed = json.loads(run(f"{command} r.csv {IMPOSSIBLE} --json")[1])
    assert (printed["status"], printed["weights"]) == ("infeasible", None)
    assert {"AAA >= 0.6", "BRK-B >= 60%"} <= set(printed["conflict"])


def test_a_frontier_keeps_the_mandate(run):
    code, out, _ = run("frontier r.csv --mandate fund/m.toml --points 3 --output f.json")
    points = json.loads(Path("f.json").read_text())["points"]
    assert (code, len(points)) == (0, 3)
    assert "max_turnover=0.6" in out
    for point in points:
        assert point["weights"]["AAA"] + point["weights"]["0700"] >= 0.25 - 1e-8
        assert np.abs(list(point["trades"].values())).sum() <= 0.6 + 1e-8


@pytest.mark.parametrize(
    ("flags", "text", "cause"),
    [
        ("--min-return 0.1%", "", "write 0.1 if they are in percent, or 0.001 if"),
        ("--max-risk 1%", "", "--risk deviation"),
        ("--max-leverage 1 --max-leverage 2", "", "--max-leverage is given more than once"),
        ("--groups sectors.csv --groups Tech=AAA", "", "'Tech' is defined twice"),
        ("--groups sectors.csv --output sectors.csv", "", "would overwrite --groups"),
        ("--groups absent.csv", "", "absent.csv: cannot be read"),
        ("--groups x", "asset,sector\nAAB,T\nBRK-B,F", "'AAB' (did you mean 'AAA'?)"),
        ("--previous-weights x", "asset,weight\nZZZ,0.5\nAAA,0.5", "unknown asset 'ZZZ'"),
        ("--previous-weights x", "asset,weight\nAAA,70\nBRK-B,30", "sum to 100"),
        ("--previous-weights x --output x", "asset,weight,note\nAAA,1,keep", "would overwrite"),
        ("--benchmark-returns SPX --max-tracking-error 1", "", "unknown column or file 'SPX'"),
        (
            "--benchmark-returns x",
            "date,I\n2020-01-01,-1\n2020-01-02,1",
            "no return for 2020-01-03",
        ),
        ("--mandate x", "max_turnovr = 1", "did you mean 'max_turnover'"),
        ("--mandate x", "max_turnover = 20%", "not valid TOML"),
        ("--mandate x", "min_return = true", "min_return must be a number"),
        ("--mandate x", "risk = 'var'", "unknown risk 'var'"),
        ("--mandate x", "[groups]\nG = ['AAA']\nmax_risk = 1", "move it above"),
        ("--mandate x", "bounds = [0, 1]\nmax_weight = 0.5", "keep one"),
        ("--mandate x --unconstrained", "budget = 2", "contradicts budget in x"),
        ("--mandate x --output x", "l2 = 1", "would overwrite --mandate"),
        ("--mandate x", "", "x: the file is empty"),
    ],
)
def test_refusals_name_the_cause_and_lose_nothing(run, flags, text, cause):
    Path("x").write_text(text)
    code, out, err = run(f"portfolio r.csv {flags}")
    assert (code, out, Path("x").read_text()) == (2, "", text)
    assert cause in err.splitlines()[-1]


def test_compare_refuses_a_mandate(run):
    code, _, err = run("compare r.csv --max-leverage 2")
    assert code == 2 and "--max-leverage states a mandate" in err


def test_a_repeated_flag_of_a_plain_portfolio_warns(run):
    outcome = run("portfolio r.csv --json --max-weight 0.9 --max-weight 0.3")
    assert_solves(outcome, bounds=(0, 0.3))
    assert "--max-weight is given more than once; the last is used" in outcome[2]
