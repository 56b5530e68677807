"""The options that every command uses to read its file."""

import argparse
import sys
from typing import Any

import pandas as pd

from distcomp.io import read_returns
from distcomp.io.missing import MISSING_RULES
from distcomp.io.options import PERCENT_RULES, Spelling


def add_reading_options(parser: argparse.ArgumentParser, *, returns: bool) -> None:
    """Add the options for `args.file`. Those about prices and dates come only with `returns`."""
    add = parser.add_argument_group("reading the file").add_argument
    add("--table", metavar="N|TITLE", help="which of several tables, sheets or arrays (default: 1)")
    add(
        "--missing",
        choices=MISSING_RULES,
        default="error",
        help="what to do about missing values (default: error)",
    )
    add(
        "--columns",
        action="append",
        metavar="A,B,...",
        help="use only these columns: names, or positions from 0",
    )
    if returns:
        add("--prices", action="store_true", help="the file holds prices; take simple returns")
        add("--assume-returns", action="store_true", help="accept returns that look like prices")

    add = parser.add_argument_group("if the file is ambiguous").add_argument
    add("--encoding", metavar="NAME", help="such as utf-8, cp1252 or cp1251")
    add("--separator", metavar="MARK", help="one character, 'tab' or 'space'")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the columns have names")
    add("--percent", choices=PERCENT_RULES, help="read 5%% as 5 (keep, the default) or as 0.05")
    off: dict[str, Any] = {"action": "store_false", "default": None}
    add("--no-sentinels", dest="sentinels", help="-99.99 and -999 are values, not gaps", **off)
    if returns:
        add("--dates", metavar="COLUMN", help="the column that holds the dates")
        add("--no-dates", dest="dates", help="no column of numbers holds dates", **off)
        add("--day-first", action="store_true", default=None, help="01/02/2024 is in February")
        add("--month-first", dest="day_first", help="01/02/2024 is in January", **off)


def read_returns_from(args: argparse.Namespace) -> pd.DataFrame:
    """Read `args.file`, and say on stderr what was read."""
    returns = read_returns(
        args.file,
        args.table,
        args.prices,
        args.missing,
        columns=args.columns,
        dates=args.dates,
        day_first=args.day_first,
        assume_returns=args.assume_returns,
        **_spelling(args),
    )
    print(returns.attrs["summary"], file=sys.stderr)
    return returns


def _spelling(args: argparse.Namespace) -> dict[str, Any]:
    return {keyword: getattr(args, keyword) for keyword in Spelling.__annotations__}
