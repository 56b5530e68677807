"""Units, holdings and shapes that were meant otherwise, and whether each message's advice works."""

import json
import re
import shlex
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import distcomp as dc
from tests.cli.fitting import answer, command, refusal

NAMES, DAYS = ["Oak", "Elm", "Ash"], pd.bdate_range("2024-01-01", periods=60, name="date")
VALUES = np.random.default_rng(0).normal([2e-3, 1e-3, 3e-4], [0.012, 0.01, 0.004], (60, 3))
RETURNS = pd.DataFrame(VALUES, DAYS, NAMES)
PRICES = 100 * (1 + RETURNS).cumprod()
HELD = {"Oak": 0.2, "Elm": 0.3, "Ash": 0.5}
LEAST = ("--objective", "min-risk")
TRADING = ("portfolio", "prices.csv", "--prices", "--previous-weights", "held.csv")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    RETURNS.to_csv("returns.csv")
    PRICES.to_csv("prices.csv")
    table("held.csv", "weight", HELD)


def table(path, title, values):
    pd.Series(values, name=title).rename_axis("asset").to_csv(path)
    return path


def least_variance(values):
    return dc.solve(dc.models.portfolio(np.asarray(values), objective="min-risk")).x


def holes(frame, value=np.nan, **rows):
    frame = frame.astype(object) if isinstance(value, str) else frame.copy()
    for name, places in rows.items():
        frame.iloc[places, frame.columns.get_loc(name)] = value
    return frame


def advised(message):
    """The flags of each way that it offers."""
    text = re.sub(r" \(\w+=[^()]*\)", "", message.partition("pass ")[2])
    flags = r"--[a-z-]+(?:=\S+?|(?: '[^']*'| (?!or |with |to |if )[^\s-]\S*?))?(?=[,;]? |$)"
    ways = re.split(r",? or (?=--)|;[^;]*? pass |, (?=--)", text)
    return [shlex.split(" ".join(re.findall(flags, way))) for way in ways]


EVERY_OTHER = slice(0, None, 2)
ADVISED = {
    "a gap": (holes(RETURNS, Elm=[3]), ()),
    "gaps in every column": (holes(RETURNS, Oak=[1], Elm=[3], Ash=[4]), ()),
    "an empty row and column": (holes(RETURNS, Oak=[0], Elm=[0], Ash=[0]).assign(Yew=np.nan), ()),
    "no complete row": (holes(RETURNS, Oak=EVERY_OTHER, Elm=slice(1, None, 2), Ash=[4]), ()),
    "histories that do not meet": (holes(RETURNS, Oak=slice(30), Elm=slice(30, None)), ()),
    "a code": (holes(RETURNS, -99.99, Elm=[3]), ()),
    "a word": (holes(RETURNS, "-halt", Elm=[3]), ()),
    "prices": (PRICES, ()),
    "a price among returns": (RETURNS.assign(Index=PRICES.Oak), ()),
    "a price of zero": (holes(PRICES, 0.0, Elm=slice(5)), ("--prices",)),
    "codes among prices": (holes(holes(PRICES, 0.0, Elm=[4]), -1.0, Oak=[9]), ("--prices",)),
    "returns among prices": (PRICES.assign(Yew=RETURNS.Oak), ("--prices",)),
    "percent signs in part": (RETURNS.assign(Oak=[f"{k:%}" for k in RETURNS.Oak]), ()),
    "a day or a month": (
        PRICES[:4].set_axis(["01/02/2024", "02/01/2024", "03/04/2024", "04/03/2024"]),
        ("--prices",),
    ),
    "no dates to sort by": (PRICES.set_axis([f"w{k}d{k}" for k in range(60)]), ("--prices",)),
}


@pytest.mark.parametrize("case", ADVISED)
def test_each_way_that_a_refusal_offers_succeeds(case):
    frame, flags = ADVISED[case]
    frame.to_csv("bad.csv")
    message = refusal("portfolio", "bad.csv", *LEAST, *flags)
    if "if it marks a gap" in message:
        message = message.partition("if it marks a gap")[2]
    ways = advised(message)
    assert all(ways), message
    for way in ways:
        code, _, said = command("portfolio", "bad.csv", *LEAST, *flags, *way)
        assert code == 0, (message, way, said)


@pytest.mark.parametrize("cell", [np.nan, -999.0, "n.d."])
def test_each_way_that_fit_offers_succeeds(cell):
    holes(RETURNS, cell, Elm=[3]).to_csv("bad.csv")
    fit = "fit", "bad.csv", "--target=Oak", "--loss=squared", "--risk-aversion=0", "--l2=1"
    ways = advised(refusal(*fit))
    assert len(ways) > 1 and [command(*fit, *way)[0] for way in ways] == [0] * len(ways)


@pytest.mark.parametrize("rule", ["drop-rows", "drop-columns"])
def test_an_empty_row_and_an_empty_column_go_under_either_rule(rule):
    ADVISED["an empty row and column"][0].to_csv("gaps.csv")
    found = answer("portfolio", "gaps.csv", *LEAST, "--missing", rule)["weights"]
    assert found == pytest.approx(dict(zip(NAMES, least_variance(RETURNS[1:]), strict=True)))


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize(
    "periods",
    [
        {"year": DAYS.year, "month": DAYS.month},
        {"period": DAYS.strftime("%Y-%m"), "weekday": DAYS.day_of_week},
        {"yyyymm": DAYS.year * 100 + DAYS.month, "quarter": DAYS.to_period("Q").astype(str)},
        {"year": DAYS.year + (DAYS.month > 1)},
    ],
)
def test_periods_beside_the_dates_are_only_labels(periods, first):
    frame = RETURNS.reset_index().assign(**periods)
    frame[[*periods, "date", *NAMES] if first else list(frame)].assign(Yew=0.0).to_csv(
        "p.csv", index=False
    )
    found = dc.read_returns("p.csv")
    assert list(found) == [*NAMES, "Yew"] and (found.index == DAYS).all()


ACROSS = {
    "named": RETURNS.T.rename_axis("ticker"),
    "with words and a mean": RETURNS.T.assign(sector="trees", mean=RETURNS.mean()),
    "numbered": RETURNS.T.set_axis([10107, 14593, 59328]).rename_axis("permno"),
    "digits": RETURNS.set_axis(DAYS.strftime("%Y%m%d")).T,
    "serials": RETURNS.set_axis((DAYS - pd.Timestamp("1899-12-30")).days).T,
    "years": RETURNS[:6].set_axis(range(2018, 2024)).T,
    "months": RETURNS[:6].set_axis(pd.period_range("2024-01", periods=6, freq="M")).T,
}


@pytest.mark.parametrize("case", ACROSS)
def test_assets_in_the_rows_are_refused(case):
    frame = ACROSS[case].rename(columns=str)
    frame.to_csv("across.csv")
    Path("shards").mkdir()
    frame.to_parquet("shards/0.parquet")
    for given in (["across.csv"], ["shards"], ["across.csv", "--assume-returns"]):
        assert "the assets are in the rows; transpose" in refusal("portfolio", *given)
    for given in (
        ACROSS[case],
        *[frame.reset_index(drop=True)] * (case != "years" and case != "months"),
    ):
        with pytest.raises(dc.InputError, match="transpose"):
            dc.models.portfolio(given)


@pytest.mark.parametrize(
    ("title", "cells"),
    [
        ("cost (bps)", [2, 2, 1]),
        ("Cost in basis points", [2, 2, 1]),
        ("costBps", [2, 2, 1]),
        ("cost_bp", [2, 2, 1]),
        ("cost", ["2 bps", "2bp", "0.01%"]),
        ("cost (%)", [0.02, 0.02, 0.01]),
    ],
)
def test_costs_in_basis_points(title, cells):
    costs = table("costs.csv", title, dict(zip(NAMES, cells, strict=True)))
    stated = {"previous_weights": HELD, "transaction_costs": [2e-4, 2e-4, 1e-4]}
    expected = dc.solve(dc.models.portfolio(RETURNS[1:], **stated))
    assert answer(*TRADING, "--transaction-costs", costs)["objective"] == pytest.approx(
        expected.objective
    )
    without = "portfolio", "returns.csv", *TRADING[3:], "--transaction-costs", costs
    assert "write 0.02 if they are in percent, or 0.0002" in refusal(*without)


def test_basis_points_in_flags_and_mandates_and_costs_that_lack_their_unit():
    expected = answer(*TRADING, "--transaction-costs", "0.0005")
    Path("m.toml").write_text('transaction_costs = "5 bps"')
    for flags in (("--transaction-costs", "5bp"), ("--mandate", "m.toml")):
        assert answer(*TRADING, *flags)["weights"] == expected["weights"]
    assert "5 basis points write 0.0005" in refusal(*TRADING, "--transaction-costs", "5")
    assert "2 basis points" in refusal(
        *TRADING, "--transaction-costs", table("c.csv", "cost", {"Oak": 2})
    )
    (100 * RETURNS).to_csv("percent.csv")
    [warning] = answer("portfolio", "percent.csv", *TRADING[3:], "--transaction-costs=5")[
        "warnings"
    ]
    assert "5 basis points write 0.05" in warning and expected["warnings"] == []


@pytest.mark.parametrize(
    ("flag", "line", "number", "meant"),
    [
        ("--max-weight={}", "max_weight = {}", 40, 0.4),
        ("--min-weight={}", "bounds = [{}, 1]", -10, -0.1),
        ("--constraint=Ash <= {}", 'constraints = ["Oak + Ash <= {}"]', 30, 0.3),
        ("--max-turnover={}", "max_turnover = {}", 20, 0.2),
        ("--max-leverage={}", "max_leverage = {}", 130, 1.3),
        ("--max-risk={}", 'constraints = ["cvar <= {}"]', 2, 0.02),
        ("--confidence={}", 'risk = "cvar({})"', 0.05, 0.95),
    ],
)
def test_a_limit_that_was_meant_in_percent_gives_a_warning(flag, line, number, meant):
    for value in (number, meant):
        Path("m.toml").write_text(line.format(value))
        for given in (["--risk=cvar", flag.format(value)], ["--mandate=m.toml"]):
            warnings = answer("portfolio", "returns.csv", *TRADING[3:], *LEAST, *given)["warnings"]
            assert [f"write {meant}" in each for each in warnings] == [True] * (value == number)


def test_weights_and_the_confidence_take_percent_signs():
    plain = answer("portfolio", "returns.csv", "--risk=cvar", "--max-weight=.4", "--confidence=.9")
    signed = answer(
        "portfolio", "returns.csv", "--risk=cvar", "--max-weight=40%", "--confidence=90%"
    )
    assert signed["weights"] == plain["weights"]


def traded(held, sold, turnover, cost):
    """By CVXPY: the least variance with costs."""
    x = cp.Variable(3, nonneg=True)
    trades = cp.norm1(x - held) + sold
    risk = cp.sum_squares((VALUES - VALUES.mean(axis=0)) @ x) / len(VALUES)
    problem = cp.Problem(
        cp.Minimize(1e5 * (risk + cost * trades)), [sum(x) == 1, trades <= turnover]
    )
    return problem.solve(solver="CLARABEL") / 1e5


@pytest.mark.parametrize("name", ["Cash", "USD Cash", "CASH (EUR)", "Cash & Equivalents"])
def test_a_row_for_cash_is_no_holding(name):
    table("held.csv", "weight", HELD | {"Ash": 0.45, name: 0.05})
    found = answer("portfolio", "returns.csv", *LEAST, *TRADING[3:], "--max-turnover=20%")
    assert found["objective"] == pytest.approx(traded([0.2, 0.3, 0.45], 0, 0.2, 0), rel=1e-6)
    held = pd.Series(HELD | {"Ash": 0.45, name: 0.05})
    problem = dc.models.portfolio(
        RETURNS, objective="min-risk", previous_weights=held, max_turnover=0.2
    )
    assert dc.solve(problem).objective == pytest.approx(found["objective"])


@pytest.mark.parametrize("rows", ["returns.csv", "shards"])
def test_an_asset_that_has_left_is_sold(rows, large):
    Path("shards").mkdir()
    RETURNS.to_parquet("shards/0.parquet")
    table("held.csv", "weight", HELD | {"Ash": 0.4, "Old Yew": 0.1})
    costs = table("costs.csv", "cost", dict.fromkeys([*NAMES, "Old Yew"], 1e-6))
    line = "portfolio", rows, *LEAST, *TRADING[3:], "--max-turnover=0.3", "--min-weight=0.01"
    [way] = advised(refusal(*line))
    assert "unknown asset 'Old Yew'" in refusal(*line, "--sell=Old Yaw")
    found = answer(*line, *way, "--transaction-costs", costs, "--output=new.csv")
    assert found["objective"] == pytest.approx(traded([0.2, 0.3, 0.4], 0.1, 0.3, 1e-6), rel=1e-6)
    assert found["trades"]["Old Yew"] == -0.1 and found["turnover"] == pytest.approx(0.3)
    assert found["transaction_costs"] == pytest.approx(0.3e-6)
    assert list(answer("portfolio", rows, "--previous-weights=new.csv")["trades"]) == NAMES
    Path("m.toml").write_text('sell = ["Old Yew", "Ash"]')
    assert answer("portfolio", rows, *TRADING[3:], "--mandate=m.toml")["trades"]["Ash"] == -0.4
    _, out, _ = command(*line[:-2], *way, "--max-turnover=0.05", "--json")
    assert json.loads(out)["status"] == "infeasible"


def test_a_misspelt_holding_is_caught():
    table("held.csv", "weight", {"Oak": 0.5, "Elmm": 0.5})
    assert re.search(r"did you mean 'Elm'.*--sell Elmm", refusal(*TRADING))
