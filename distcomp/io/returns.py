"""Read a table of asset returns."""

from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from distcomp.core.arrays import Indices, Vector
from distcomp.core.errors import InputError
from distcomp.data.stored import Stored
from distcomp.io.check import prices as price_data
from distcomp.io.check.missing import MISSING_RULES, Gaps, find_gaps, settle_missing
from distcomp.io.columns.order import time_ranks
from distcomp.io.columns.row_labels import RowLabels, find_row_labels
from distcomp.io.columns.row_weights import that_count, weights_column, weights_note
from distcomp.io.decode.files import FilePath, as_table, located, reading, summary, warn_of
from distcomp.io.options import PERCENT_RULES, Spelling, check_choice, checked_spelling
from distcomp.io.reshape.assets import (
    choose_assets,
    refuse_assets_in_rows,
    refuse_other_shapes,
    without_remarks,
    without_volumes,
)
from distcomp.io.reshape.long_tables import LongOptions, pivoted
from distcomp.io.reshape.time_zones import by_day
from distcomp.io.table import ColumnFinder, Columns, Table, percent_note
from distcomp.io.wording import counted, option, quoted

_KEYWORDS = ["table", "prices", "missing", "columns", "exclude"]
_KEYWORDS += ["dates", "day_first", "assume_returns", "asset_column", "value_column"]
_TEXT_ADVICE = f"correct it, check {option('decimal')}, or leave it out with {option('exclude')}"


@dataclass(frozen=True)
class Choices:
    """As for `read_returns`."""

    prices: bool = False
    missing: str = "error"
    columns: Columns | None = None
    exclude: Columns = ()
    dates: str | int | bool | None = None
    day_first: bool | None = None
    assume_returns: bool = False
    asset_column: str | int | None = None
    value_column: str | int | None = None
    weights: str | int | None = None
    # What else needs the rows' order, such as "half_life".
    ordered_for: str | None = None
    # Whether gaps are left for a model to judge, which gives some rows the weight zero.
    keeps_gaps: bool = False


@dataclass(frozen=True)
class Returns:
    frame: pd.DataFrame
    # A return from prices has the weight of the later of its two rows.
    weights: Vector | None
    # As `time_ranks` gives them, if the order was asked for.
    ranks: Indices | None
    notes: list[str]
    doubts: list[str]
    # The table with a column for each asset, which `assets` maps to the asset's name.
    table: Table
    labels: RowLabels
    assets: dict[str, str]


def read_returns(
    path: Any,
    table: int | str | None = None,
    prices: bool = False,
    missing: str = "error",
    *,
    columns: Columns | None = None,
    exclude: Columns = (),
    dates: str | int | bool | None = None,
    day_first: bool | None = None,
    assume_returns: bool = False,
    asset_column: str | int | None = None,
    value_column: str | int | None = None,
    **spelling: Unpack[Spelling],
) -> pd.DataFrame:
    """Read float64 returns in the file's own units: a column an asset, dates as the index.

    `frame.attrs["summary"]` is one line that says what was read. Bad input raises `InputError`,
    and doubtful input gives a `DataWarning`.

    Args:
        path: a file in any supported format, or "-" for standard input; or a folder, glob, URI,
            frame or dataset, as for `data.from_files` and `data.from_table`.
        table: one of several tables, by number (from 1) or by part of its title.
        prices: the file holds prices; sort them by date and take simple returns.
        missing: "error", "drop-rows" or "drop-columns".
        columns: the assets to keep, by name or by position in the file (from 0).
        exclude: assets to leave out.
        dates: the date column, or False to read no dates and keep the file's order.
        day_first: whether 01/02/2024 is the first of February.
        assume_returns: accept values or names that look like prices.
        asset_column: in a table with a row for each date and asset, the one that names the asset.
        value_column: in such a table, the one with the returns or prices.
        **spelling: `encoding`, `separator`, `decimal`, `header`, `percent`, `sentinels` and
            `missing_values`.
    """
    choices = Choices(
        prices, missing, columns, exclude, dates, day_first, assume_returns,
        asset_column, value_column,
    )  # fmt: skip
    return read_whole(located(path, [columns, exclude]), table, choices, spelling).frame


def read_whole(
    path: FilePath | Stored, table: int | str | None, choices: Choices, spelling: Spelling
) -> Returns:
    spelling = checked_spelling(spelling, _KEYWORDS)
    # 1. Decode, split, find the table and type its columns.
    with reading(path, table, spelling) as loaded:
        found = returns_in(as_table(loaded), choices, spelling)
    warn_of(path, found.doubts)
    found.frame.attrs["summary"] = summary(path, _describe(found.frame), found.notes)
    return found


def returns_in(table: Table, choices: Choices, spelling: Spelling) -> Returns:
    """The one description of returns, whatever the table came from."""
    prices, ranks = choices.prices, None
    check_choice("missing rule", choices.missing, MISSING_RULES)
    if prices and choices.assume_returns:
        raise InputError(f"{option('prices', True)} contradicts {option('assume_returns', True)}")
    weights = weights_column(table, choices.weights, spelling)
    extra = [] if weights is None else [weights]
    # 2. Reshape it to a column for each asset.
    table, labels, assets = _reshaped(table, choices, weights)
    names = list(assets)
    # 3. Check the values.
    _refuse_mixed_units(table, names, spelling)
    is_excused = choices.keeps_gaps and choices.missing == "error" and not prices
    gaps = {} if is_excused else find_gaps(table, names, spelling)
    if prices:
        price_data.refuse_impossible_prices(table, names, gaps)
    elif not choices.assume_returns:
        price_data.refuse_price_levels(table, assets, gaps)
    # A price is also needed for the next row's return.
    gaps = gaps if prices else that_count(gaps, table, weights)
    gaps |= find_gaps(table, extra, spelling)
    frame, dropped = _complete_rows(table, labels, assets, extra, gaps, choices.missing)
    notes = [*table.notes, *percent_note(table, names, spelling), *dropped, *weights_note(weights)]
    use = "a return from prices" if prices else choices.ordered_for
    if use and choices.dates is not False:
        kept = replace(table, frame=table.frame.loc[frame.index, labels.columns])
        dates = None if labels.dates is None else _dates(table, labels, frame)
        ranks = time_ranks(kept, replace(labels, dates=dates), use, ties_matter=not prices)
    if prices:
        how = "in the file's order" if ranks is None else "in reverse order"
        how = how if labels.dates is None else "sorted by date"
        notes.append(f"simple returns, as fractions, from prices {how}")
        frame, ranks = frame if ranks is None else frame.iloc[ranks.argsort()], None
    counted_rows = frame if weights is None or prices else frame[frame[weights] > 0]
    is_checked = prices or not (choices.assume_returns or spelling.get("sentinels") is False)
    doubts = price_data.doubts_of(table, assets, counted_rows, prices) if is_checked else []
    frame.index = (
        pd.RangeIndex(len(frame)) if labels.dates is None else _dates(table, labels, frame)
    )
    if prices:
        frame = price_data.simple_returns(frame, unchanged=extra)
    row_weights = None if weights is None else frame.pop(weights).to_numpy()
    if frame.index.has_duplicates:
        notes.append(f"a date is repeated in {counted(int(frame.index.duplicated().sum()), 'row')}")
    return Returns(frame, row_weights, ranks, notes, doubts, table, labels, assets)


def labels_in(table: Table, choices: Choices) -> RowLabels:
    finder, dates = ColumnFinder(table.frame.columns), choices.dates
    dates = dates if isinstance(dates, bool | None) else finder.find(dates)
    extra = [] if choices.weights is None else [finder.find(choices.weights)]
    # Weights such as 1, 2, 3 or 2020 would pass for row labels.
    others = replace(table, frame=table.frame.drop(columns=extra)) if extra else table
    if dates in extra or others.frame.columns.empty:
        raise InputError(f"{option('weights')} needs a column of its own")
    order_matters = choices.prices or choices.ordered_for is not None
    return find_row_labels(others, dates, choices.day_first, order_matters)


def _reshaped(
    table: Table, choices: Choices, weights: str | None
) -> tuple[Table, RowLabels, dict[str, str]]:
    """With the columns to read, each mapped to the name of its asset."""
    # Shards that have no order are put in that of their dates before anything else is judged.
    if table.disorder and (dates := labels_in(replace(table, notes=[]), choices).dates) is not None:
        table = replace(table, frame=table.frame.iloc[dates.argsort(kind="stable")])
    labels, extra = labels_in(table, choices), [] if weights is None else [weights]
    columns, exclude = choices.columns, choices.exclude
    named, drops = (choices.asset_column, choices.value_column), choices.missing != "error"
    long = LongOptions(*named, columns, exclude, choices.prices, weights, drops)
    if (wide := pivoted(table, labels, long, _TEXT_ADVICE)) is not None:
        table, labels, columns, exclude = wide
    assets = choose_assets(table, [*labels.columns, *extra], columns, exclude)
    if columns is None and wide is None:
        refuse_assets_in_rows(table, labels, assets)
        are_returns = not (choices.prices or choices.assume_returns)
        assets = without_remarks(table, labels, assets, are_returns)
        if not choices.assume_returns:
            refuse_other_shapes(table, assets)
            assets = without_volumes(table, assets, choices.prices)
    for name in assets:
        table.refuse_text(name, _TEXT_ADVICE)
    return *by_day(table, labels, [*assets, *extra]), assets


def _dates(table: Table, labels: RowLabels, frame: pd.DataFrame) -> pd.DatetimeIndex:
    assert labels.dates is not None
    return labels.dates[table.frame.index.get_indexer(frame.index)]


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
    """The assets under their own names, with no gap left."""
    assets = assets | {name: name for name in extra}
    frame = table.select(list(assets)).set_axis(list(assets.values()), axis=1)
    gaps = {assets[name]: mask for name, mask in gaps.items()}
    if labels.dates is not None and labels.dates.hasnans:
        gaps[labels.source] = np.asarray(labels.dates.isna())
    return settle_missing(table, frame, gaps, rule, required=[labels.source, *extra])


def _describe(frame: pd.DataFrame) -> str:
    size = f"{counted(len(frame), 'row')} and {counted(frame.shape[1], 'column')}"
    if not isinstance(frame.index, pd.DatetimeIndex):
        return f"{size}, no dates"
    first, last = frame.index.min(), frame.index.max()
    are_days = (first, last) == (first.normalize(), last.normalize())
    form = "%Y-%m-%d" if are_days else "%Y-%m-%d %H:%M"
    return f"{size}, {first:{form}} to {last:{form}}"
