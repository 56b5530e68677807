"""When a command leaves its rows in their files, for the workers to read."""

import argparse
import os
import sys

from distcomp.cli.reading import add_reading_options
from distcomp.data.files import from_files, is_pattern
from distcomp.data.source import Source
from distcomp.errors import InputError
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
    source = from_files(args.file, target, groups=groups)
    shape = f"{source.n_rows:,} rows, {source.shapes[0][0]} columns"
    print(terminal_safe(f"{args.file}: {shape}, left in their files"), file=sys.stderr)
    return source


def _reading_options_given(args: argparse.Namespace) -> list[str]:
    defaults: dict[str, object] = {}
    for returns in (True, False):
        parser = argparse.ArgumentParser()
        add_reading_options(parser, returns=returns)
        defaults |= vars(parser.parse_args([]))
    changed = [name for name, value in defaults.items() if getattr(args, name, value) != value]
    return ["--" + name.replace("_", "-") for name in changed]
