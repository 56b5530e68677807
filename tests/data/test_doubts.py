"""Faults in shards, before and after the first rows. Any warning not expected is an error."""

import json
import resource
import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import distcomp as dc
from distcomp.data import shards
from tests.cli.fitting import answer, command
from tests.data.test_files import ROWS, everything, write_parts

RANDOM = np.random.default_rng(0)
CLEAN = pd.DataFrame(RANDOM.normal(0.001, 0.01, (400, 3)), columns=list("abc"))
# Each with what is said of it, and the flag that settles it.
FAULTS = {
    "code": (
        CLEAN.assign(b=CLEAN.b.mask(CLEAN.index == 390, -99.99)),
        "missing values.*'b'",
        "--no-sentinels",
    ),
    "gap": (
        CLEAN.assign(b=CLEAN.b.mask(CLEAN.index == 390)),
        "missing values.*'b'",
        "--missing=drop-rows",
    ),
    "prices": (100 * (1 + CLEAN).cumprod(), "'a', 'b', 'c' look like prices", "--assume-returns"),
}
pytestmark = pytest.mark.usefixtures("large")


def written(folder, frame):
    """The first file alone is too short to show anything."""
    for start, stop in ((0, 1), (1, 250), (250, 400)):
        frame[start:stop].to_parquet(folder / f"{start}.parquet")
    return folder


@pytest.mark.parametrize("fault", FAULTS)
def test_shards_are_refused_in_process_and_by_workers_until_told(tmp_path, two_workers, fault):
    frame, message, flag = FAULTS[fault]
    source = dc.data.from_files(written(tmp_path, frame))
    for cluster in (None, two_workers):
        with pytest.raises(dc.InputError, match=f"{message}.*{flag.partition('=')[0]}"):
            dc.solve(dc.models.portfolio(source), cluster=cluster)
    assert answer("portfolio", tmp_path, flag)["warnings"] == []


def test_an_impossible_return_is_warned_of_once(tmp_path, two_workers):
    frame = CLEAN.assign(b=CLEAN.b.mask(CLEAN.index.isin([100, 390]), -66))
    problem = dc.models.portfolio(dc.data.from_files(written(tmp_path, frame)))
    for cluster in (None, two_workers):
        with pytest.warns(
            dc.DataWarning, match=r"row 99 .*1\.parquet, column 'b' holds -66"
        ) as caught:
            dc.solve(problem, cluster=cluster)
        assert [each.filename for each in caught] == [__file__]
    assert "--missing-values=-66" in answer("portfolio", tmp_path)["warnings"][0]


def test_a_gap_in_a_row_of_no_weight_is_excused(tmp_path):
    weights = 1.0 * (CLEAN.index != 390)
    expected = dc.solve(dc.models.portfolio(CLEAN.drop(index=390).to_numpy())).x
    folder = written(tmp_path, FAULTS["gap"][0].assign(w=weights))
    for problem in (
        dc.models.portfolio(dc.data.from_files(folder, weights="w")),
        dc.models.portfolio(dc.data.from_files(folder, exclude="w"), sample_weight=weights),
        dc.models.portfolio(FAULTS["gap"][0], sample_weight=weights),
    ):
        assert dc.solve(problem).x == pytest.approx(expected)


def test_a_level_is_warned_of_codes_in_float32_in_targets_and_in_tables(tmp_path):
    frame = FAULTS["code"][0]
    np.save(tmp_path / "a.npy", frame.to_numpy(np.float32))
    [warning] = dc.data.from_files(tmp_path, 1).load().warnings
    assert "-99.99 in '1'" in warning
    with pytest.warns(dc.DataWarning, match="-99.99 in 'b'"):
        dc.level(np.mean, np.mean, dc.data.from_table(frame))


def test_counts_and_smooth_features_of_a_regression_are_no_cause(tmp_path):
    frame = FAULTS["prices"][0].assign(
        age=RANDOM.integers(18, 90, 400),
        paid=RANDOM.integers(10**6, size=400),
        is_valid=RANDOM.integers(2, size=400),
    )
    folder = written(tmp_path, frame.assign(id=np.arange(400)))
    fit = "fit", folder, "--target=a", "--loss=squared", "--risk-aversion=0"
    assert "'id' looks like an identifier" in answer(*fit)["warnings"][0]
    assert (
        answer(*fit, "--exclude=id")["warnings"] == answer(*fit, "--columns=id")["warnings"] == []
    )


def test_a_scratch_disk_that_is_full_or_fills_up_is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(shards, "IN_MEMORY_BYTES", 0)
    source = dc.data.from_files(write_parts(tmp_path, "parquet"))
    assert source.load().warnings == ()
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    # The system then fails a write part of the way through, as on a disk that fills up.
    resource.setrlimit(resource.RLIMIT_FSIZE, (ROWS.nbytes // 2, before[1]))
    try:
        loaded = source.load()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert "every pass will decode" in loaded.warnings[0] and "too large" in loaded.warnings[0]
    assert_array_equal(everything(loaded)[0], ROWS)
    monkeypatch.setattr(shards, "SCRATCH_ROOM", shutil.disk_usage(tmp_path).total)
    _, out, err = command("portfolio", tmp_path, "--json")
    assert "MB free" in json.loads(out)["warnings"][0] and "warning: every pass" in err


def test_workers_report_a_scratch_disk_without_room(tmp_path, two_workers):
    class OnAFullDisk(shards.TableSource):
        def load(self):
            from unittest.mock import patch

            with patch.multiple(shards, IN_MEMORY_BYTES=0, SCRATCH_ROOM=np.inf):
                return super().load()

    files = dc.data.from_files(write_parts(tmp_path, "parquet"))
    with pytest.warns(dc.DataWarning, match="every pass will decode.*MB free") as caught:
        dc.solve(dc.models.portfolio(OnAFullDisk(files.tables, files.layout)), cluster=two_workers)
    assert len(caught) == 1
