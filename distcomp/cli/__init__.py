"""The `distcomp` command."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

import distcomp
from distcomp.cli import compare, demo, fit, frontier, portfolio, predict, telling
from distcomp.cli.flags import Stated
from distcomp.core.errors import DistcompError, InputError
from distcomp.io import terminal_safe

EXAMPLES = """\
examples:
  distcomp demo --workers 2
  distcomp portfolio returns.csv --risk semideviation --max-weight 0.2
  distcomp frontier prices.xlsx --prices --plot frontier.png
  distcomp fit loans.csv --target default --l2 1e-4 --output model.json
  distcomp predict model.json applicants.csv

exit codes: 0 converged, 1 not converged, 2 bad input or no cluster"""


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag shares its prefix.
        options.setdefault("allow_abbrev", False)
        options.setdefault("formatter_class", argparse.RawDescriptionHelpFormatter)
        super().__init__(**options)
        # A value that a later flag replaces is not dropped without a word.
        self.register("action", None, Stated)
        # argparse would take -1e-3 for a flag.
        self._negative_number_matcher = re.compile(r"^-(\.?\d|inf$)")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def build_parser() -> Parser:
    parser = Parser(prog="distcomp", description=distcomp.__doc__, epilog=EXAMPLES)
    parser.add_argument("--version", action="version", version=f"distcomp {distcomp.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for command in (portfolio, frontier, fit, predict, compare, demo):
        command.add_parser(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    try:
        with telling.collecting():
            args = build_parser().parse_args(argv)
            code: int = args.run(args)
        sys.stdout.flush()
    except DistcompError as error:
        return _fail(str(error), 2)
    except MemoryError:
        return _fail(
            "out of memory; keep the rows in Parquet or .npy files and name their folder. They "
            "stay there unless they need --prices or --missing, or are a long table",
            2,
        )
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    except BrokenPipeError:
        # The reader, such as `head`, has all it wants. Python would flush again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return code


def _fail(message: str, code: int) -> int:
    print(f"distcomp: {terminal_safe(' '.join(message.splitlines()))}", file=sys.stderr)
    return code
