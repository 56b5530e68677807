"""Hive's keys, and the folders of Delta, Iceberg and Hudi tables."""

import sys

import pyarrow as pa
import pytest
from pyarrow import parquet

import distcomp as dc
from distcomp.data import from_files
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
def test_a_key_is_a_target_or_a_group_and_never_a_feature(tmp_path, texts, keys):
    for number, text in enumerate(texts):
        write(tmp_path / f"y={text}/g={text}/a.parquet", float(number))
    found = values(from_files(tmp_path, "y", groups="g"))
    assert repr(found) == repr([(float(k), key, key) for k, key in enumerate(keys)])
    assert from_files(tmp_path).columns == from_files(tmp_path, exclude="g").columns == ("a",)
    for options in ({"columns": ["a", "g"]}, {"weights": "g"}):
        with pytest.raises(dc.InputError, match="a folder's key"):
            from_files(tmp_path, **options)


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
