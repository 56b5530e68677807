"""Read a table of asset returns."""

from typing import Unpack

import pandas as pd

from distcomp.errors import InputError
from distcomp.io import prices as price_data
from distcomp.io.dates import find_row_labels
from distcomp.io.files import FilePath, load_table, naming_errors, summary
from distcomp.io.missing import MISSING_RULES, find_gaps, settle_missing
from distcomp.io.options import PERCENT_RULES, Spelling, check_choice, checked_spelling
from distcomp.io.table import ColumnFinder, Columns, Table, percent_note
from distcomp.io.wording import counted, listed, option, quoted

_KEYWORDS = (
    "table",
    "prices",
    "missing",
    "columns",
    "exclude",
    "dates",
    "day_first",
    "assume_returns",
)
_TEXT_ADVICE = f"correct it, check {option('decimal')}, or pass {option('exclude')}"


def read_returns(
    path: FilePath,
    table: int | str | None = None,
    prices: bool = False,
    missing: str = "error",
    *,
    columns: Columns | None = None,
    exclude: Columns = (),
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
        exclude: assets to leave out.
        dates: the date column, or False if no column of numbers holds dates.
        day_first: whether 01/02/2024 is the first of February.
        assume_returns: accept values or names that look like prices.
        **spelling: `encoding`, `separator`, `decimal`, `header`, `percent` and `sentinels`.
    """
    spelling = checked_spelling(spelling, _KEYWORDS)
    check_choice("missing rule", missing, MISSING_RULES)
    if prices and assume_returns:
        raise InputError(f"{option('prices', True)} contradicts {option('assume_returns', True)}")
    with naming_errors(path):
        found = load_table(path, table, spelling)
        if not isinstance(dates, bool | None):
            dates = ColumnFinder(found.frame.columns).find(dates)
        labels = find_row_labels(found, day_first, dates)
        assets = _choose_assets(found, labels.columns, columns)
        assets = _without(found, assets, exclude)
        if columns is None and not assume_returns:
            price_data.refuse_quote_fields(list(assets.values()))
        for name in assets:
            found.refuse_text(name, _TEXT_ADVICE)
        notes = [*found.notes, *labels.notes, *_check_units(found, list(assets), spelling)]
        frame = found.frame if list(assets) == list(found.frame) else found.frame[list(assets)]
        gaps = find_gaps(found, list(assets), spelling)
        if prices:
            price_data.refuse_impossible_prices(found, list(assets), gaps)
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
    frame.attrs["summary"] = summary(path, _describe(frame), notes)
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
            f"if those are returns, pass {option('dates', False)}"
            if labels
            else "no columns were chosen"
        )
    return {name: name for name in names}


def _without(table: Table, assets: dict[str, str], exclude: Columns) -> dict[str, str]:
    tickers = [name for name in assets.values() if name not in table.frame]
    unwanted = ColumnFinder([*table.frame.columns, *tickers]).find_all(exclude)
    kept = {name: asset for name, asset in assets.items() if not {name, asset} & {*unwanted}}
    if not kept:
        raise InputError("every asset is excluded")
    return kept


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
            f"have none; to read 5% as 5 or as 0.05, pass {option('percent', *PERCENT_RULES)}"
        )
    return percent_note(table, assets, spelling)


def _describe(frame: pd.DataFrame) -> str:
    size = f"{counted(len(frame), 'row')} and {counted(frame.shape[1], 'column')}"
    if not isinstance(frame.index, pd.DatetimeIndex):
        return f"{size}, no dates"
    first, last = frame.index.min(), frame.index.max()
    form = (
        "%Y-%m-%d" if (first, last) == (first.normalize(), last.normalize()) else "%Y-%m-%d %H:%M"
    )
    return f"{size}, {first:{form}} to {last:{form}}"
