"""Whether a command's FILE is one file, or a table whose rows can stay where they are stored."""

import argparse
import os
from contextlib import suppress
from copy import copy
from typing import Any

from distcomp.cli.telling import tell
from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.data.columns import several
from distcomp.data.files import is_pattern, stored_files
from distcomp.data.stored import Stored
from distcomp.models.tables.in_place import Described

# One .npy or Parquet file of this size is not read into the driver's memory.
LARGE_FILE_BYTES = 1 << 30
# The options that name columns.
OF_COLUMNS = (
    *("target", "groups", "weights", "columns", "exclude", "categorical"),
    *("dates", "asset_column", "value_column"),
)


def with_stored(args: argparse.Namespace, *unlike: str) -> argparse.Namespace:
    """`file` becomes `Stored` if it is a glob, a folder, a URI or a very large file.

    `unlike` are options of `OF_COLUMNS` that name no column in this command.
    """
    path = os.path.expanduser(args.file)
    is_binary = path.lower().endswith((".npy", ".parquet")) and os.path.isfile(path)
    if not (is_pattern(args.file) or (is_binary and os.path.getsize(path) >= LARGE_FILE_BYTES)):
        return args
    given = {k: getattr(args, k, None) for k in OF_COLUMNS if k not in unlike}
    given = {k: each for k, each in given.items() if isinstance(each, str | list)}
    args = copy(args)
    args.file = stored = stored_files(args.file, [*given.values()])
    for name, value in given.items():
        found = [_named(stored, each) for each in several(value, stored.schema)]
        if found != several(value, stored.schema):
            setattr(args, name, found if isinstance(value, list) else found[0])
    return args


def _named(stored: Stored, given: str) -> str:
    """A position counts the files' own columns: no key, and a list as one."""
    if len(stored.positions(stored.schema)) > len(stored.schema) - len(stored.keys):
        with suppress(InputError):
            return str(stored.find("columns", given))
    return given


def told(placed: Described[Any]) -> Source:
    tell(placed.summary)
    placed.source.columns = tuple(placed.names)
    return placed.source
