"""Numbers that are probably not what their owner takes them for."""

import re
from collections.abc import Iterable

import numpy as np

from distcomp.core.arrays import Array

# What Kenneth French's library and others write for a missing value. The last is the first after a
# trip through float32.
SENTINELS = (-99.99, -999.0, float(np.float32(-99.99)))
# So many of a column's first values show what kind it is.
HEAD_ROWS = 2000
# Fewer values can be distinct and sorted by chance.
LEAST_IDENTIFIERS = 20
# Row numbers in any order fill at least this share of their range.
DENSE = 0.5
IDENTIFIER = re.compile(r"(?:^|[\W_])(?i:id|uid|key|index|idx)(?:$|[\W_])|[a-z]I[dD]$")


def is_identifier(name: str, head: Array, rows: int) -> bool:
    """Whether these first integers of a column of `rows` number things, and measure nothing."""
    if len(head) < 2 or head.min() == head.max():
        return False
    distinct = len(np.unique(head))
    if IDENTIFIER.search(name):
        return distinct >= min(LEAST_IDENTIFIERS, len(head))
    steps = np.diff(head)
    is_sorted = (steps > 0).all() or (steps < 0).all()
    return distinct == len(head) >= LEAST_IDENTIFIERS and (is_sorted or DENSE * np.ptp(head) < rows)


def price_columns(columns: Iterable[Array]) -> list[int]:
    """Prices are positive and stay near their last value; returns do neither."""
    alike, certain, varying = [], [], 0
    for position, column in enumerate(columns):
        head = column[:HEAD_ROWS]
        # Most returns show what they are at once.
        if len(head) and max(SENTINELS) < head.min() < min(0, head.max()):
            varying += 1
            continue
        head = head[np.isfinite(head) & ~np.isin(head, SENTINELS)]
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
            alike.append(position)
            if (level > 20 and len(head) > 2) or (level > 2 and move < 0.05 and len(head) >= 10):
                certain.append(position)
    return alike if 2 * len(alike) > varying else certain


def is_covariance(values: Array) -> bool:
    """Square, with a positive diagonal, and symmetric to the digits of a report or with one half
    left blank.
    """
    if not 1 < len(values) == values.shape[1] or not (values.diagonal() > 0).all():
        return False
    off = ~np.eye(len(values), dtype=bool)
    upper, lower = values[off], values.T[off]
    is_half = (np.isnan(upper) != np.isnan(lower)).all()
    return bool(is_half or (upper.any() and np.allclose(upper, lower, rtol=1e-3, atol=0)))
