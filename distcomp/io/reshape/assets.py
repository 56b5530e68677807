"""Decide which columns are assets."""

import re

from distcomp.core.errors import InputError
from distcomp.data.doubts import is_covariance
from distcomp.io.columns.date_text import date_parts
from distcomp.io.columns.quotes import price_field, price_field_within
from distcomp.io.columns.row_labels import RowLabels
from distcomp.io.columns.series import quote_prices, volumes
from distcomp.io.table import ColumnFinder, Columns, Table, folded
from distcomp.io.wording import listed, named, option, quoted

_NOT_REMARK = re.compile(r"\d|^#")
_DIGIT_DATE = re.compile(r"(19|20)\d\d((0[1-9]|1[012])([0-3]\d)?)?")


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


def refuse_other_shapes(table: Table, labels: RowLabels, assets: dict[str, str]) -> None:
    """Refuse a table whose columns are something other than assets."""
    names = list(assets.values())
    _refuse_matrix(table, assets)
    has_named_rows = table.frame.columns[0] not in table.numeric and labels.dates is None
    if has_named_rows and all(date_parts(n) or _DIGIT_DATE.fullmatch(n) for n in names[1:] or [""]):
        raise InputError(
            f"the columns are dates ({named(names[1:], 3)}); transpose the table so that each "
            f"asset has a column, or insist with {option('assume_returns', True)}"
        )
    if names == list(assets):
        _refuse_quote_fields(table, names)


def without_remarks(table: Table, labels: RowLabels, assets: dict[str, str]) -> dict[str, str]:
    """Leave out columns of words alone, such as a currency. Any digit may be a damaged number."""
    # Without dates, words in the first column may be assets that were laid out as rows.
    first = table.frame.columns[0] if labels.dates is None else None
    words = [
        name
        for name in assets
        if name not in table.numeric
        and name != first
        and not any(map(_NOT_REMARK.search, table.frame[name].dropna().unique()))
    ]
    if not words or len(words) == len(assets):
        return assets
    table.notes.append(f"left out, as words and not assets: {named(words)}")
    return {name: asset for name, asset in assets.items() if name not in words}


def without_volumes(table: Table, assets: dict[str, str], prices: bool) -> dict[str, str]:
    numbers = [name for name in assets if name in table.numeric]
    found = set(volumes(table.select(numbers), prices))
    fields = {name: price_field_within(name) for name in numbers}
    if {"close", "adjusted"} & set(fields.values()):
        found |= {name for name in numbers if fields[name] == "volume"}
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
            "needed, one for each date or scenario. If these are, pass "
            + option("assume_returns", True)
        )


def _refuse_quote_fields(table: Table, names: list[str]) -> None:
    numbers = table.select([name for name in names if name in table.numeric])
    counts = volumes(numbers, beside_prices=True)
    alike = quote_prices(numbers.drop(columns=counts), has_volume=len(counts) == 1)
    fields = {name: field for name in names if (field := price_field_within(name))}
    kinds = set(fields.values())
    closes = [name for kind in ("adjusted", "close") for name in fields if fields[name] == kind]
    # Low and High alone name portfolios too, and OPEN and LOW are tickers.
    if (
        (closes and (len(kinds) >= 3 or (len(kinds) == 2 and all(map(price_field, names)))))
        or {"open", "high", "low"} <= kinds
        or (len(names) > 1 and "volume" in map(folded, names))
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
