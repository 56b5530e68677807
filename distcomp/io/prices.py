"""Tell prices from returns, and turn the one into the other."""

import numpy as np
import pandas as pd

from distcomp.core.errors import InputError
from distcomp.io.missing import Gaps
from distcomp.io.table import Table
from distcomp.io.wording import named, option

_SAMPLE = 2000


def refuse_price_levels(table: Table, assets: dict[str, str], gaps: Gaps) -> None:
    """Prices are positive and stay near their last value; returns do neither."""
    values = table.select(list(assets)).to_numpy()
    alike, certain, varying = [], [], 0
    for position, (name, asset) in enumerate(assets.items()):
        column = values[:, position]
        head = (column[~gaps[name]] if name in gaps else column)[:_SAMPLE]
        if len(head) < 2 or head.min() == head.max():
            continue
        varying += 1
        positive = head[head > 0]
        if head.min() < 0 or len(positive) < max(2, len(head) / 2):
            continue
        level, move = np.median(positive / 2) * 2, np.median(np.abs(np.diff(np.log(positive))))
        # A few small returns may be smooth by chance, and an interest rate is small and smooth.
        enough = 2 if level > 5 else 4 if level > 0.5 else 20
        if move < (0.5 if level > 20 else 0.2) and len(head) >= enough:
            alike.append(asset)
            if (level > 20 and len(head) > 2) or (level > 2 and move < 0.05 and len(head) >= 10):
                certain.append(asset)
    if suspects := alike if 2 * len(alike) > varying else certain:
        raise InputError(
            f"the values in {named(suspects, 5)} look like prices, not returns; pass "
            f"{option('prices', True)} to take returns from them, or "
            f"{option('assume_returns', True)} if they are returns"
        )


def refuse_impossible_prices(table: Table, names: list[str], gaps: Gaps) -> None:
    for position in np.flatnonzero((table.select(names).to_numpy() <= 0).any(axis=0)):
        name = names[position]
        impossible = (table.frame[name].to_numpy() <= 0) & ~gaps.get(name, np.False_)
        if impossible.any():
            raise InputError(
                f"{table.cell(int(impossible.argmax()), name)}, but a price must be positive; "
                f"if the file holds returns, leave out {option('prices', True)}"
            )


def simple_returns(prices: pd.DataFrame, unchanged: list[str]) -> pd.DataFrame:
    """The `unchanged` columns hold no prices, and only lose their first row."""
    if isinstance(prices.index, pd.DatetimeIndex):
        if prices.index.has_duplicates:
            repeated = prices.index[prices.index.duplicated()][0]
            raise InputError(f"there are two rows of prices for {repeated}; keep one")
        prices = prices.sort_index()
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
