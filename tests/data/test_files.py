import os
import pickle
from contextlib import nullcontext
from datetime import date, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import parquet

import distcomp as dc
from distcomp.data import arrow, npy, piecewise, shards
from distcomp.data.files import from_files, is_pattern
from distcomp.data.piecewise import SpilledSource
from distcomp.data.source import ArraySource
from distcomp.io import read_labelled
from tests.ray_support import run_python

ROWS = np.random.default_rng(0).normal(0.1, 1.0, (1000, 5)).astype(np.float32)
NAMES = ["a", "BRK.B", "c", "d", "e"]
# Uneven and empty parts, and more than ten so that their order is not alphabetical.
CUTS = [0, 0, 1, 3, 400, 400, 410, 420, 430, 440, 450, 990]


def write_parquet(path, rows, names=NAMES):
    parquet.write_table(pa.table(dict(zip(names, rows.T, strict=True))), path, row_group_size=170)


WRITERS = {
    "npy": (".npy", np.save),
    "fortran": (".npy", lambda path, rows: np.save(path, np.asfortranarray(rows))),
    "big-endian": (".npy", lambda path, rows: np.save(path, rows.astype(">f4"))),
    "parquet": (".parquet", write_parquet),
}


def write_parts(folder, kind, rows=ROWS):
    suffix, write = WRITERS[kind]
    for number, part in enumerate(np.split(rows, CUTS)):
        write(folder / f"part-{number}{suffix}", part)
    return folder


def everything(source):
    return source.read(0, source.n_rows)


@pytest.fixture(params=["memory", "disk", "no room"])
def held(request, monkeypatch):
    """Each way in which a shard is held, with pieces small enough for a test to cross them."""
    monkeypatch.setattr(npy, "BLOCK_BYTES", 700)
    monkeypatch.setattr(arrow, "BATCH_CELLS", 1)
    if request.param != "memory":
        monkeypatch.setattr(shards, "IN_MEMORY_BYTES", 0)
    if request.param == "no room":
        monkeypatch.setattr(piecewise, "scratch_folder", lambda: "/no/such/folder")
    return request.param


@pytest.mark.parametrize("uri", [False, True])
@pytest.mark.parametrize("kind", WRITERS)
def test_parts_read_and_take_the_rows_that_were_written(tmp_path, kind, uri, held):
    write_parts(tmp_path, kind)
    source = from_files(tmp_path.as_uri() if uri else tmp_path, target=2, groups=-1)
    assert (source.n_rows, source.shapes) == (1000, ((3,), (), ()))
    assert source.columns == (("a", "BRK.B", "d") if kind == "parquet" else None)
    shard = pickle.loads(pickle.dumps(source.part(2, 997).part(5, 990))).load()
    mapped = kind in ("npy", "big-endian") and not uri
    on_disk = SpilledSource if held == "disk" and not mapped else shards.TableSource
    assert type(shard) is (ArraySource if held == "memory" else on_disk)
    expected, rng = ROWS[7:992], np.random.default_rng(1)
    picks = [rng.integers(985, size=size) for size in (0, 1, 7, 3000)]
    cases = [(shard.take(each), each) for each in [*picks, np.sort(picks[2])]]
    cases += [(shard.read(*span), slice(*span)) for span in [(0, 985), (10, 20), (380, 460)]]
    for (features, target, groups), rows in cases:
        assert features.dtype == np.float32 and features.flags.c_contiguous
        assert_array_equal(features, expected[rows][:, [0, 1, 3]])
        assert_array_equal(target, expected[rows, 2])
        assert_array_equal(groups, expected[rows, 4])


@pytest.mark.parametrize(("target", "columns"), [(0, slice(1, 5)), (-1, slice(0, 4))])
def test_a_target_at_the_edge_leaves_the_features_mapped(tmp_path, target, columns):
    np.save(tmp_path / "rows.npy", ROWS)
    features, labels = from_files(tmp_path, target).read(10, 900)
    assert features.strides == ROWS.strides and not features.flags.writeable
    assert_array_equal(features, ROWS[10:900, columns])
    assert_array_equal(labels, ROWS[10:900, target])


def test_a_row_group_of_many_batches_is_decoded_once_for_a_sample(tmp_path, monkeypatch, held):
    rows = np.arange(10_000.0).reshape(5000, 2)
    parquet.write_table(pa.table({"a": rows[:, 0], "b": rows[:, 1]}), tmp_path / "one.pq")
    decoded, real = [], parquet.ParquetFile.iter_batches
    monkeypatch.setattr(
        parquet.ParquetFile, "iter_batches", lambda *a, **k: decoded.append(1) or real(*a, **k)
    )
    shard, picks = from_files(tmp_path).load(), np.random.default_rng(0).integers(5000, size=300)
    assert_array_equal(shard.take(picks)[0], rows[picks])
    assert len(decoded) == 1 + (held == "no room")
    assert_array_equal(shard.read(1000, 3100)[0], rows[1000:3100])


@pytest.mark.parametrize("prefix", ["", "file://"])
@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("", [2, 10, 11, 12]),
        ("/year=9/2.npy", [2]),
        ("/year=*", [2, 10, 11, 12]),
        ("/year=*/", [2, 10, 11, 12]),
        ("/year=9/*", [2, 10]),
        ("/*/1[01].npy", [10, 11]),
        ("/**/1*.npy", [10, 11, 12]),
        ("/_t*/*.npy", [7]),
        ("/*", [2, 10, 11, 12]),
        ("/**/*.npy", [2, 10, 11, 12]),
    ],
)
def test_patterns_find_files_in_natural_order(tmp_path, prefix, pattern, expected):
    for name in ["year=9/10", "year=9/2", "year=10/11", "year=10/x/12", "_temporary/7", ".old/8"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        np.save(tmp_path / name, [float(name.split("/")[-1])])
    (tmp_path / "year=9/_SUCCESS").write_text("done")
    (tmp_path / "year=10/notes.txt").write_text("not data")
    (tmp_path / "year=10/0.npy").touch()
    assert everything(from_files(f"{prefix}{tmp_path}{pattern}"))[0].ravel().tolist() == expected


def test_a_list_keeps_its_order_and_relative_paths_are_fixed_at_once(tmp_path, monkeypatch):
    np.save(tmp_path / "a[1].npy", ROWS[:3])
    np.save(tmp_path / "b.npy", ROWS[3:5].astype(np.float64))
    monkeypatch.chdir(tmp_path)
    source = from_files(["b.npy", "a[1].npy"])
    assert [is_pattern(each) for each in ("b.npy", "a[1].npy", "missing.csv")] == [False] * 3
    assert [is_pattern(each) for each in (".", "*.npy", "s3://bucket/a.npy")] == [True] * 3
    monkeypatch.chdir("/")
    assert_array_equal(everything(source)[0], ROWS[[3, 4, 0, 1, 2]].astype(float), strict=True)


def test_dates_and_the_pandas_index_are_never_features(tmp_path):
    frame = pd.DataFrame({"a": ROWS[:3, 0], "Date": [20240101, 20240102, 20240103]}, [7, 3, 9])
    frame["flag"], frame["y"] = [True, False, True], [1, 0, 1]
    frame["day"], frame["at"] = [date(2024, 1, 1)] * 3, pd.date_range("2024", periods=3, tz="UTC")
    frame["month"] = pd.period_range("2024-01", periods=3, freq="M")
    frame.to_parquet(tmp_path / "1.parquet")
    frame.rename_axis("id")[["y", "flag", "a"]].to_parquet(tmp_path / "2.parquet")
    source = from_files(tmp_path, target="4")
    features, target = everything(source)
    assert source.columns == ("a", "flag")
    expected = np.tile(frame[["a", "flag"]].to_numpy(np.float32), (2, 1))
    assert_array_equal(features, expected, strict=True)
    assert_array_equal(target, np.array([1, 0, 1] * 2), strict=True)


def test_text_labels_and_groups(tmp_path, held):
    frame = pd.DataFrame({"y": ["no", "yes", "no"], "x": [Decimal("1.5")] * 3, "g": list("abc")})
    frame.to_parquet(tmp_path / "1.parquet")
    frame.astype({"y": "category"}).to_parquet(tmp_path / "2.parquet")
    rows = from_files(tmp_path, "y", groups="g").load().take(np.array([4, 0, 2]))
    assert [each.tolist() for each in rows] == [[[1.5]] * 3, ["yes", "no", "no"], ["b", "a", "c"]]


@pytest.mark.parametrize("hole", [[1.0, None], [1, None], [True, None], [None, None]])
def test_a_null_is_reported_by_row_and_column(tmp_path, hole, large):
    write_parquet(tmp_path / "1.parquet", ROWS[:50, :2], ["a", "b"])
    parquet.write_table(pa.table({"a": [1.0, 2.0], "b": hole}), tmp_path / "2.parquet")
    with pytest.raises(dc.InputError, match=rf"'b', as on row {hole.index(None)} .*2\.parquet"):
        dc.solve(dc.models.portfolio(from_files(tmp_path)))


@pytest.mark.parametrize("label", ["yes", 1])
def test_a_missing_label_is_reported_by_file_row_and_column(tmp_path, label):
    table = pa.table({"a": [1.0] * 4, "y": [label, label, label, None]})
    parquet.write_table(table, tmp_path / "1.parquet", row_group_size=2)
    with pytest.raises(dc.InputError, match=r"1.parquet has no value at row 3, column 'y'"):
        from_files(tmp_path, "y").load()


def table_writer(**columns):
    return lambda path: parquet.write_table(pa.table(columns), path)


def npy_writer(array, cut=0):
    def write(path):
        with path.open("wb") as stream:
            np.save(stream, array)
            stream.truncate(stream.tell() - cut)

    return write


GOOD = table_writer(a=[1.0], y=[1])


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (GOOD, table_writer(b=[1.0], y=[1]), r"second.*first.*lacks \['a'\] and adds \['b'\]"),
        (GOOD, table_writer(a=["x"], y=[1]), "column 'a' of .*second holds text"),
        (GOOD, table_writer(a=[[1.0]], y=[1]), "'a' of .*second holds lists of 1 .* single"),
        (GOOD, table_writer(a=[timedelta(1)], y=[1]), "column 'a' of .*second holds duration"),
        (npy_writer(ROWS), npy_writer(ROWS[:, :0]), "second has rows but no columns"),
        (GOOD, table_writer(a=[1.0], y=["x"]), "'y' holds text in .*second, but numbers in"),
        (GOOD, npy_writer(ROWS[:, :2]), "second and .*first cannot be mixed"),
        (GOOD, lambda path: path.write_text("a,y\n1,1"), "second is neither"),
        (GOOD, lambda path: path.write_bytes(b"PAR1" + bytes(50)), "cannot read .*second"),
        (GOOD, lambda path: path.write_bytes(b"\x93NUMPY\x01"), "cannot read .*second"),
        (GOOD, lambda path: path.write_bytes(b"\x93NUMPY\x01\0\2\0{("), "cannot read .*second"),
        (npy_writer(ROWS), npy_writer(ROWS[:, :4]), "second has 4 columns, but .*first has 5"),
        (npy_writer(ROWS), npy_writer(ROWS, cut=1), "second is cut short"),
        (npy_writer(ROWS), npy_writer(np.array([{}])), "second holds pickled objects"),
        (npy_writer(ROWS), npy_writer(ROWS[None]), r"second must hold rows.*\(1, 1000, 5\)"),
        (npy_writer(ROWS), npy_writer(ROWS * 1j), "second must hold.*complex"),
        (npy_writer(ROWS[:0]), npy_writer([]), "first and the 1 other file.* no rows"),
        (npy_writer(ROWS[:, 0]), npy_writer([]), "first has no columns to use as features"),
    ],
)
def test_unusable_files_are_refused_by_name(tmp_path, first, second, message):
    first(tmp_path / "first")
    second(tmp_path / "second")
    with pytest.raises(dc.InputError, match=message) as refusal:
        from_files(tmp_path / "*", target=-1)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("parquet", {"target": "BRK"}, "unknown target column 'BRK' .did you mean 'BRK.B'"),
        ("parquet", {"target": 5}, "target is column 5, but the files have 5"),
        ("parquet", {"target": 1.5}, "target must be a name or position"),
        ("parquet", {"target": "e", "groups": -1}, "same column"),
        ("parquet", {"groups": "e"}, "groups needs a target"),
        ("npy", {"target": "y"}, "columns have no names"),
        ("npy", {"pattern": "/no/such/*.npy"}, "no .npy or Parquet file matches"),
        ("npy", {"pattern": "file:///no/such"}, "no .npy or Parquet file matches"),
        ("npy", {"pattern": []}, "pattern must be"),
        ("npy", {"pattern": ROWS}, "pattern must be"),
    ],
)
def test_bad_arguments_are_refused(tmp_path, kind, options, message):
    with pytest.raises(dc.InputError, match=message) as refusal:
        from_files(**{"pattern": write_parts(tmp_path, kind), **options})
    assert "\n" not in str(refusal.value)


def test_an_error_does_not_repeat_the_password_in_a_uri():
    with pytest.raises(dc.InputError, match="cannot read unknown://bucket/rows") as refusal:
        from_files("unknown://name:hidden@bucket/rows?token=hidden")
    assert "hidden" not in str(refusal.value)


@pytest.mark.parametrize("prefix", ["", "file://"])
def test_files_that_change_or_vanish_after_listing_are_refused(tmp_path, prefix):
    path = tmp_path / "rows.npy"
    np.save(path, ROWS)
    source = from_files(f"{prefix}{path}")
    loaded = source.load()
    np.save(path, -ROWS)
    os.utime(path, (0, 0))
    assert_array_equal(everything(loaded)[0], ROWS)
    with pytest.raises(dc.InputError, match=r"rows\.npy has changed"):
        source.load()
    path.unlink()
    with pytest.raises(dc.InputError, match=r"no file .*rows\.npy on .*every worker"):
        source.load()


@pytest.mark.parametrize("kind", ["npy", "parquet"])
def test_a_solve_from_files_matches_one_from_arrays(tmp_path, kind, held, large):
    slow = pytest.warns(dc.DataWarning, match="every pass will decode.*/no/such/folder.*TMPDIR")
    with slow if (held, kind) == ("no room", "parquet") else nullcontext():
        result = dc.solve(dc.models.portfolio(from_files(write_parts(tmp_path, kind))))
    assert_array_equal(result.x, dc.solve(dc.models.portfolio(ROWS)).x)
    assert result.names == (NAMES if kind == "parquet" else None)


@pytest.mark.parametrize("kind", ["npy", "parquet"])
def test_on_workers_the_driver_loads_no_rows_itself(
    tmp_path, kind, two_workers, monkeypatch, large
):
    source = from_files(write_parts(tmp_path, kind))
    expected = dc.solve(dc.models.portfolio(ROWS), "scvrg", tol=1e-6)
    monkeypatch.delattr(shards.TableSource, "pieces")
    result = dc.solve(dc.models.portfolio(source), "scvrg", tol=1e-6, cluster=two_workers)
    assert_allclose(result.x, expected.x, atol=1e-9)


@pytest.mark.skipif(not os.path.exists("/proc/self/status"), reason="needs Linux's peak memory")
@pytest.mark.parametrize("kind", ["npy", "parquet"])
@pytest.mark.slow
def test_a_large_shard_is_never_resident(tmp_path, kind):
    shape = (1_200_000, 100)
    if kind == "npy":
        np.lib.format.open_memmap(tmp_path / "rows.npy", "w+", np.float32, shape).flush()
    else:
        column = pa.array(np.zeros(shape[0], np.float32))
        table = pa.table({f"c{k}": column for k in range(shape[1])})
        parquet.write_table(table, tmp_path / "rows.parquet", row_group_size=shape[0])
    code = f"""
        import re, numpy as np, pyarrow.parquet, distcomp as dc
        from distcomp.data.source import blocks
        def peak():
            return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
        before, shard = peak(), dc.data.from_files({str(tmp_path)!r}).load()
        assert not any(shard.read(*block)[0].any() for block in blocks(shard))
        assert not shard.take(np.arange(0, shard.n_rows, 50))[0].any()
        print(peak() - before)
    """
    assert int(run_python(code).stdout) < 4 * shape[0] * shape[1] / 2


@pytest.mark.parametrize("dates_are_the_index", [False, True])
@pytest.mark.parametrize("position", [1, 2, -1, -2])
def test_a_position_is_the_same_column_as_for_the_reader(tmp_path, dates_are_the_index, position):
    frame = pd.DataFrame(ROWS[:9, :3], pd.date_range("2024", periods=9, name="date"), list("ayb"))
    (frame if dates_are_the_index else frame.reset_index()).to_parquet(path := tmp_path / "f.pq")
    expected = frame.reset_index().iloc[:, position]
    assert_array_equal(everything(from_files(path, position))[1], expected)
    assert_array_equal(read_labelled(path, position).y, expected)
    with pytest.raises(dc.InputError, match="'date', which holds dates or an index"):
        from_files(path, 0)


@pytest.mark.parametrize("pattern", ["{}", "{}/*/*.npy", "file://{}"])
def test_a_file_counts_once_however_many_links_lead_to_it(tmp_path, pattern):
    (tmp_path / "2024").mkdir()
    np.save(tmp_path / "2024/a.npy", ROWS)
    (tmp_path / "latest").symlink_to("2024")
    (tmp_path / "2024/b.npy").symlink_to("a.npy")
    assert from_files(pattern.format(tmp_path)).n_rows == len(ROWS)


def test_links_in_a_circle_are_not_followed_for_ever(tmp_path):
    np.save(tmp_path / "a.npy", ROWS)
    for name in ("here", "again"):
        (tmp_path / name).symlink_to(".")
    assert from_files(tmp_path).n_rows == len(ROWS)


def test_a_text_target_is_refused_for_a_regression(tmp_path):
    table_writer(a=[1.0], y=["x"])(tmp_path / "a.parquet")
    with pytest.raises(dc.InputError, match="'y' holds text, but this loss needs numbers"):
        dc.models.risk_averse(from_files(tmp_path, "y"), loss="squared")
