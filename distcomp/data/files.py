"""Rows spread over .npy or Parquet files, of which each worker reads its own part."""

import os
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.data.columns import several
from distcomp.data.lakes import live_files
from distcomp.data.listing import (
    LISTING_THREADS,
    URI,
    WILDCARD,
    File,
    are_numbered,
    etag_of,
    in_natural_order,
    listings,
)
from distcomp.data.npy import describe_npy
from distcomp.data.partitions import keys_of, typed_keys
from distcomp.data.request import Reading, requested
from distcomp.data.stored import Stored
from distcomp.data.tables import Schema, Table


def from_files(
    pattern: Any,
    target: str | int | None = None,
    *,
    groups: Any = None,
    weights: str | int | None = None,
    columns: Any = None,
    exclude: Any = None,
    sentinels: bool = True,
    **reading: Unpack[Reading],
) -> Source:
    """The rows of .npy or Parquet files, or of a Delta table. Only their metadata is read here.

    A model reads them as the commands read one file. A level gets their numbers as they are.

    Args:
        pattern: a path, a glob, a folder, a pyarrow filesystem URI, or a list of these. Every
            worker must be able to reach it.
        target: a column's name, or its position (-1 is the last), or a Hive partition key.
        groups: the same, for each row's group; or a list, for several kinds of groups.
        weights: the column of the rows' weights.
        columns: the features, in this order. By default they are all other columns, except dates
            and a pandas index. A column of lists gives a feature for each entry.
        exclude: columns that are no features.
        sentinels: whether -99.99 and -999 stand for missing values.
        **reading: `missing`, `missing_values` and `categorical`; and for a portfolio `prices`,
            `assume_returns`, `dates`, `day_first`, `asset_column` and `value_column`, as for
            `read_returns`.
    """
    stored = stored_files(pattern, [target, groups, weights, columns, exclude])
    return requested(stored, target, groups, weights, columns, exclude, sentinels, reading)


def stored_files(pattern: Any, named: Collection[Any] = ()) -> Stored:
    """The files that have rows, each pattern's in natural order.

    A key that the pattern itself spells out, and that all files share, is a column only if `named`.
    """
    found, files, disorder = listings(pattern), [], None
    logged: dict[str, dict[str, Any]] = {}
    for listing in found:
        live, values = live_files(listing)
        if not live:
            raise InputError(f"no .npy or Parquet file matches {listing.shown!r}")
        files += (live := in_natural_order(live))
        logged |= values
        disorder = disorder or why_unordered([file.path for file in live], bool(values))
    with ThreadPoolExecutor(LISTING_THREADS) as pool:
        described = pool.map(_describe, [file for file in files if file.size])
        filled = [(table, schema) for table, schema in described if table.n_rows]
    if not filled:
        others = f" and the {len(files) - 1} other file(s) hold" if len(files) > 1 else " holds"
        raise InputError(f"{files[0].path}{others} no rows")
    paths = [table.name for table, _ in filled]
    above = set.intersection(*(set(keys_of(f"{each.base}/").items()) for each in found))
    idle = {key for key, _ in above} - {str(k) for each in named for k in several(each, ())}
    keys = [
        {key: value for key, value in (own | logged.get(path, {})).items() if key not in idle}
        for path, own in zip(paths, typed_keys(paths), strict=True)
    ]
    more = f" and {len(found) - 1:,} more" if len(found) > 1 else ""
    stored = Stored(found[0].shown + more, filled, keys, disorder=disorder)
    stored.columns_may_differ = bool(logged)
    return stored


def why_unordered(paths: list[str], is_delta: bool = False) -> str | None:
    if len(paths) < 2:
        return None
    if is_delta:
        return "a Delta table keeps its files in no order"
    if any(keys_of(path) != keys_of(paths[0]) for path in paths):
        return "partitions keep them in no order"
    return None if are_numbered(paths) else "the files are not numbered in sequence"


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
