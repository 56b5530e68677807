"""Tell prices from returns, check both, and turn the one into the other."""

import numpy as np
import pandas as pd

from distcomp.core.errors import InputError
from distcomp.data.doubts import SENTINELS, price_columns
from distcomp.data.implausible import Cells, impossible_returns, price_jumps
from distcomp.io.check.missing import Gaps
from distcomp.io.table import Table
from distcomp.io.wording import as_gap, named, option, quoted

# More numbers than these are no marks for gaps.
_MOST_CODES = 3


def refuse_price_levels(table: Table, assets: dict[str, str], gaps: Gaps) -> None:
    values = table.select(list(assets)).to_numpy()
    columns = (values[~gaps[n], k] if n in gaps else values[:, k] for k, n in enumerate(assets))
    if suspects := [list(assets.values())[position] for position in price_columns(columns)]:
        is_mixed = ((values < 0) & ~np.isin(values, SENTINELS)).any() and len(suspects) < len(
            assets
        )
        way = f"{option('exclude', ','.join(suspects))} to leave them out"
        way = way if is_mixed else f"{option('prices', True)} to take returns from them"
        raise InputError(
            f"the values in {named(suspects, 5)} look like prices, not returns; pass {way}, or "
            f"{option('assume_returns', True)} if they are returns"
        )


def refuse_impossible_prices(table: Table, names: list[str], gaps: Gaps) -> None:
    values = table.select(names).to_numpy()
    for position in np.flatnonzero((values <= 0).any(axis=0)):
        name, column = names[position], values[:, position]
        if not (impossible := (column <= 0) & ~gaps.get(name, np.False_)).any():
            continue
        codes = np.unique(values[(values <= 0) & ~np.isin(values, SENTINELS)])
        if not price_columns(np.where(values > 0, values, np.nan).T):
            advice = f"if the file holds returns, leave out {option('prices', True)}"
        elif len(codes) <= _MOST_CODES:
            advice = "if it marks a gap, pass " + as_gap(",".join(f"{k:.15g}" for k in codes))
        else:
            advice = f"correct it, or pass {option('exclude', name)}"
        cell = table.cell(int(impossible.argmax()), name)
        raise InputError(f"{cell}, but a price must be positive; {advice}")


def simple_returns(prices: pd.DataFrame, unchanged: list[str]) -> pd.DataFrame:
    """From sorted prices. The `unchanged` columns hold no prices, and only lose their first row."""
    if prices.index.has_duplicates:
        repeated = prices.index[prices.index.duplicated()][0]
        raise InputError(f"there are two rows of prices for {repeated}; keep one")
    if len(prices) < 2:
        raise InputError("returns need at least two rows of prices")
    values = prices.to_numpy()
    with np.errstate(all="ignore"):
        returns = values[1:] / values[:-1] - 1
    others = prices.columns.isin(unchanged)
    returns[:, others] = values[1:, others]
    if not np.isfinite(returns).all():
        raise InputError("the prices change by a factor too large to represent")
    return pd.DataFrame(returns, prices.index[1:], prices.columns, copy=False)


def doubts_of(table: Table, assets: dict[str, str], frame: pd.DataFrame, prices: bool) -> list[str]:
    """Warnings of the cells that are kept in `frame`, which has the table's index and is sorted."""
    names = {asset: name for name, asset in assets.items()}
    frame = frame[[each for each in frame if each in names]]

    def cell(found: Cells) -> tuple[int, str]:
        row = table.frame.index.get_indexer(frame.index[[found.row]])[0]
        return int(row), names[frame.columns[found.column]]

    if prices and len(frame) > 1 and (jump := price_jumps(frame.to_numpy())) is not None:
        more = f"; {jump[0].number - 1:,} more columns jump too" if jump[0].number > 1 else ""
        return [
            f"{table.cell(*cell(jump[0]))}, which is {jump[1]:.3g} times the price next to it. "
            f"Is it in other units, such as pence for pounds, or not adjusted for a split?{more}"
        ]
    if not prices and (found := impossible_returns(frame.to_numpy())) is not None:
        row, name = cell(found)
        return [found.described(f"{table.place(row)}, column {quoted(name)}", frame.to_numpy())]
    return []
