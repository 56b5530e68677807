"""Read a table of asset returns."""

from typing import Unpack

import numpy as np
import pandas as pd

from distcomp.errors import InputError
from distcomp.io import prices as price_data
from distcomp.io.dates import find_row_labels
from distcomp.io.files import FilePath, load_table, naming_errors, source_name
from distcomp.io.missing import MISSING_RULES, Mask, is_sentinel, refuse_infinity, settle_missing
from distcomp.io.options import Spelling, check_choice, checked_spelling
from distcomp.io.output import terminal_safe
from distcomp.io.table import ColumnFinder, Columns, Table, counted, listed, percent_note, quoted

_KEYWORDS = ("table", "prices", "missing", "columns", "dates", "day_first", "assume_returns")


def read_returns(
    path: FilePath,
    table: int | str | None = None,
    prices: bool = False,
    missing: str = "error",
    *,
    columns: Columns | None = None,
    dates: str | int | bool | None = None,
    day_first: bool | None = None,
    assume_returns: bool = False,
    **spelling: Unpack[Spelling],
) -> pd.DataFrame:
    """Read float64 returns in the file's own units: a column an asset, dates as the index.

    `frame.attrs["summary"]` is one line that says what was read. Bad input raises `InputError`.

    Args:
        path: a file in any supported format, or "-" for standard input.
        table: one of several tables, by number (from 1) or by part of its title.
        prices: the file holds prices; sort them by date and take simple returns.
        missing: "error", "drop-rows" or "drop-columns".
        columns: the assets to keep, by name or by position in the file (from 0).
        dates: the date column, or False if no column of numbers holds dates.
        day_first: whether 01/02/2024 is the first of February.
        assume_returns: accept values or names that look like prices.
        **spelling: `encoding`, `separator`, `decimal`, `header`, `percent` and `sentinels`.
    """
    spelling = checked_spelling(spelling, _KEYWORDS)
    check_choice("missing rule", missing, MISSING_RULES)
    if prices and assume_returns:
        raise InputError("--prices and --assume-returns contradict each other")
    with naming_errors(path):
        found = load_table(path, table, spelling)
        if not isinstance(dates, bool | None):
            dates = ColumnFinder(found.frame.columns).find(dates)
        labels = find_row_labels(found, day_first, dates)
        assets = _choose_assets(found, labels.columns, columns)
        if columns is None and not assume_returns:
            price_data.refuse_quote_fields(list(assets.values()))
        _refuse_text(found, list(assets))
        notes = [*found.notes, *labels.notes, *_check_units(found, list(assets), spelling)]
        frame = found.frame if list(assets) == list(found.frame) else found.frame[list(assets)]
        gaps = _find_gaps(found, frame, spelling.get("sentinels") is not False, prices)
        frame = frame.set_axis(list(assets.values()), axis=1)
        frame, dropped = settle_missing(frame, {assets[n]: gaps[n] for n in gaps}, missing)
        notes += dropped
        if labels.dates is None:
            frame.index = pd.RangeIndex(len(frame))
        else:
            frame.index = labels.dates[found.frame.index.get_indexer(frame.index)]
        if prices:
            frame = price_data.simple_returns(frame)
            order = "in the file's order" if labels.dates is None else "sorted by date"
            notes.append(f"simple returns, as fractions, from prices {order}")
        elif not assume_returns:
            price_data.refuse_price_levels(frame.iloc[:2000].to_numpy(), list(frame.columns))
    if frame.index.has_duplicates:
        notes.append(
            f"{counted(int(frame.index.duplicated().sum()), 'row')} repeat an earlier date"
        )
    frame.attrs["summary"] = terminal_safe("; ".join([_describe(path, frame), *notes]))
    return frame


def _choose_assets(table: Table, labels: list[str], columns: Columns | None) -> dict[str, str]:
    """The columns to read, each mapped to the name of its asset."""
    names = [name for name in table.frame.columns if name not in labels]
    if quotes := price_data.choose_quotes(table, names, columns):
        return quotes
    if columns is not None:
        names = [n for n in ColumnFinder(table.frame.columns).find_all(columns) if n not in labels]
    if not names:
        raise InputError(
            f"there are no assets, only dates or row labels ({listed(map(quoted, labels))}); "
            "if those are returns, pass --no-dates"
            if labels
            else "no columns were chosen"
        )
    return {name: name for name in names}


def _refuse_text(table: Table, assets: list[str]) -> None:
    kinds = table.frame.dtypes
    for name in assets:
        if kinds[name].kind != "f":
            row = table.partly_numeric.get(name, (0, int(table.frame[name].notna().argmax())))[1]
            raise InputError(
                f"{table.cell(row, name)}, which is not a number; correct it, check --decimal, "
                "or leave the column out with --columns"
            )


def _check_units(table: Table, assets: list[str], spelling: Spelling) -> list[str]:
    signed = [name for name in assets if name in table.percent_columns]
    unsigned = [
        name
        for name in (assets if signed else [])
        if name in table.partly_percent_columns
        or (name not in table.percent_columns and (table.frame[name].abs() > 0).any())
    ]
    if unsigned and spelling.get("percent") is None:
        raise InputError(
            f"column {quoted(signed[0])} has percent signs, but values in {quoted(unsigned[0])} "
            "have none; pass --percent keep (5% is 5) or --percent fraction (5% is 0.05)"
        )
    return percent_note(signed, spelling.get("percent"))


def _find_gaps(table: Table, frame: pd.DataFrame, sentinels: bool, prices: bool) -> dict[str, Mask]:
    values = frame.to_numpy()
    # Two sweeps clear most columns; NaN fails both comparisons.
    clear = (values.min(axis=0) > (0 if prices else -99)) & (values.max(axis=0) < np.inf)
    gaps = {}
    for position in np.flatnonzero(~clear):
        name, column = frame.columns[position], values[:, position]
        refuse_infinity(table, name)
        gaps[name] = np.isnan(column) | (sentinels & is_sentinel(column))
        if prices and (impossible := (column <= 0) & ~gaps[name]).any():
            raise InputError(
                f"{table.cell(int(impossible.argmax()), name)}, but a price must be positive; "
                "if the file holds returns, leave out --prices"
            )
    return gaps


def _describe(path: FilePath, frame: pd.DataFrame) -> str:
    size = f"{counted(len(frame), 'row')} and {counted(frame.shape[1], 'column')}"
    if not isinstance(frame.index, pd.DatetimeIndex):
        return f"read {source_name(path)}: {size}, no dates"
    first, last = frame.index.min(), frame.index.max()
    form = (
        "%Y-%m-%d" if (first, last) == (first.normalize(), last.normalize()) else "%Y-%m-%d %H:%M"
    )
    return f"read {source_name(path)}: {size}, {first:{form}} to {last:{form}}"
