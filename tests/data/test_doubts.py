"""Warnings about shards. Any that a test does not expect is an error."""

import json
import resource
import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import distcomp as dc
from distcomp.data import shards
from tests.cli.fitting import command
from tests.data.test_files import ROWS, everything, write_parts

RANDOM = np.random.default_rng(0)
CLEAN = pd.DataFrame(RANDOM.normal(0.001, 0.01, (400, 3)), columns=list("abc"))
# Each with its warning, and the flag that settles it.
FAULTS = {
    "id": (CLEAN.assign(id=RANDOM.permutation(400) * 977), "identifier.*'id'", "--exclude=id"),
    "counter": (CLEAN.assign(n=np.arange(400)), "identifier.*'n'", "--columns=a,b,c"),
    "code": (
        CLEAN.assign(b=CLEAN.b.mask(CLEAN.index == 390, -99.99)),
        "-99.99 in 'b'",
        "--no-sentinels",
    ),
    "prices": (100 * (1 + CLEAN).cumprod(), "look like prices: 'a', 'b', 'c'", "--assume-returns"),
}


def written(folder, frame):
    """The first file alone is too short to show anything."""
    for start, stop in ((0, 1), (1, 250), (250, 400)):
        frame[start:stop].to_parquet(folder / f"{start}.parquet")
    return folder


@pytest.mark.parametrize("fault", FAULTS)
def test_a_solve_warns_once_in_process_and_from_workers(tmp_path, two_workers, fault):
    frame, message, _ = FAULTS[fault]
    problem = dc.models.portfolio(dc.data.from_files(written(tmp_path, frame)))
    for cluster in (None, two_workers):
        with pytest.warns(dc.DataWarning, match=message) as caught:
            dc.solve(problem, cluster=cluster)
        assert [each.filename for each in caught] == [__file__]


@pytest.mark.parametrize("fault", FAULTS)
def test_the_command_warns_on_stderr_and_in_json_until_told(tmp_path, fault):
    frame, message, flag = FAULTS[fault]
    _, out, err = command("portfolio", written(tmp_path, frame), "--json")
    [warning] = json.loads(out)["warnings"]
    assert pd.Series([warning]).str.contains(message).all() and f"warning: {warning}" in err
    _, out, err = command("portfolio", tmp_path, flag, "--json")
    assert not json.loads(out).get("warnings") and "warning" not in err


def test_codes_are_found_in_float32_in_targets_and_in_tables(tmp_path):
    frame = FAULTS["code"][0]
    np.save(tmp_path / "a.npy", frame.to_numpy(np.float32))
    [warning] = dc.data.from_files(tmp_path, 1).load().warnings
    assert "-99.99 in '1'" in warning
    with pytest.warns(dc.DataWarning, match="-99.99 in 'b'"):
        dc.data.from_table(frame)


def test_counts_and_smooth_features_of_a_regression_are_no_cause(tmp_path):
    frame = FAULTS["prices"][0].assign(
        age=RANDOM.integers(18, 90, 400),
        paid=RANDOM.integers(10**6, size=400),
        is_valid=RANDOM.integers(2, size=400),
    )
    folder = written(tmp_path, frame.assign(id=np.arange(400)))
    assert dc.data.from_files(folder, "a", exclude="id").load().warnings == ()
    assert dc.data.from_files(folder, "a", columns="id").load().warnings == ()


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
