import shutil
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import dataset, fs, parquet

import distcomp as dc
from distcomp.data import parquet as reading
from distcomp.data.listing import list_files
from tests.cli.fitting import answer, command, loans
from tests.data.object_store import BUCKET, SECRET, counting, filesystem, minio, uri
from tests.data.test_files import NAMES, ROWS, everything, write_parts
from tests.ray_support import run_python


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    if (program := shutil.which("minio")) is None:
        pytest.skip("needs minio on PATH: conda-forge has it as minio-server")
    with minio(program, tmp_path_factory.mktemp("minio")) as port:
        for kind in ("parquet", "npy", "fortran"):
            upload(port, write_parts(tmp_path_factory.mktemp(kind), kind), kind)
        yield port


def upload(port, folder, path):
    store = filesystem(port)
    for file in filter(lambda each: each.is_file(), folder.rglob("*")):
        fs.copy_files(str(file), f"{BUCKET}/{path}/{file.relative_to(folder)}", None, store)


def put(port, path, rows, **options):
    table = pa.table({f"c{k}": column for k, column in enumerate(rows.T)})
    parquet.write_table(table, f"{BUCKET}/{path}", filesystem=filesystem(port), **options)


@pytest.mark.parametrize("path", ["parquet", "parquet/", "par*/part-*.parquet", "npy", "fortran/*"])
def test_folders_and_globs_give_the_rows_that_were_written(port, path):
    source = dc.data.from_files(uri(port, path))
    assert source.columns == (tuple(NAMES) if path.startswith("par") else None)
    assert_array_equal(everything(source.load())[0], ROWS)
    assert_array_equal(source.take(np.array([999, 0, 405]))[0], ROWS[[999, 0, 405]])


def test_an_object_that_has_changed_is_refused(port):
    put(port, "changing/a.parquet", ROWS, compression=None, use_dictionary=False)
    sources = [dc.data.from_files(uri(port, each)) for each in ("changing", "changing/a.parquet")]
    # As many bytes as before, and most likely within the same second.
    put(port, "changing/a.parquet", ROWS[::-1], compression=None, use_dictionary=False)
    for source in sources:
        with pytest.raises(dc.InputError, match=r"a\.parquet has changed"):
            source.load()


def test_a_pyarrow_dataset_on_the_store_is_checked_by_its_times(port):
    source = dc.data.from_table(dataset.dataset(f"{BUCKET}/parquet", filesystem=filesystem(port)))
    assert_array_equal(np.sort(everything(source.load())[0], axis=0), np.sort(ROWS, axis=0))
    # A listing has milliseconds, and the answer for one object has none.
    for file in list_files(uri(port, "parquet")):
        file.check_unchanged()
        with pytest.raises(dc.InputError, match="has changed"):
            replace(file, modified=file.modified - 2 * 10**9).check_unchanged()


def test_wrong_keys_and_paths_are_refused_by_name(port):
    with pytest.raises(dc.InputError, match=r"no \.npy or Parquet file matches 's3://bucket/none'"):
        dc.data.from_files(uri(port, "none"))
    with pytest.raises(dc.InputError, match=r"cannot read s3://bucket/npy.*ACCESS_DENIED") as error:
        dc.data.from_files(uri(port, "npy").replace("//", f"//nobody:{SECRET}@"))
    assert SECRET not in str(error.value)


@pytest.mark.parametrize("groups", [1, 16])
def test_loading_takes_about_as_many_requests_as_pyarrow(port, groups):
    rows = np.random.default_rng(0).normal(size=(40_000, 20))
    put(port, f"counted{groups}/a.parquet", rows, row_group_size=len(rows) // groups)
    with counting(port) as (relay, requests):
        parquet.read_table(f"{BUCKET}/counted{groups}", filesystem=filesystem(relay))
        theirs = len(requests)
        source = dc.data.from_files(uri(relay, f"counted{groups}"))
        listing = len(requests) - theirs
        assert_array_equal(everything(source.load())[0], rows)
    loading = len(requests) - theirs - listing
    # The listing also looks for the markers of Delta and Hudi tables, in two folders.
    assert 0 < loading <= theirs and listing <= theirs + 8, requests


def test_a_row_group_too_large_to_fetch_whole_is_streamed(port, monkeypatch):
    monkeypatch.setattr(reading, "MOST_FETCHED", 1000)
    assert_array_equal(everything(dc.data.from_files(uri(port, "parquet")).load())[0], ROWS)


def test_a_delta_table_gives_its_latest_version(port, tmp_path):
    deltalake = pytest.importorskip("deltalake")
    for values in ([1.0, 2.0], [3.0, 4.0]):
        table = pa.table({"a": values, "key": ["x", "y"]})
        deltalake.write_deltalake(tmp_path, table, mode="overwrite", partition_by="key")
    upload(port, tmp_path, "delta.parquet")
    rows = everything(dc.data.from_files(uri(port, "delta.parquet"), "key"))
    assert [each.tolist() for each in rows] == [[[3.0], [4.0]], ["x", "y"]]
    assert everything(dc.data.from_files(uri(port, "delta.parquet/key=y/*")))[0].tolist() == [[4.0]]


def test_workers_read_from_the_store_and_write_predictions_to_it(port, tmp_path):
    frame, model = loans(600).drop(columns="region"), tmp_path / "model.json"
    for start in (0, 200, 400):
        frame[start : start + 200].to_parquet(tmp_path / f"{start}.parquet")
    upload(port, tmp_path, "loans")
    answer("fit", uri(port, "loans"), "--target", "repaid", "--output", model)
    predict = ["predict", str(model), uri(port, "loans"), "--output", uri(port, "scored")]
    # Workers take their keys from the environment that their Ray starts in.
    run_python(f"""
        import numpy as np, distcomp as dc
        from distcomp.cli import main
        from distcomp.runtime.engines.private import private_ray
        from tests.data.stores import as_if_large
        with as_if_large(), private_ray(3), dc.Cluster(2) as cluster:
            problem = dc.models.portfolio(dc.data.from_files({uri(port, "parquet")!r}))
            np.save({str(tmp_path / "x")!r}, dc.solve(problem, cluster=cluster).x)
            assert main({predict!r} + ["--workers", "1"]) == 0
    """)
    assert_allclose(np.load(tmp_path / "x.npy"), dc.solve(dc.models.portfolio(ROWS)).x, atol=1e-9)
    frame.to_parquet(whole := tmp_path / "whole.parquet")
    written = parquet.read_table(f"{BUCKET}/scored", filesystem=filesystem(port))
    assert_allclose(written["probability"], answer("predict", model, whole)["probability"])
    listed = filesystem(port).get_file_info(fs.FileSelector(f"{BUCKET}/scored", recursive=True))
    assert [each.base_name for each in listed] == ["0.parquet", "200.parquet", "400.parquet"]
    assert "must be a new or empty folder" in command(*predict)[2]
