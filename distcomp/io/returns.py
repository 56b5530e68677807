"""Read a table of asset returns."""

from dataclasses import replace
from typing import Unpack

import numpy as np
import pandas as pd

from distcomp.core.arrays import Vector
from distcomp.core.errors import InputError
from distcomp.io import prices as price_data
from distcomp.io.assets import choose_assets, refuse_other_shapes, without_remarks
from distcomp.io.files import FilePath, as_table, reading, summary
from distcomp.io.missing import MISSING_RULES, Gaps, find_gaps, settle_missing
from distcomp.io.options import PERCENT_RULES, Spelling, check_choice, checked_spelling
from distcomp.io.row_labels import RowLabels, find_row_labels, runs_backwards
from distcomp.io.row_weights import that_count, weights_column, weights_note
from distcomp.io.table import ColumnFinder, Columns, Table, percent_note
from distcomp.io.wording import counted, option, quoted

_KEYWORDS = ["table", "prices", "missing", "columns", "exclude"]
_KEYWORDS += ["dates", "day_first", "assume_returns"]
_TEXT_ADVICE = f"correct it, check {option('decimal')}, or leave it out with {option('exclude')}"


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
        dates: the date column, or False to read no dates and keep the file's order.
        day_first: whether 01/02/2024 is the first of February.
        assume_returns: accept values or names that look like prices.
        **spelling: `encoding`, `separator`, `decimal`, `header`, `percent` and `sentinels`.
    """
    options = table, prices, missing, columns, exclude, dates, day_first, assume_returns
    return read_weighted_returns(path, None, *options, spelling)[0]


def read_weighted_returns(
    path: FilePath,
    weights: str | int | None,
    table: int | str | None,
    prices: bool,
    missing: str,
    columns: Columns | None,
    exclude: Columns,
    dates: str | int | bool | None,
    day_first: bool | None,
    assume_returns: bool,
    spelling: Spelling,
) -> tuple[pd.DataFrame, Vector | None]:
    """What `read_returns` gives, and each row's entry in the column `weights`, which is no asset.

    A return from prices has the weight of the later of its two rows.
    """
    spelling = checked_spelling(spelling, _KEYWORDS)
    check_choice("missing rule", missing, MISSING_RULES)
    if prices and assume_returns:
        raise InputError(f"{option('prices', True)} contradicts {option('assume_returns', True)}")
    with reading(path, table, spelling) as loaded:
        found = as_table(loaded)
        if not isinstance(dates, bool | None):
            dates = ColumnFinder(found.frame.columns).find(dates)
        weights = weights_column(found, weights, spelling)
        extra = [] if weights is None else [weights]
        # Weights such as 1, 2, 3 or 2020 would pass for row labels.
        others = replace(found, frame=found.frame.drop(columns=extra)) if extra else found
        if dates == weights is not None or others.frame.columns.empty:
            raise InputError(f"{option('weights')} needs a column of its own")
        labels = find_row_labels(others, dates, day_first, order_matters=prices)
        assets = choose_assets(found, [*labels.columns, *extra], columns, exclude)
        if columns is None:
            if not assume_returns:
                refuse_other_shapes(found, labels, assets)
            assets = without_remarks(found, labels, assets)
        names = list(assets)
        for name in names:
            found.refuse_text(name, _TEXT_ADVICE)
        _refuse_mixed_units(found, names, spelling)
        gaps = find_gaps(found, names, spelling)
        if prices:
            price_data.refuse_impossible_prices(found, names, gaps)
        elif not assume_returns:
            price_data.refuse_price_levels(found, assets, gaps)
        # A price is also needed for the next row's return.
        gaps = (gaps if prices else that_count(gaps, found, weights)) | find_gaps(
            found, extra, spelling
        )
        frame, dropped = _complete_rows(found, labels, assets, extra, gaps, missing)
        notes = [
            *found.notes,
            *percent_note(found, names, spelling),
            *dropped,
            *weights_note(weights),
        ]
        if prices:
            order = "in the file's order" if labels.dates is None else "sorted by date"
            if labels.dates is None and dates is not False and runs_backwards(others, labels):
                frame, order = frame.iloc[::-1].reset_index(drop=True), "in reverse order"
            frame = price_data.simple_returns(frame, unchanged=extra)
            notes.append(f"simple returns, as fractions, from prices {order}")
    row_weights = None if weights is None else frame.pop(weights).to_numpy()
    if frame.index.has_duplicates:
        notes.append(f"a date is repeated in {counted(int(frame.index.duplicated().sum()), 'row')}")
    frame.attrs["summary"] = summary(path, _describe(frame), notes)
    return frame, row_weights


def _refuse_mixed_units(table: Table, assets: list[str], spelling: Spelling) -> None:
    signed = [name for name in assets if name in table.percent_columns]
    if not signed or spelling.get("percent") is not None:
        return
    for name in assets:
        if name in table.partly_percent_columns or (
            name not in table.percent_columns and (table.frame[name].abs() > 0).any()
        ):
            raise InputError(
                f"column {quoted(signed[0])} has percent signs, but values in {quoted(name)} have "
                f"none; to read 5% as 5 or as 0.05, pass {option('percent', *PERCENT_RULES)}"
            )


def _complete_rows(
    table: Table, labels: RowLabels, assets: dict[str, str], extra: list[str], gaps: Gaps, rule: str
) -> tuple[pd.DataFrame, list[str]]:
    """The assets under their own names and the rows under their dates, with no gap left."""
    assets = assets | {name: name for name in extra}
    frame = table.select(list(assets)).set_axis(list(assets.values()), axis=1)
    gaps = {assets[name]: mask for name, mask in gaps.items()}
    if labels.dates is not None and labels.dates.hasnans:
        gaps[labels.source] = np.asarray(labels.dates.isna())
    frame, notes = settle_missing(frame, gaps, rule, required=[labels.source, *extra])
    if list(frame) == extra:
        raise InputError(f"every asset has gaps; try {option('missing', 'drop-rows')}")
    if labels.dates is None:
        frame.index = pd.RangeIndex(len(frame))
    else:
        frame.index = labels.dates[table.frame.index.get_indexer(frame.index)]
    return frame, notes


def _describe(frame: pd.DataFrame) -> str:
    size = f"{counted(len(frame), 'row')} and {counted(frame.shape[1], 'column')}"
    if not isinstance(frame.index, pd.DatetimeIndex):
        return f"{size}, no dates"
    first, last = frame.index.min(), frame.index.max()
    are_days = (first, last) == (first.normalize(), last.normalize())
    form = "%Y-%m-%d" if are_days else "%Y-%m-%d %H:%M"
    return f"{size}, {first:{form}} to {last:{form}}"
