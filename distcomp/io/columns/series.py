"""What a column's numbers show it to be: a traded volume, or one of a quote's prices."""

from itertools import combinations, compress

import numpy as np
import pandas as pd

from distcomp.core.arrays import Array, Vector
from distcomp.io.columns.date_numbers import is_whole

# So many first rows are looked at, and fewer than the second number show nothing.
HEAD_ROWS, LEAST_ROWS = 500, 10
# A volume changes by more than this share from row to row, and so many times as much as prices do.
ERRATIC, TIMES_PRICES = 0.1, 5.0
# A price wanders. A volume's changes are at least this share of its whole spread.
REVERTING = 0.7
# Beside returns, a volume is at least this many times as large.
TIMES_RETURNS = 1e3
# One quote's prices lie within this many usual moves of each other, and their moves correlate.
WITHIN_MOVES, TOGETHER = 4.0, 0.3
# In order of size, a quote's prices are among so many neighbours.
NEIGHBOURS = 6
# Larger whole numbers may be prices, which are refused.
MOST_CODES = 100


def volumes(frame: pd.DataFrame, beside_prices: bool) -> list[str]:
    """Among columns of numbers, in the order of time."""
    values = frame.iloc[:HEAD_ROWS].to_numpy(np.float64)
    values = np.where(np.isfinite(values), values, np.nan)
    is_used = np.count_nonzero(np.abs(values) > 0, axis=0) > 2
    head = dict(zip(map(str, frame.columns[is_used]), values.T[is_used], strict=True))
    are_counts = compress(head.items(), np.ravel(~(values[:, is_used] < 0).any(axis=0)))
    counts = {name: column[column > 0] for name, column in are_counts}
    moves = {name: _move(values) for name, values in counts.items()}
    erratic = [name for name in counts if moves[name] > ERRATIC and _is_volume(counts[name])]
    others = [name for name in head if name not in erratic]
    if not erratic or not others:
        return []
    if beside_prices:
        usual = np.median([moves[name] for name in others if name in moves] or [np.inf])
        return [name for name in erratic if moves[name] > TIMES_PRICES * usual]
    size = np.median([np.nanmean(np.abs(head[name])) for name in others])
    return [name for name in erratic if np.median(counts[name]) > TIMES_RETURNS * size]


def codes(frame: pd.DataFrame) -> list[str]:
    """Among columns of returns, which are signed fractions: those of small whole numbers."""
    head = frame.iloc[:HEAD_ROWS].to_numpy()
    if len(head) < 2 * LEAST_ROWS or not ((head < 0) & (head != np.floor(head))).any():
        return []
    found = frame.columns[np.flatnonzero(are_codes(head))]
    # Cash may have a return of 0 throughout.
    return [k for k in found if are_codes(frame[k].to_numpy()) and frame[k].nunique() > 1]


def are_codes(values: Array) -> Array:
    return ((values >= 0) & (values < MOST_CODES) & (values == np.floor(values))).all(axis=0)


def quote_prices(frame: pd.DataFrame, has_volume: bool) -> list[str]:
    """Columns of which one always lies between two others and close to them, as a close does
    between the high and the low, or the bid and the ask. The inner ones come first.
    """
    head = frame.iloc[:HEAD_ROWS].dropna(axis=1, how="all").dropna()
    head = head.iloc[:, np.flatnonzero((head.to_numpy() > 0).all(axis=0))]
    head = head.loc[:, (head.nunique() > 2).to_numpy()]
    if len(head) < (LEAST_ROWS // 2 if has_volume else LEAST_ROWS):
        return []
    logs = {str(name): np.log(head[name].to_numpy()) for name in head.mean().sort_values().index}
    names = list(logs)
    for start, low in enumerate(names):
        near = [k for k in names[start + 1 : start + NEIGHBOURS] if _are_close(logs[low], logs[k])]
        for high in reversed(near):
            inner = [
                k
                for k in near
                if k != high and (logs[low] <= logs[k]).all() and (logs[k] <= logs[high]).all()
            ]
            if inner and (has_volume or _keep_together(logs[low], logs[high])):
                return [*sorted(inner, key=list(frame).index, reverse=True), high, low]
    if has_volume and len(names) <= NEIGHBOURS:
        for first, second in combinations(map(str, head), 2):
            if _opens_at_close(logs[first], logs[second]):
                return [second, first]
    return []


def _move(positive: Vector) -> float:
    return float(np.median(np.abs(np.diff(np.log(positive)))))


def _is_volume(positive: Vector) -> bool:
    logs = np.log(positive)
    if len(positive) < 2 * LEAST_ROWS:
        return is_whole(positive)
    return bool(np.diff(logs).std() > REVERTING * logs.std() / (1 + is_whole(positive)))


def _are_close(first: Vector, second: Vector) -> bool:
    return bool(np.median(np.abs(first - second)) < WITHIN_MOVES * np.abs(np.diff(first)).mean())


def _keep_together(first: Vector, second: Vector) -> bool:
    """Their gap comes straight back, where that of two like assets wanders."""
    gap, moves = second - first, np.diff([first, second])
    is_steady = np.diff(gap).std() >= REVERTING * gap.std() or gap.std() < ERRATIC * moves.std()
    return bool(is_steady and np.corrcoef(moves)[0, 1] > TOGETHER)


def _opens_at_close(opens: Vector, closes: Vector) -> bool:
    """In either order of the rows."""
    overnight = min(
        np.median(np.abs(a[1:] - b[:-1])) for a, b in ((opens, closes), (closes, opens))
    )
    return bool(overnight < np.median(np.abs(opens - closes)))
