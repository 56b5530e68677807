"""Tables whose folders also hold files that later versions have replaced."""

import os
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import compress
from pathlib import PurePath
from typing import Any
from urllib.parse import unquote

from distcomp.core.errors import InputError
from distcomp.data.listing import LISTING_THREADS, File, refusing

# Each format by the folder that it keeps beside its files.
DELTA, ICEBERG = "_delta_log", "metadata"
FORMATS = {DELTA: "Delta", ".hoodie": "Hudi", ICEBERG: "Iceberg"}
EXPORT = "read it with its own library, and pass that table or a Ray Dataset, or export it"


def live_files(files: list[File]) -> list[File]:
    """Those of a Delta table's latest version, and all that belong to no such table."""
    by_filesystem = defaultdict(list)
    for file in files:
        if not file.path.lower().endswith(".npy"):
            by_filesystem[id(file.filesystem)].append(file)
    superseded: set[str] = set()
    for group in by_filesystem.values():
        for root, marker in _tables(group):
            if marker != DELTA:
                raise InputError(
                    f"{root} is a table of {FORMATS[marker]}, whose files include deleted rows; "
                    f"{EXPORT}"
                )
            live = _in_delta_table(root, group[0])
            superseded |= {each.path for each in group if each.path.startswith(f"{root}/")} - live
    return [file for file in files if file.path not in superseded]


def _tables(files: list[File]) -> list[tuple[str, str]]:
    """The root and marker of each table that holds any of these."""
    parents = {PurePath(file.path).parent for file in files}
    folders = {str(folder) for parent in parents for folder in (parent, *parent.parents)}
    places = [
        (folder, marker)
        for folder in sorted(folders - {"."})
        for marker in FORMATS
        if marker != ICEBERG or f"{folder}/data" in folders
    ]

    def is_marked(place: tuple[str, str]) -> bool:
        names = _names_in("/".join(place), files[0].filesystem)
        return any(place[1] != ICEBERG or name.endswith(".metadata.json") for name in names)

    with ThreadPoolExecutor(LISTING_THREADS) as pool:
        return list(compress(places, pool.map(is_marked, places)))


def _names_in(folder: str, filesystem: Any) -> list[str]:
    """A folder above the data may be closed to this user."""
    try:
        if filesystem is None:
            return os.listdir(folder)
        from pyarrow import fs

        return [each.base_name for each in filesystem.get_file_info(fs.FileSelector(folder, True))]
    except OSError:
        return []


def _in_delta_table(root: str, example: File) -> set[str]:
    try:
        from deltalake import DeltaTable
        from deltalake.exceptions import DeltaError
    except ImportError:
        raise InputError(
            f"{root} is a Delta table, whose folder also holds superseded files; install "
            "distcomp's extra [delta] to read its latest version"
        ) from None
    import pyarrow as pa

    try:
        with refusing(root), _local_log(root, example) as local:
            table = DeltaTable(local)
            settings = table.metadata().configuration
            if "deletionVectors" in (table.protocol().reader_features or ()):
                raise InputError(f"{root} is a Delta table with deletion vectors; {EXPORT}")
            if settings.get("delta.columnMapping.mode", "none") != "none":
                raise InputError(f"{root} is a Delta table with column mapping; {EXPORT}")
            paths = pa.table(table.get_add_actions())["path"].to_pylist()
    except DeltaError as error:
        reason = " ".join(str(error).split())
        raise InputError(f"cannot read the Delta table {root}: {reason}") from error
    if any("://" in path for path in paths):
        raise InputError(f"{root} is a Delta table with files in other places; {EXPORT}")
    return {f"{root}/{unquote(path)}" for path in paths}


@contextmanager
def _local_log(root: str, example: File) -> Iterator[str]:
    """With a copy of the log, `deltalake` needs no credentials of its own."""
    if example.is_local:
        yield root
        return
    from pyarrow import fs

    with tempfile.TemporaryDirectory() as folder:
        os.mkdir(copy := f"{folder}/{DELTA}")
        fs.copy_files(f"{root}/{DELTA}", copy, source_filesystem=example.filesystem)
        yield folder
