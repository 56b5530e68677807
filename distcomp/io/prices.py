"""Tell prices from returns, and turn the one into the other."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from distcomp.errors import InputError
from distcomp.io.missing import Gaps
from distcomp.io.quotes import price_field, price_field_within
from distcomp.io.table import ColumnFinder, Columns, Table, folded
from distcomp.io.wording import listed, option, quoted


def choose_quotes(
    table: Table, assets: list[str], columns: Columns | None
) -> dict[str, str] | None:
    """Under a header of fields and tickers, one field's columns, each mapped to its ticker.

    `columns` may name a field, tickers or both. None means that it names something else.
    """
    quotes = {name: table.quotes[name] for name in assets if name in table.quotes}
    fields = {folded(field): field for field, _ in quotes.values()}
    tickers = {folded(ticker) for _, ticker in quotes.values()}
    wanted = (
        [] if columns is None else [folded(str(each)) for each in ColumnFinder([]).as_list(columns)]
    )
    if not quotes or not set(wanted) <= {*fields, *tickers}:
        return None
    chosen = [each for each in wanted if each in fields]
    if len(chosen) > 1:
        raise InputError(f"choose one price field, not {listed(fields[each] for each in chosen)}")
    by_kind = {price_field(field): field for field in fields}
    field = chosen[0] if chosen else by_kind.get("adjusted") or by_kind.get("close")
    if field is None:
        return None
    table.notes.append(f"took {quoted(fields[field])} from the fields {listed(fields.values())}")
    by_ticker = {folded(t): name for name, (f, t) in quotes.items() if folded(f) == field}
    order = [each for each in wanted if each in by_ticker] or list(by_ticker)
    return {by_ticker[each]: quotes[by_ticker[each]][1] for each in order}


def refuse_quote_fields(assets: list[str]) -> None:
    fields = {name: field for name in assets if (field := price_field_within(name))}
    kinds = set(fields.values())
    closes = [name for kind in ("adjusted", "close") for name in fields if fields[name] == kind]
    # Low and High alone name portfolios too, and OPEN and LOW are tickers.
    if closes and (len(kinds) >= 3 or (len(kinds) == 2 and all(map(price_field, assets)))):
        raise InputError(
            f"{listed(map(quoted, fields), 7)} are fields of a price quote, not separate assets; "
            f"choose one, as with {option('columns', closes[0])} and {option('prices', True)}"
        )


def refuse_price_levels(values: NDArray[np.float64], names: list[str]) -> None:
    """Prices are positive and stay near their last value; returns do neither."""
    head = values[:2000]
    if len(head) < 2:
        return
    varying = np.flatnonzero(head.max(axis=0) > head.min(axis=0))
    levels = {}
    for column in varying[head.min(axis=0)[varying] >= 0]:
        positive = head[:, column][head[:, column] > 0]
        if len(positive) >= max(2, len(head) / 2):
            level, move = np.median(positive), np.median(np.abs(np.diff(np.log(positive))))
            # An interest rate is smooth too, but small; a few small returns may be so by chance.
            if move < (0.5 if level > 20 else 0.2) and (level > 0.5 or len(head) >= 20):
                levels[names[column]] = level
    suspects = [name for name, level in levels.items() if level > 20 and len(head) > 2]
    if 2 * len(levels) > len(varying):
        suspects = list(levels)
    if suspects:
        raise InputError(
            f"the values in {listed(map(quoted, suspects), 5)} look like prices, not returns; pass "
            f"{option('prices', True)} to take returns from them, or "
            f"{option('assume_returns', True)} if they are returns"
        )


def refuse_impossible_prices(table: Table, names: list[str], gaps: Gaps) -> None:
    for position in np.flatnonzero((table.frame[names].to_numpy() <= 0).any(axis=0)):
        name = names[position]
        impossible = (table.frame[name].to_numpy() <= 0) & ~gaps.get(name, np.False_)
        if impossible.any():
            raise InputError(
                f"{table.cell(int(impossible.argmax()), name)}, but a price must be positive; "
                f"if the file holds returns, leave out {option('prices', True)}"
            )


def simple_returns(prices: pd.DataFrame) -> pd.DataFrame:
    if isinstance(prices.index, pd.DatetimeIndex):
        if prices.index.has_duplicates:
            repeated = prices.index[prices.index.duplicated()][0]
            raise InputError(f"there are two rows of prices for {repeated}; keep one")
        prices = prices.sort_index()
    if len(prices) < 2:
        raise InputError("returns need at least two rows of prices")
    values = prices.to_numpy()
    with np.errstate(over="ignore"):
        returns = values[1:] / values[:-1] - 1
    if not np.isfinite(returns).all():
        raise InputError("the prices change by a factor too large to represent")
    return pd.DataFrame(returns, prices.index[1:], prices.columns, copy=False)
