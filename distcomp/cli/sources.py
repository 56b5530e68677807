"""When a command leaves its rows in their files, for the workers to read."""

import argparse
import os
from typing import Any

from distcomp.cli.reading import add_reading_options
from distcomp.cli.telling import tell
from distcomp.core.errors import InputError
from distcomp.data.files import from_files, is_pattern
from distcomp.data.shards import TableSource

# One .npy or Parquet file of this size is not read into the driver's memory.
LARGE_FILE_BYTES = 1 << 30
FOR_SHARDS_TOO = ("--weights", "--columns", "--exclude", "--no-sentinels", "--assume-returns")


def is_sharded(args: argparse.Namespace) -> bool:
    """Whether the rows are a glob, a folder, a URI or a very large file."""
    pattern, given = is_pattern(args.file), _reading_options_given(args)
    if pattern and given:
        raise InputError(
            f"{given[0]} applies to one file; the files of {args.file} are used as they are"
        )
    binary = args.file.lower().endswith((".npy", ".parquet")) and os.path.isfile(args.file)
    return pattern or (binary and not given and os.path.getsize(args.file) >= LARGE_FILE_BYTES)


def source_from(
    args: argparse.Namespace, target: str | int | None = None, groups: Any = None
) -> TableSource | None:
    """None for an ordinary file."""
    if not is_sharded(args):
        return None
    source = from_files(
        args.file,
        target,
        groups=groups,
        weights=args.weights,
        columns=args.columns,
        exclude=args.exclude,
        sentinels=args.sentinels is not False,
    )
    assert isinstance(source, TableSource)
    if getattr(args, "assume_returns", False):
        source.holds_returns = False
    shape = f"{source.n_rows:,} rows, {source.shapes[0][0]} columns"
    shape += f" and the target {source.layout.labels[0]!r}" if source.layout.labels else ""
    shape += "" if args.weights is None else f", weighted by {args.weights!r}"
    tell(f"{args.file}: {shape}, left in their files and used as they are")
    return source


def _reading_options_given(args: argparse.Namespace) -> list[str]:
    given = []
    for returns in (True, False):
        parser = argparse.ArgumentParser(add_help=False)
        add_reading_options(parser, returns=returns)
        for action in parser._actions:
            value = getattr(args, action.dest, action.default)
            # Some options share a destination: a switch is told by the value that it stores.
            its_own = action.const is value if isinstance(value, bool) else action.const is None
            if isinstance(action, argparse.BooleanOptionalAction) and value is not None:
                given.append(action.option_strings[not value])
            elif value != action.default and its_own:
                given.append(action.option_strings[0])
    return [flag for flag in given if flag not in FOR_SHARDS_TOO]
