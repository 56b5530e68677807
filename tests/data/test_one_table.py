"""The same rows give the same answer, or the same refusal, wherever they are stored.

Ray Datasets get the same draws in `test_ray_datasets.py`.
"""

import os
from collections import Counter
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pyarrow import parquet

import distcomp as dc
from distcomp.data.parquet import ParquetTable
from tests.cli.fitting import answer, command, loans
from tests.data.stores import ASSETS, DAYS, ROWS, as_if_large, drawn, paths_of, tables_of

pytest.importorskip("deltalake")
pytest.importorskip("polars")

DRAWS = int(os.environ.get("DISTCOMP_TEST_DRAWS", "12"))
VALUES = np.random.default_rng(0).normal(0.001, [0.01, 0.02, 0.015], (ROWS, 3))
RETURNS = pd.DataFrame(VALUES, DAYS.rename("date"), ASSETS)
RECENT = {"objective": "min-risk", "half_life": 10}


def recent(returns):
    return dc.solve(dc.models.portfolio(returns, **RECENT)).x


def written(folder, parts):
    for name, part in parts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        part.to_parquet(folder / f"{name}.parquet")
    return folder


@pytest.mark.parametrize("seed", range(DRAWS))
def test_every_store_gives_what_the_clean_numbers_give(seed, tmp_path):
    draw, rng = drawn(seed), np.random.default_rng(seed)
    paths = paths_of(draw, rng, tmp_path)
    with as_if_large() if seed % 2 else nullcontext():
        for given in (*paths[1:], *tables_of(draw, rng, tmp_path)):
            draw.check(given)
        for path in (paths[0], rng.choice(paths[1:])):
            if isinstance(draw.expected, str):
                code, _, said = command(*draw.command(path))
                assert code == 2 and draw.expected in said
            else:
                weights = answer(*draw.command(path))["weights"]
                assert weights == pytest.approx(draw.expected, abs=1e-7)


@pytest.mark.parametrize(
    ("names", "reason"),
    [
        (["jan", "feb"], "not numbered in sequence"),
        (["12-2023", "01-2024"], "not numbered in sequence"),
        (["k=0/part", "k=1/part"], "partitions keep them in no order"),
        (["part-9", "part-10"], None),
        (["2023-12", "2024-01"], None),
    ],
)
def test_without_dates_an_order_is_needed(tmp_path, names, reason):
    bare = RETURNS.reset_index(drop=True)
    written(tmp_path, dict(zip(names, (bare[:50], bare[50:]), strict=True)))
    listed = dc.data.from_files([tmp_path / f"{name}.parquet" for name in names])
    assert_allclose(recent(listed), recent(VALUES), atol=1e-9)
    if reason is None:
        assert_allclose(recent(dc.data.from_files(tmp_path)), recent(VALUES), atol=1e-9)
        return
    with pytest.raises(dc.InputError, match=f"half_life needs the order.*no dates and .*{reason}"):
        recent(dc.data.from_files(tmp_path))
    assert recent(dc.data.from_files(tmp_path, dates=False)).sum() == pytest.approx(1)
    written(tmp_path, {name: (1 + bare).cumprod() * 50 for name in names})
    with pytest.raises(dc.InputError, match=f"from prices needs the order.*{reason}"):
        dc.read_returns(tmp_path, prices=True)


def test_a_date_in_two_partitions_leaves_the_order_open(tmp_path):
    written(tmp_path, {"k=a/0": RETURNS[:60], "k=b/0": RETURNS[59:]})
    with pytest.raises(dc.InputError, match=r"k=a/0\.parquet and .*k=b.* have the same date"):
        recent(dc.data.from_files(tmp_path))


def test_keys_alone_can_give_the_dates(tmp_path):
    keyed = RETURNS.assign(year=DAYS.year, month=DAYS.month).reset_index(drop=True)
    keyed.to_parquet(tmp_path, partition_cols=["month", "year"], index=False)
    assert_allclose(recent(dc.data.from_files(tmp_path)), recent(VALUES), atol=1e-9)


def test_a_frame_that_runs_newest_first_keeps_its_weights_by_position(tmp_path):
    counts = np.random.default_rng(1).integers(1, 4, ROWS)
    expected = dc.solve(dc.models.portfolio(VALUES, sample_weight=counts, **RECENT)).x
    RETURNS[::-1].to_csv(tmp_path / "r.csv")
    for frame in (RETURNS[::-1], RETURNS[::-1].to_period("D"), dc.read_returns(tmp_path / "r.csv")):
        problem = dc.models.portfolio(frame, sample_weight=counts[::-1], **RECENT)
        assert_allclose(dc.solve(problem).x, expected, atol=1e-9)


def test_a_frame_is_not_copied_and_keeps_its_names(large):
    frame = pd.DataFrame(VALUES, np.arange(1900, 1900 + 9 * ROWS, 9), ["a  b", 7, 7], copy=False)
    [source] = dc.models.portfolio(frame).sources
    assert source.columns == ("a  b", "7", "7") and np.shares_memory(source.arrays[0], VALUES)


@pytest.mark.parametrize("level", [{"names": ["path"]}, {}])
@pytest.mark.parametrize("keys", [range(2), "ab"])
def test_stacked_scenarios_are_no_long_table(keys, level):
    stacked = pd.concat(dict.fromkeys(keys, RETURNS), **level)
    assert_allclose(
        dc.solve(dc.models.portfolio(stacked)).x, dc.solve(dc.models.portfolio(VALUES)).x
    )


def test_a_code_is_found_although_the_first_rows_share_it(large):
    table = pa.table(RETURNS.assign(batch=np.arange(ROWS) // 50))
    with pytest.warns(dc.DataWarning, match="left out.*'batch'"):
        assert_allclose(recent(table), recent(VALUES), atol=1e-9)


def test_numbers_that_a_model_leaves_out_are_named():
    with pytest.warns(dc.DataWarning, match="left out.*'year'"):
        problem = dc.models.portfolio(RETURNS.assign(year=DAYS.year))
    assert list(dc.solve(problem).weights) == ASSETS


@pytest.mark.parametrize("is_large", [False, True])
def test_the_same_rows_are_held_out_whatever_the_order(tmp_path, is_large):
    frame = loans(ROWS).assign(day=DAYS)
    frame.to_csv(tmp_path / "one.csv", index=False)
    written(tmp_path / "dated", {"b": frame[:70], "a": frame[70:]})
    flags = "--target=repaid", "--l2=0.01", "--holdout=0.3"
    expected = answer("fit", tmp_path / "one.csv", *flags)
    with as_if_large() if is_large else nullcontext():
        found = answer("fit", tmp_path / "dated", *flags)
        written(tmp_path / "bare", {"b": loans(ROWS)[:70], "a": loans(ROWS)[70:]})
        [warning] = answer("fit", tmp_path / "bare", *flags)["warnings"]
    assert found["holdout"] == pytest.approx(expected["holdout"]) and not found["warnings"]
    assert "no dates" in warning and "held out as they are stored" in warning


@pytest.mark.parametrize("is_large", [False, True])
def test_each_cell_is_decoded_once_but_for_a_sample(tmp_path, monkeypatch, is_large):
    written(tmp_path, {"b": RETURNS[:60], "a": RETURNS[60:]})
    decoded, batches = Counter(), ParquetTable.batches

    def counting(self, columns, *others):
        for start, batch in batches(self, columns, *others):
            decoded.update(dict.fromkeys(columns, len(batch)))
            yield start, batch

    monkeypatch.setattr(ParquetTable, "batches", counting)
    with as_if_large() if is_large else nullcontext():
        assert_allclose(recent(dc.data.from_files(tmp_path)), recent(VALUES), atol=1e-9)
    assert decoded == dict.fromkeys(["date", *ASSETS], ROWS + 40 * is_large)


def test_shards_whose_types_or_columns_differ(tmp_path):
    flat = RETURNS.reset_index()
    parquet.write_table(pa.table(flat[:60].assign(date=DAYS.date[:60])), tmp_path / "a.parquet")
    flat[60:].astype({"Oak": "Float64"}).assign(Yew=0.01).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(dc.InputError, match=r"missing values.*'Yew'.*a\.parquet lacks \['Yew'\]"):
        dc.read_returns(tmp_path)
    assert_allclose(dc.read_returns(tmp_path, missing="drop-columns"), VALUES)
    flat[60:].astype({"date": str}).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(dc.InputError, match=r"'date' holds date32.*a\.parquet, but .*string in"):
        dc.read_returns(tmp_path)


def test_options_that_a_model_would_ignore_are_refused():
    table = pa.table(RETURNS)
    with pytest.raises(dc.InputError, match="prices= does not apply to this model"):
        dc.models.risk_averse(dc.data.from_table(table, "Oak", prices=True), None, "squared")
    with pytest.raises(dc.InputError, match="missing= applies to portfolios and linear models"):
        dc.level(np.mean, np.mean, dc.data.from_table(table, missing="drop-rows"))
    with pytest.raises(TypeError, match="did you mean 'prices'"):
        dc.data.from_table(table, price=True)


def test_labels_in_arrays_lose_their_stray_spaces_too():
    frame = loans(ROWS)
    X, y = frame[["income", "debt"]].to_numpy(), frame.repaid
    padded = dc.solve(dc.models.risk_averse(X, y.mask(frame.index % 5 == 0, " " + y)))
    assert_allclose(padded.x, dc.solve(dc.models.risk_averse(X, y == "yes")).x)
    with pytest.raises(dc.InputError, match="y is blank at row 3"):
        dc.models.risk_averse(X, y.mask(frame.index == 3, " "))
