"""When a command leaves its rows in their files, for the workers to read."""

import argparse
import os
import sys

from distcomp.cli.reading import add_reading_options
from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.data.files import FileSource, from_files, is_pattern
from distcomp.io import terminal_safe

# One .npy or Parquet file of this size is not read into the driver's memory.
LARGE_FILE_BYTES = 1 << 30


def source_from(
    args: argparse.Namespace, target: str | int | None = None, groups: str | int | None = None
) -> Source | None:
    """The source for a glob, folder, URI or very large file; None for an ordinary file."""
    pattern, given = is_pattern(args.file), _reading_options_given(args)
    if pattern and given:
        raise InputError(
            f"{given[0]} applies to one file; the files of {args.file} are used as they are"
        )
    binary = args.file.lower().endswith((".npy", ".parquet")) and os.path.isfile(args.file)
    if not pattern and (given or not binary or os.path.getsize(args.file) < LARGE_FILE_BYTES):
        return None
    source = from_files(args.file, target, groups=groups, weights=args.weights)
    shape = f"{source.n_rows:,} rows, {source.shapes[0][0]} columns"
    if isinstance(source, FileSource) and source.layout.labels:
        shape += f" and the target {source.layout.labels[0]!r}"
    shape += "" if args.weights is None else f", weighted by {args.weights!r}"
    line = f"{args.file}: {shape}, left in their files and used as they are"
    print(terminal_safe(line), file=sys.stderr)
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
    # Shards take this one too.
    return [flag for flag in given if flag != "--weights"]
