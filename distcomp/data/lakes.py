"""Tables whose folders also hold files that later versions have replaced."""

import os
import re
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import compress
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import unquote

from distcomp.core.errors import InputError
from distcomp.data.listing import DELTA_LOG, LISTING_THREADS, File, Listing, file_at, refusing

# Each format by the folder that it keeps beside its files.
ICEBERG = "metadata"
FORMATS = {DELTA_LOG: "Delta", ".hoodie": "Hudi", ICEBERG: "Iceberg"}
EXPORT = "read it with its own library, and pass that table or a Ray Dataset, or export it"
# Earlier releases give the log's paths already decoded.
OLDEST_DELTALAKE = (1, 2)
# The protocol's features under which each live file is plain Parquet, and all its rows count.
# Column mapping has a setting of its own.
PLAIN_FEATURES = re.compile(
    r"timestampNtz|v2Checkpoint|vacuumProtocolCheck|columnMapping|(typeWidening|variant\w+)(-preview)?"
)
_ABSOLUTE = re.compile(r"/|[A-Za-z][A-Za-z0-9+.-]*:")


def live_files(listing: Listing) -> tuple[list[File], dict[str, dict[str, Any]]]:
    """The listed files that are in no table, and those of each Delta table's latest version.

    The latter come from the log alone, and their paths map to their partitions' values.
    """
    # A file that is named outright is read, whatever table it is part of.
    if listing.is_one_file:
        return listing.files, {}
    files, listed, keys = listing.files, {file.path: file for file in listing.files}, {}
    tables = _tables(listing)
    for root, marker in tables:
        if marker != DELTA_LOG:
            raise InputError(
                f"{root} is a table of {FORMATS[marker]}, whose files include deleted rows; "
                + EXPORT
            )
        files = [file for file in files if not _is_in(file, root)]
    for root, _ in tables:
        for path, size, values in _in_delta_table(root, listing.filesystem):
            if listing.covers(path):
                files.append(_as_logged(root, path, size, listed.get(path), listing.filesystem))
                keys[path] = values
    return files, keys


def _is_in(file: File, root: str) -> bool:
    return file.path.startswith(f"{root}/") and not file.path.lower().endswith(".npy")


def _as_logged(root: str, path: str, size: int, listed: File | None, filesystem: Any) -> File:
    """A file that was not listed may be hidden, or have been committed since."""
    try:
        file = listed if listed and listed.size == size else file_at(path, filesystem)
    except OSError:
        file = None
    if file is None or file.size != size:
        fault = "is missing" if file is None else f"has {file.size:,} bytes in place of {size:,}"
        raise InputError(
            f"the log of the Delta table {root} lists {path}, which {fault}; restore that file"
        )
    return file


def _tables(listing: Listing) -> list[tuple[str, str]]:
    """The root and marker of each table that holds the pattern or any of its files."""
    paths = [file.path for file in listing.files if not file.path.lower().endswith(".npy")]
    if listing.files and not paths and not listing.logged:
        return []
    parents = {PurePosixPath(path).parent for path in paths} | {PurePosixPath(listing.base)}
    folders = {str(folder) for parent in parents for folder in (parent, *parent.parents)}
    places = [
        (folder, marker)
        for folder in sorted((folders | listing.logged) - {"."})
        for marker in FORMATS
        if marker != ICEBERG or f"{folder}/data" in folders
    ]

    def is_marked(place: tuple[str, str]) -> bool:
        if place[1] == DELTA_LOG and place[0] in listing.logged:
            return True
        names = _names_in("/".join(place), listing.filesystem)
        return any(place[1] != ICEBERG or name.endswith(".metadata.json") for name in names)

    with ThreadPoolExecutor(LISTING_THREADS) as pool:
        mapped = map if listing.filesystem is None else pool.map
        return list(compress(places, mapped(is_marked, places)))


def _names_in(folder: str, filesystem: Any) -> list[str]:
    """A folder above the data may be closed to this user."""
    try:
        if filesystem is None:
            return os.listdir(folder)
        from pyarrow import fs

        return [each.base_name for each in filesystem.get_file_info(fs.FileSelector(folder, True))]
    except OSError:
        return []


def _in_delta_table(root: str, filesystem: Any) -> list[tuple[str, int, dict[str, Any]]]:
    """Each live file's path, size and partition values."""
    try:
        import deltalake
        from deltalake.exceptions import DeltaError
    except ImportError:
        raise InputError(
            f"{root} is a Delta table, whose folder also holds superseded files; install "
            "distcomp's extra [delta] to read its latest version"
        ) from None
    import pyarrow as pa

    if tuple(map(int, re.findall(r"\d+", deltalake.__version__)[:2])) < OLDEST_DELTALAKE:
        raise InputError(
            f"{root} is a Delta table, whose paths deltalake {deltalake.__version__} does not give "
            "as the log has them; pip install 'deltalake>=1.2'"
        )
    try:
        with refusing(root), _local_log(root, filesystem) as local:
            table = deltalake.DeltaTable(local)
            _refuse_features(root, table)
            added = pa.table(table.get_add_actions(flatten=True))
            keys = table.metadata().partition_columns
    except DeltaError as error:
        reason = " ".join(str(error).split())
        raise InputError(f"cannot read the Delta table {root}: {reason}") from error
    if not added.num_rows:
        raise InputError(f"the latest version of the Delta table {root} holds no rows")
    paths, sizes = added["path"].to_pylist(), added["size_bytes"].to_pylist()
    if any(map(_ABSOLUTE.match, paths)):
        raise InputError(f"{root} is a Delta table whose log has absolute paths; {EXPORT}")
    values = {key: added[f"partition.{key}"] for key in keys}
    return [
        (f"{root}/{unquote(path)}", size, {key: each[k] for key, each in values.items()})
        for k, (path, size) in enumerate(zip(paths, sizes, strict=True))
    ]


def _refuse_features(root: str, table: Any) -> None:
    features = [
        k for k in table.protocol().reader_features or () if not PLAIN_FEATURES.fullmatch(k)
    ]
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        features.append("columnMapping")
    for feature in features:
        words = re.sub("(?=[A-Z])", " ", feature).lower()
        raise InputError(f"{root} is a Delta table with {words}; {EXPORT}")


@contextmanager
def _local_log(root: str, filesystem: Any) -> Iterator[str]:
    """With a copy of the log, `deltalake` needs no credentials of its own.

    It would also decode a "%" in a local path, and so look in another folder.
    """
    from pyarrow import fs

    filesystem = filesystem or fs.LocalFileSystem()
    if filesystem.type_name == "local" and "%" not in root:
        yield root
        return
    with tempfile.TemporaryDirectory() as folder:
        os.mkdir(copy := f"{folder}/{DELTA_LOG}")
        fs.copy_files(f"{root}/{DELTA_LOG}", copy, source_filesystem=filesystem)
        yield folder
