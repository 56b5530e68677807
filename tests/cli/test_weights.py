"""`--weights` and `--half-life`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import distcomp as dc
from distcomp.cli import main
from tests.core.peers import labelled, portfolio_optimum, returns

TABLE = returns(200, 3)
COUNTS = np.random.default_rng(0).integers(4, size=200)
DAYS = pd.date_range("2024-01-01", periods=200, name="Date")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, code=0):
        assert main([*command.split(), "--json"]) == code
        printed = capsys.readouterr()
        return printed.err if code else json.loads(printed.out)

    return run


def dated(table, **more):
    return pd.DataFrame(table, DAYS, list("abc")).assign(**more)


@pytest.mark.parametrize("file", ["r.csv", "shards"])
def test_a_column_of_weights_is_no_asset(file, run):
    dated(TABLE, w=COUNTS).to_csv("r.csv")
    Path("shards").mkdir()
    dated(TABLE, w=COUNTS).to_parquet("shards/0.parquet")
    optimum = portfolio_optimum(TABLE, "variance", sample_weight=COUNTS)
    found = run(f"portfolio {file} --weights w")
    assert list(found["weights"]) == list("abc") and found["objective"] == pytest.approx(optimum)
    assert run(f"compare {file} --weights w --methods agd")["optimum"] == pytest.approx(optimum)
    (point,) = run(f"frontier {file} --weights w --risk-aversions 1")["points"]
    gains = np.repeat(TABLE, COUNTS, axis=0) @ list(point["weights"].values())
    assert_allclose([point["mean_return"], point["deviation"]], [gains.mean(), gains.std()])


@pytest.mark.parametrize("order", [1, -1])
def test_the_newest_row_weighs_most_whatever_the_files_order(order, run):
    weights = COUNTS * 0.5 ** (np.arange(200)[::-1] / 30)
    dated(TABLE, w=COUNTS)[::order].to_csv("r.csv")
    found = run("portfolio r.csv --weights w --half-life 30")
    assert found["objective"] == pytest.approx(
        portfolio_optimum(TABLE, "variance", sample_weight=weights)
    )

    dated(100 * np.cumprod(1 + TABLE / 100, axis=0), w=COUNTS)[::order].to_csv("p.csv")
    found = run("portfolio p.csv --prices --weights w --half-life 30 --risk-aversion 100")
    optimum = portfolio_optimum(TABLE[1:], "variance", sample_weight=weights[1:])
    assert found["objective"] == pytest.approx(optimum / 100)


def test_a_published_file_on_two_workers(real_data, run, two_workers):
    path = real_data / "returns/published/49_Industry_Portfolios.CSV"
    table = dc.read_returns(path, missing="drop-rows").to_numpy()
    weights = 0.5 ** (np.arange(len(table))[::-1] / 500)
    found = run(f"portfolio {path} --missing drop-rows --half-life 500 --workers 2")
    optimum = portfolio_optimum(table, "variance", sample_weight=weights)
    assert found["objective"] == pytest.approx(optimum, rel=1e-9)


@pytest.mark.parametrize("file", ["rows.csv", "shards", "bare.csv", "arrays"])
@pytest.mark.parametrize("flags", ["", "--loss huber", "--max-negative-loss 0.2"])
def test_a_weighted_fit_and_its_scores_are_those_of_repeated_rows(file, flags, run):
    X, y, _ = labelled(200, 3)
    frame = pd.DataFrame(np.c_[X[:, 0], COUNTS, X[:, 1:], y], columns=list("awbcy"))
    frame.drop(columns="w").loc[frame.index.repeat(COUNTS)].to_csv("repeated.csv", index=False)
    frame.to_csv("rows.csv", index=False)
    frame.to_csv("bare.csv", index=False, header=False)
    for folder in ("shards", "arrays"):
        Path(folder).mkdir()
    frame.to_parquet("shards/0.parquet")
    np.save("arrays/0.npy", frame.to_numpy())
    expected = run(f"fit repeated.csv --target y {flags}")
    found = run(f"fit {file} --target -1 --weights 1 {flags} --output model.json")
    assert_allclose(*(list(each["weights"].values()) for each in (found, expected)), atol=1e-7)
    scored = run(
        f"predict model.json {'rows' if file in ('rows.csv', 'shards') else 'bare'}.csv --weights 1"
    )
    for name in ("loss", "tail_loss", "rmse" if "huber" in flags else "accuracy"):
        assert_allclose([found[name], scored[name]], expected[name], rtol=1e-6)


@pytest.mark.parametrize(
    ("cell", "flags", "message"),
    [
        (-1, "--weights w", "line 7, column 'w' holds -1, but a weight cannot be negative"),
        ("heavy", "--weights w", "holds 'heavy', which is not a number"),
        ("", "--weights w", "missing values in 1 column: 'w'"),
        ("inf", "--weights w", "not finite"),
        (0, "--weights w", "no positive weight"),
        (1, "--weights weight", "unknown column 'weight'"),
    ],
)
@pytest.mark.parametrize("command", ["portfolio r.csv", "fit r.csv --target a --loss squared"])
def test_bad_weights_are_named(command, cell, flags, message, run):
    dated(TABLE, w=[0] * 5 + [cell] + [1 * (cell != 0)] * 194).to_csv("r.csv")
    assert message in run(f"{command} {flags}", code=2)


def test_a_row_without_a_weight_can_be_dropped(run):
    dated(TABLE, w=np.where(COUNTS > 0, COUNTS, np.nan)).to_csv("r.csv")
    optimum = portfolio_optimum(TABLE, "variance", sample_weight=COUNTS)
    for rule in ("drop-rows", "drop-columns"):
        assert run(f"portfolio r.csv --weights w --missing {rule}")["objective"] == pytest.approx(
            optimum
        )


@pytest.mark.parametrize("weights", [np.arange(1, 201), np.arange(1800, 2000)])
@pytest.mark.parametrize("dates", [True, False])
def test_weights_that_look_like_row_labels(weights, dates, run):
    dated(TABLE, year=weights)[["year", *"abc"]].to_csv("r.csv", index=dates)
    optimum = portfolio_optimum(TABLE, "variance", sample_weight=weights)
    assert run("portfolio r.csv --weights year")["objective"] == pytest.approx(optimum)


@pytest.mark.parametrize("command", ["portfolio {}", "fit {} --target a --loss squared"])
@pytest.mark.parametrize("rule", ["error", "drop-columns"])
def test_a_gap_in_a_row_of_no_weight_changes_nothing(command, rule, run):
    dated(TABLE, w=COUNTS).to_csv("whole.csv")
    dated(np.where(COUNTS[:, None] > 0, TABLE, np.nan), w=COUNTS).to_csv("gaps.csv")
    found, expected = (
        run(f"{command.format(name)} --weights w --missing {rule}")
        for name in ("gaps.csv", "whole.csv")
    )
    assert found["weights"] == pytest.approx(expected["weights"])
