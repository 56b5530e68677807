"""Decide which columns are assets."""

import re

import numpy as np

from distcomp.core.errors import InputError
from distcomp.data.doubts import SENTINELS, is_covariance
from distcomp.io.columns.date_numbers import numeric_dates, steady_step
from distcomp.io.columns.date_text import date_parts, is_date_name
from distcomp.io.columns.quotes import price_field, price_field_within
from distcomp.io.columns.row_labels import RowLabels
from distcomp.io.columns.series import HEAD_ROWS, codes, quote_prices, volumes
from distcomp.io.table import ColumnFinder, Columns, Table, folded
from distcomp.io.wording import listed, named, option, quoted

_NOT_REMARK = re.compile(r"\d|^#")
_DIGITS, _DAY = re.compile(r"\d{4,8}(\.0)?"), re.compile(r"\d\D\w+\D\d")
# Above this, a date is written as YYYYMM or YYYYMMDD.
_MOST_SERIAL = 1e5
# The usual step between days, weeks, months, quarters and years that are written as numbers. So
# many of them in a header are no chance.
_STEPS, _LEAST_DATES = (1, 3, 7, 30, 30.5, 31, 91, 92, 100, 365), 10


def choose_assets(
    table: Table, labels: list[str], columns: Columns | None, exclude: Columns
) -> dict[str, str]:
    """The columns to read, each mapped to the name of its asset."""
    everything = list(table.frame.columns)
    assets = _choose_quotes(
        table, labels, columns, {folded(str(k)) for k in ColumnFinder([]).as_list(exclude)}
    )
    if assets is None:
        names = everything if columns is None else ColumnFinder(everything).find_all(columns)
        assets = {name: name for name in names if name not in labels}
    if not assets and labels:
        raise InputError(
            f"there are no assets, only dates or row labels ({named(labels)}); "
            f"if those are returns, pass {option('dates', False)}"
        )
    tickers = sorted({ticker for _, ticker in table.quotes.values()} - set(everything))
    unwanted = set(ColumnFinder([*everything, *tickers]).find_all(exclude))
    assets = {name: asset for name, asset in assets.items() if not {name, asset} & unwanted}
    if not assets:
        raise InputError("no asset is left among the chosen columns")
    return assets


def refuse_assets_in_rows(table: Table, labels: RowLabels, assets: dict[str, str]) -> None:
    """Beside dates in the rows, dates in the header name contracts or vintages."""
    numbers = [name for name in assets if name in table.numeric]
    if labels.dates is not None and (
        labels.source not in table.numeric or is_date_name(labels.source)
    ):
        return
    dated = [name for name in numbers if date_parts(name)]
    # A few months, as in Mar24, may be futures, and stock codes do not step like a calendar.
    has_names = len(table.numeric) < table.frame.shape[1]
    is_likely = has_names or len(numbers) >= _LEAST_DATES or any(map(_DAY.search, dated))
    if len(digits := [name for name in numbers if _DIGITS.fullmatch(name)]) > 1:
        days = numeric_dates(values := np.array(digits, float), True, True, True)
        is_calendar = steady_step(values) in _STEPS or (has_names and values[0] > _MOST_SERIAL)
        dated += digits if days is not None and not days.hasnans and is_calendar else []
    if (
        is_likely
        and 2 * len(dated) > len(numbers)
        and (len(dated) > 1 or len(assets) > len(numbers))
    ):
        raise InputError(
            f"the columns are dates ({named(dated, 3)}), so the assets are in the rows; transpose "
            f"the table, or if those columns are assets, name them with {option('columns')}"
        )


def refuse_other_shapes(table: Table, assets: dict[str, str]) -> None:
    """Refuse a table whose columns are something other than assets."""
    _refuse_matrix(table, assets)
    if (names := list(assets.values())) == list(assets):
        _refuse_quote_fields(table, names)


def without_remarks(
    table: Table, labels: RowLabels, assets: dict[str, str], are_returns: bool
) -> dict[str, str]:
    """Leave out an index, the partitions' keys, codes such as a batch's number, and columns of
    words alone, such as a currency. Any digit among words may be a damaged number.
    """
    # Without dates, words in the first column may be assets that were laid out as rows.
    first = table.frame.columns[0] if labels.dates is None else None
    remarks = {*table.index, *(table.origin.keys if table.origin else ())} & set(assets)
    remarks |= {
        name
        for name in set(assets) - table.numeric - {first}
        if not any(map(_NOT_REMARK.search, table.frame[name].dropna().unique()))
    }
    if are_returns and labels.dates is not None:
        remarks |= set(codes(table.select([name for name in assets if name in table.numeric])))
    if not remarks or len(remarks) == len(assets):
        return assets
    table.notes.append(f"left out, as words or labels and not assets: {named(sorted(remarks))}")
    return {name: asset for name, asset in assets.items() if name not in remarks}


def without_volumes(table: Table, assets: dict[str, str], prices: bool) -> dict[str, str]:
    numbers = [name for name in assets if name in table.numeric]
    found = set(volumes(table.select(numbers), prices))
    fields = {name: price_field_within(name) for name in numbers}
    if {"close", "adjusted"} & set(fields.values()):
        found |= {name for name in numbers if fields[name] == "volume"}
    found |= {name for name in numbers if folded(name) == "volume" and len(numbers) > 1}
    if not found:
        return assets
    table.notes.append(
        f"left out, as volumes and not assets: {named(filter(found.__contains__, assets))}"
    )
    return {name: asset for name, asset in assets.items() if name not in found}


def _refuse_matrix(table: Table, assets: dict[str, str]) -> None:
    numbers = [name for name in assets if name in table.numeric]
    first = table.frame.iloc[:, 0]
    is_labelled = 1 < len(first) <= len(numbers) and set(map(str, first)) <= set(numbers)
    if (is_labelled and first.is_unique) or is_covariance(table.select(numbers).to_numpy()):
        raise InputError(
            "this is a matrix of assets by assets, such as a covariance; rows of returns are "
            "needed, one for each date or scenario"
            + f". If these are, pass {option('assume_returns', True)}"
            * (not is_labelled)
        )


def _refuse_quote_fields(table: Table, names: list[str]) -> None:
    numbers = table.select([name for name in names if name in table.numeric]).iloc[:HEAD_ROWS]
    values = numbers.to_numpy()
    # Returns are no fields of a quote.
    numbers = numbers.iloc[
        :, np.flatnonzero(~((values < 0) & (values > max(SENTINELS))).any(axis=0))
    ]
    counts = [] if numbers.empty else volumes(numbers, beside_prices=True)
    alike = [] if numbers.empty else quote_prices(numbers.drop(columns=counts), len(counts) == 1)
    fields = {name: field for name in names if (field := price_field_within(name))}
    kinds = set(fields.values())
    closes = [name for kind in ("adjusted", "close") for name in fields if fields[name] == kind]
    # Low and High alone name portfolios too, and OPEN and LOW are tickers.
    if (
        (closes and (len(kinds) >= 3 or (len(kinds) == 2 and all(map(price_field, names)))))
        or {"open", "high", "low"} <= kinds
        or (numbers.shape[1] > 1 and "volume" in map(folded, numbers.columns))
        or (len(closes) == 1 and "volume" in kinds and len(names) > 2)
        or alike
    ):
        best = (closes or alike or names)[0]
        shown = [name for name in names if name in (*fields, *alike, *counts)]
        raise InputError(
            f"these are fields of a price quote, not separate assets: {named(shown, 7)}; "
            f"choose, as with {option('columns', best)} and {option('prices', True)}"
        )


def _choose_quotes(
    table: Table, labels: list[str], columns: Columns | None, excluded: set[str]
) -> dict[str, str] | None:
    """Under a header of fields and tickers, one field's columns, each mapped to its ticker.

    `columns` may name a field, tickers or both. None means that it names something else.
    """
    quotes = {name: quote for name, quote in table.quotes.items() if name not in labels}
    fields = {folded(field): field for field, _ in quotes.values()}
    tickers = {folded(ticker) for _, ticker in quotes.values()}
    asked = [] if columns is None else ColumnFinder([]).as_list(columns)
    wanted = [folded(str(each)) for each in asked]
    if not quotes or not set(wanted) <= {*fields, *tickers}:
        return None
    # LOW and OPEN are tickers before they are fields.
    chosen = [each for each in wanted if each not in tickers]
    if len(chosen) > 1:
        raise InputError(f"choose one price field, not {listed(fields[each] for each in chosen)}")
    # A ticker that failed to download has empty columns, and may add a field of its own.
    filled = [quote for name, quote in quotes.items() if table.frame[name].notna().any()]
    by_kind = {price_field(field): folded(field) for field, _ in filled or quotes.values()}
    field = chosen[0] if chosen else by_kind.get("adjusted") or by_kind.get("close")
    if field is None:
        return None
    by_ticker = {folded(t): name for name, (f, t) in quotes.items() if folded(f) == field}
    order = [each for each in wanted if each in tickers] or sorted(
        {folded(ticker) for _, ticker in filled} - set(by_ticker) - excluded
    )
    if lacking := [each for each in order if each not in by_ticker]:
        raise InputError(
            f"there is no {quoted(fields[field])} for {named(lacking)}; "
            f"name a field or tickers with {option('columns')}"
        )
    if len(fields) > 1:
        table.notes.append(
            f"took {quoted(fields[field])} from the fields {listed(fields.values())}"
        )
    return {by_ticker[each]: quotes[by_ticker[each]][1] for each in order or by_ticker}
