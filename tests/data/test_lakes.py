"""Hive's keys, and the folders of Delta, Iceberg and Hudi tables."""

import json
import ntpath
import shutil
import sys
from types import SimpleNamespace

import pyarrow as pa
import pytest
from pyarrow import parquet

import distcomp as dc
from distcomp.data import from_files, lakes, listing
from tests.data.test_files import everything

deltalake = pytest.importorskip("deltalake")


def values(source):
    return sorted(zip(*(each.ravel().tolist() for each in everything(source)), strict=True))


def write(path, value=1.0):
    path.parent.mkdir(parents=True, exist_ok=True)
    parquet.write_table(pa.table({"a": [value]}), path)


@pytest.mark.parametrize(
    ("texts", "keys"),
    [
        (["2", "10"], [2, 10]),
        (["0.5", "-1"], [0.5, -1.0]),
        (["01", "1"], ["01", "1"]),
        (["false", "true"], [False, True]),
        (["New%20York", "nan"], ["New York", "nan"]),
    ],
)
def test_a_key_is_a_column_with_the_type_of_its_values(tmp_path, texts, keys):
    for number, text in enumerate(texts):
        write(tmp_path / f"y={text}/g={text}/a.parquet", float(number))
    found = values(from_files(tmp_path, "y", groups="g"))
    assert repr(found) == repr([(float(k), key, key) for k, key in enumerate(keys)])
    assert from_files(tmp_path).columns == from_files(tmp_path, exclude="g").columns == ("a",)
    [rows] = dc.models.risk_averse(from_files(tmp_path, "y"), None).sources
    assert {name.partition("=")[0] for name in rows.columns} == {"a", "g"}


@pytest.mark.parametrize("folder", ["y=__HIVE_DEFAULT_PARTITION__", "other"])
def test_a_file_without_the_key_is_refused(tmp_path, folder):
    write(tmp_path / "y=1/a.parquet")
    write(tmp_path / folder / "b.parquet")
    with pytest.raises(dc.InputError, match=r"b\.parquet is in no folder that gives 'y' a value"):
        from_files(tmp_path, "y")


@pytest.fixture
def delta(tmp_path):
    """Overwritten, appended to and deleted from. Its own folder looks like a partition."""
    root, keys = tmp_path / "stage=live", ["x", "a b/%"]
    for numbers, mode in (([1.0, 2.0], "error"), ([3.0, 4.0], "overwrite"), ([5.0, 6.0], "append")):
        table = pa.table({"a": numbers, "key": keys})
        deltalake.write_deltalake(root, table, mode=mode, partition_by="key")
    deltalake.DeltaTable(root).create_checkpoint()
    deltalake.DeltaTable(root).delete("a = 5")
    return root


LATEST = [(3.0, "x"), (4.0, "a b/%"), (6.0, "a b/%")]


@pytest.mark.parametrize("pattern", ["{}", "file://{}", "{}/**/*.parquet", "{}/.."])
def test_a_delta_table_gives_its_latest_version(delta, pattern):
    assert values(from_files(pattern.format(delta), "key")) == LATEST


def test_parts_of_a_delta_table_and_its_own_dataset(delta):
    assert values(from_files(delta / "key=x/*.parquet")) == [(3.0,)]
    assert values(from_files(sorted(delta.glob("key=x/*.parquet")))) == [(1.0,), (3.0,), (5.0,)]
    own = deltalake.DeltaTable(delta).to_pyarrow_dataset()
    assert values(dc.data.from_table(own, "key")) == LATEST


def test_a_delta_table_that_cannot_be_read_is_refused_by_name(delta, monkeypatch):
    feature = deltalake.TableFeatures.DeletionVectors
    deltalake.DeltaTable(delta).alter.add_feature(feature, allow_protocol_versions_increase=True)
    with pytest.raises(dc.InputError, match="Delta table with deletion vectors"):
        from_files(delta)
    max(delta.glob("_delta_log/*.json")).write_text("{")
    with pytest.raises(dc.InputError, match="cannot read the Delta table"):
        from_files(delta)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(dc.InputError, match=r"is a Delta table.*extra \[delta\]"):
        from_files(delta)


def live_file(root):
    return next(k for k in root.glob("key=x/*") if parquet.read_table(k)["a"][0].as_py() == 3)


@pytest.mark.parametrize("pattern", ["{}", "file://{}", "{}/key=x/*"])
@pytest.mark.parametrize("damage", ["is missing", "has 0 bytes"])
def test_a_live_file_that_is_lost_is_named(delta, pattern, damage):
    path = live_file(delta)
    path.unlink() if damage == "is missing" else path.write_bytes(b"")
    with pytest.raises(dc.InputError, match=f"lists .*{path.name}, which {damage}"):
        from_files(pattern.format(delta))


@pytest.mark.parametrize("pattern", ["{}", "file://{}"])
def test_a_table_without_any_of_its_files_is_not_passed_over(delta, pattern):
    write(delta.parent / "beside.parquet")
    for folder in delta.glob("key=*"):
        shutil.rmtree(folder)
    with pytest.raises(dc.InputError, match="which is missing"):
        from_files(pattern.format(delta.parent))


@pytest.mark.parametrize("name", ["t.parquet", "a%20b"])
def test_a_tables_name_does_not_matter(delta, name):
    root = delta.rename(delta.with_name(name))
    for pattern in (root, root.as_uri(), [root.as_uri()]):
        assert values(from_files(pattern, "key")) == LATEST


def test_files_and_keys_come_from_the_log_alone(tmp_path):
    """Listings skip names that start with an underscore, and a path need not show its key."""
    table = pa.table({"a": [1.0, 2.0], "_k": ["01", "7"]})
    deltalake.write_deltalake(tmp_path, table, partition_by="_k")
    (tmp_path / "_k=7").rename(tmp_path / "xy")
    log = next(tmp_path.glob("_delta_log/*.json"))
    log.write_text(log.read_text().replace('"_k=7/', '"xy/'))
    write(tmp_path / "uncommitted.parquet")
    assert values(from_files(tmp_path, "_k")) == [(1.0, "01"), (2.0, "7")]


def test_a_commit_after_the_listing_is_read_whole(delta, monkeypatch):
    def committing(*arguments, read=lakes._in_delta_table):
        deltalake.write_deltalake(delta, pa.table({"a": [7.0], "key": ["x"]}), mode="append")
        deltalake.DeltaTable(delta).optimize.compact()
        return read(*arguments)

    monkeypatch.setattr(lakes, "_in_delta_table", committing)
    assert values(from_files(delta, "key")) == [*LATEST, (7.0, "x")]


def test_paths_as_windows_writes_them(delta, monkeypatch):
    """This system's folders, seen through Windows' separators."""

    def walk(folder, real=listing.os.walk, **options):
        return ((path.replace("/", "\\"), *rest) for path, *rest in real(folder, **options))

    path = {**vars(listing.os.path), "join": ntpath.join, "abspath": ntpath.normpath}
    windows = {**vars(listing.os), "sep": "\\", "walk": walk, "path": SimpleNamespace(**path)}
    monkeypatch.setattr(listing, "os", SimpleNamespace(**windows))
    assert values(from_files(delta, "key")) == LATEST


def test_a_column_that_was_added_later_has_gaps(tmp_path):
    deltalake.write_deltalake(tmp_path, pa.table({"a": [0.1, -0.1]}))
    wider = pa.table({"a": [0.2, -0.3], "b": [0.1, -0.2]})
    deltalake.write_deltalake(tmp_path, wider, mode="append", schema_mode="merge")
    with pytest.raises(dc.InputError, match=r"missing values in 1 column: 'b' \(2\)"):
        dc.models.portfolio(from_files(tmp_path))
    assert sorted(dc.read_returns(tmp_path, missing="drop-columns")["a"]) == [-0.3, -0.1, 0.1, 0.2]


def test_a_log_that_cannot_be_followed_is_refused(delta, monkeypatch):
    added = {"path": f"file://{live_file(delta)}", "partitionValues": {"key": "x"}, "size": 1}
    commit = {"add": added | {"modificationTime": 0, "dataChange": True}}
    version = deltalake.DeltaTable(delta).version() + 1
    (delta / f"_delta_log/{version:020}.json").write_text(json.dumps(commit))
    with pytest.raises(dc.InputError, match="has absolute paths"):
        from_files(delta)
    monkeypatch.setattr(deltalake, "__version__", "1.1.4")
    with pytest.raises(dc.InputError, match=r"deltalake 1\.1\.4 .*'deltalake>=1\.2'"):
        from_files(delta)


@pytest.mark.parametrize("inside", ["", "data/*"])
@pytest.mark.parametrize(
    ("marker", "name"),
    [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/hoodie.properties", "Hudi")],
)
def test_other_tables_are_refused_by_name(tmp_path, marker, name, inside):
    write(tmp_path / "data/a.parquet")
    (tmp_path / "metadata").mkdir()
    (tmp_path / "metadata/notes.json").touch()
    assert from_files(tmp_path / inside).n_rows == 1
    (tmp_path / marker).parent.mkdir(exist_ok=True)
    (tmp_path / marker).touch()
    with pytest.raises(dc.InputError, match=f"is a table of {name}"):
        from_files(tmp_path / inside)
