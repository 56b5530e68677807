"""The options that every command uses to read its file."""

import argparse
import sys
from dataclasses import fields, replace
from typing import Any

import pandas as pd

from distcomp.core.arrays import Vector
from distcomp.io import Encoder, Labelled, labelled, read_new_rows, returns
from distcomp.io.check.missing import MISSING_RULES
from distcomp.io.new_rows import NEW_ROW_RULES
from distcomp.io.options import PERCENT_RULES, Spelling, checked_spelling
from distcomp.io.table import Columns


def add_reading_options(
    parser: argparse.ArgumentParser, *, returns: bool, new_rows: bool = False
) -> None:
    """Add the options for reading `args.file`: returns, labelled rows, or a model's new rows."""
    add = parser.add_argument_group("reading the file").add_argument
    add("--table", metavar="N|TITLE", help="which of several tables, sheets or arrays (default: 1)")
    add(
        "--missing",
        choices=NEW_ROW_RULES if new_rows else MISSING_RULES,
        default="error",
        help="what to do about missing values (default: error)",
    )
    use = "weigh the rows' scores by this column" if new_rows else "weigh the rows by this column"
    add("--weights", metavar="COLUMN", help=use)
    several: dict[str, Any] = {"action": "append", "metavar": "A,B,..."}
    add("--missing-values", help="what marks a gap; '' has NA read as a name", **several)
    if not new_rows:
        add("--columns", help="use only these columns: names, or positions from 0", **several)
        add("--exclude", default=[], help="leave these columns out", **several)
    if not new_rows and not returns:
        add("--categorical", default=[], help="columns whose numbers are categories", **several)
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
        add("--asset-column", metavar="COLUMN", help="in a long table: what names each row's asset")
        add("--value-column", metavar="COLUMN", help="in a long table: the returns or prices")
        add("--no-dates", dest="dates", help="read no dates, and keep the file's order", **off)
        add("--day-first", action="store_true", default=None, help="01/02/2024 is in February")
        add("--month-first", dest="day_first", help="01/02/2024 is in January", **off)


def choices_from(args: argparse.Namespace) -> returns.Choices:
    use = None if getattr(args, "half_life", None) is None else "--half-life"
    return returns.Choices(**_given(args, returns.Choices), ordered_for=use)


def roles_from(args: argparse.Namespace, group: Columns) -> labelled.Roles:
    """To predict `args.target`, an option that the command adds itself."""
    return replace(labelled.Roles(**_given(args, labelled.Roles)), groups=group)


def _given(args: argparse.Namespace, options: Any) -> dict[str, Any]:
    return {each.name: getattr(args, each.name) for each in fields(options) if each.name in args}


def read_returns_from(args: argparse.Namespace) -> tuple[pd.DataFrame, Vector | None]:
    """Read `args.file` and the rows' weights, and say on stderr what was read.

    For a half-life the oldest row is first.
    """
    found = returns.read_whole(args.file, args.table, choices_from(args), spelling_from(args))
    print(found.frame.attrs["summary"], file=sys.stderr)
    if found.ranks is None:
        return found.frame, found.weights
    order = found.ranks.argsort()
    return found.frame.iloc[order], None if found.weights is None else found.weights[order]


def read_labelled_from(args: argparse.Namespace, group: Columns = ()) -> Labelled:
    data = labelled.read_whole(args.file, args.table, roles_from(args, group), spelling_from(args))
    print(data.summary, file=sys.stderr)
    return data


def read_new_rows_from(args: argparse.Namespace, encoder: Encoder) -> Labelled:
    """Read `args.file` for a fitted model, with the options added by `new_rows=True`."""
    data = read_new_rows(
        args.file, encoder, args.table, args.missing, args.weights, **spelling_from(args)
    )
    print(data.summary, file=sys.stderr)
    return data


def spelling_from(args: argparse.Namespace) -> Spelling:
    return checked_spelling(
        {keyword: getattr(args, keyword) for keyword in Spelling.__annotations__}
    )
