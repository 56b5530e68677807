"""Returns and prices that no market gives."""

from typing import NamedTuple

import numpy as np

from distcomp.core.arrays import Array
from distcomp.data.doubts import HEAD_ROWS, SENTINELS

# The usual size of a return is the one that this share of them stay within, of at least so many.
BULK, LEAST_RETURNS = 0.9, 10
# Returns are fractions if their usual size is below this. Nothing loses more than 1, or in percent
# than 100, but other units could, so a loss must also be FAR times the usual size.
FRACTIONS, FAR = 0.3, 20.0
# A code is a whole number among decimals, of at least this size and FAR times the usual one.
LEAST_CODE = 50.0
# A gain of so many times the usual size, and of at least 500%, comes from a slip in a price.
FAR_GAIN, LEAST_GAIN = 100.0, 5.0
# A price is suspect if it changes by this factor, and by FAR times its usual move.
JUMP = 8.0
# Whether a price or its neighbour is the odd one shows within so many rows.
AROUND = 5


class Cells(NamedTuple):
    """The first of some cells, and their number."""

    row: int
    column: int
    number: int

    def described(self, cell: str, values: Array) -> str:
        """As impossible returns. `cell` says where the first is."""
        code = f"{values[self.row, self.column]:.15g}"
        others = f" (one of {self.number:,} such cells)" if self.number > 1 else ""
        return (
            f"{cell} holds {code}, which is no possible return beside the others{others}. If it "
            f"marks a gap, pass --missing-values={code} (missing_values=[{code}]) with --missing "
            "drop-rows"
        )


def usual_size(returns: Array) -> float | None:
    sample = _sample(returns) if returns.ndim > 1 else returns
    return (
        None
        if sample.size < LEAST_RETURNS
        else float(np.quantile(np.abs(sample), BULK, method="lower"))
    )


def _sample(values: Array) -> Array:
    sample = values[:: max(1, len(values) // HEAD_ROWS)]
    return sample[np.isfinite(sample) & (sample != 0)]


def impossible_returns(values: Array) -> Cells | None:
    if values.min(initial=0) >= -1 and values.max(initial=0) <= 1:
        return None
    if (usual := usual_size(sample := _sample(values))) is None:
        return None
    rows, columns = np.nonzero(np.abs(values) > max(FAR * usual, 1.0))
    far, is_fraction = values[rows, columns], usual < FRACTIONS
    found = (far < (-1 if is_fraction else -100)) | np.isin(far, SENTINELS)
    if (sample % 1 != 0).mean() > 1 / 2:
        found |= (far % 1 == 0) & (np.abs(far) >= LEAST_CODE)
    if is_fraction:
        found |= far > max(FAR_GAIN * usual, LEAST_GAIN)
    return _first(rows[found], columns[found])


def price_jumps(prices: Array) -> tuple[Cells, float] | None:
    """In sorted, positive prices: the odd ones, and the factor by which the first is off."""
    logs = np.log(prices)
    moves = np.abs(np.diff(logs, axis=0))
    rows, columns = np.nonzero(moves > np.log(JUMP))
    usual = np.median(moves[:, columns], axis=0) if len(moves) > 2 and len(rows) else 0.0
    odd = moves[rows, columns] > FAR * usual
    if (first := _first(rows[odd], columns[odd])) is None:
        return None
    row, column = first.row, logs[:, first.column]
    around = np.median(column[max(0, row - AROUND) : row + AROUND + 1])
    suspect, other = sorted((row + 1, row), key=lambda each: -abs(column[each] - around))
    return Cells(suspect, first.column, len(set(columns[odd]))), float(
        np.exp(column[suspect] - column[other])
    )


def _first(rows: Array, columns: Array) -> Cells | None:
    return Cells(int(rows[0]), int(columns[0]), len(rows)) if len(rows) else None
