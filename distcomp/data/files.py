"""Rows spread over .npy or Parquet files, of which each worker reads its own part."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from distcomp.core import checks
from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.data.lakes import live_files
from distcomp.data.listing import (
    LISTING_THREADS,
    SUFFIXES,
    URI,
    WILDCARD,
    File,
    etag_of,
    list_files,
)
from distcomp.data.npy import describe_npy
from distcomp.data.shards import source_of
from distcomp.data.tables import Schema, Table


@checks.keywords
def from_files(
    pattern: Any,
    target: str | int | None = None,
    *,
    groups: Any = None,
    weights: str | int | None = None,
    columns: Any = None,
    exclude: Any = None,
    sentinels: bool = True,
) -> Source:
    """The rows of .npy or Parquet files, or of a Delta table. Only their metadata is read here.

    Args:
        pattern: a path, a glob, a folder, a pyarrow filesystem URI, or a list of these. Every
            worker must be able to reach it.
        target: a column's name, or its position (-1 is the last), or a Hive partition key.
        groups: the same, for each row's group; or a list, for several kinds of groups.
        weights: the column of the rows' weights.
        columns: the features, in this order. By default they are all other columns, except dates
            and a pandas index. A column of lists gives a feature for each entry.
        exclude: columns that are no features.
        sentinels: whether to warn of -99.99 and -999, which often stand for missing values.
    """
    labels = {"target": target, "groups": groups, "weights": weights}
    source = source_of(described_files(pattern), labels, columns, exclude)
    source.checks_sentinels = checks.boolean("sentinels", sentinels)
    return source


def described_files(pattern: Any) -> list[tuple[Table, Schema]]:
    """Those that have rows."""
    listed = list_files(pattern)
    # A file that is named outright is read, whatever table it is part of.
    patterns = map(os.fspath, pattern if isinstance(pattern, list | tuple) else [pattern])
    files = listed if all(map(_names_one_file, patterns)) else live_files(listed)
    with ThreadPoolExecutor(LISTING_THREADS) as pool:
        described = pool.map(_describe, [file for file in files if file.size])
        filled = [(table, schema) for table, schema in described if table.n_rows]
    if not filled:
        others = f" and the {len(listed) - 1} other file(s) hold" if len(listed) > 1 else " holds"
        raise InputError(f"{listed[0].path}{others} no rows")
    return filled


def _names_one_file(text: str) -> bool:
    return os.path.isfile(os.path.expanduser(text)) or (
        URI.match(text) is not None
        and (path := text.partition("?")[0]).lower().endswith(SUFFIXES)
        and not WILDCARD.search(path)
    )


def is_pattern(text: str) -> bool:
    """Whether `text` is a glob, a folder or a URI, as against one ordinary file."""
    path = os.path.expanduser(text)
    if os.path.exists(path):
        return os.path.isdir(path)
    return bool(URI.match(text) or WILDCARD.search(text))


def _describe(file: File) -> tuple[Table, Schema]:
    with file.open(is_fresh=True) as stream:
        file = file if file.is_local else replace(file, etag=etag_of(stream))
        # On an object store, that look at the first bytes would be one more request.
        is_named = not file.is_local and file.path.lower().endswith(".parquet")
        magic = b"PAR1" if is_named else stream.read(6)
        stream.seek(0)
        if magic == np.lib.format.MAGIC_PREFIX:
            return describe_npy(file, stream)
        if magic.startswith(b"PAR1"):
            from distcomp.data.parquet import describe_parquet

            return describe_parquet(file, stream)
    raise InputError(f"{file.path} is neither a .npy nor a Parquet file")
