"""What loading looks for in every row. All else is judged before, when a table is described."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from distcomp.core.arrays import Array, Rows
from distcomp.core.errors import InputError
from distcomp.data.doubts import SENTINELS
from distcomp.data.implausible import impossible_returns

NO_SENTINELS = "--no-sentinels (sentinels=False)"


@dataclass(frozen=True)
class Checks:
    sentinels: bool = True
    # Otherwise a code for a gap gives a warning, and the solver reports NaN.
    refuses_gaps: bool = False
    holds_returns: bool = False

    def warnings(
        self,
        rows: Rows,
        names: Sequence[str],
        place: Callable[[int], str],
        weights: Callable[[], Array],
    ) -> list[str]:
        """`names` has the labels' too. `weights` are read only if there is a gap."""
        found, first = [], 0
        for values in (each.reshape(len(each), -1) for each in rows):
            if (gap := self._first_gap(values, weights)) is not None:
                found.append(self._of_gap(values[gap], place(gap[0]), names[first + gap[1]]))
            first += values.shape[1]
        if self.holds_returns and not found and (odd := impossible_returns(rows[0])):
            cell = f"{place(odd.row)}, column {names[odd.column]!r}"
            found.append(f"an impossible return is used: {odd.described(cell, rows[0])}")
        return found

    def _first_gap(self, values: Array, weights: Callable[[], Array]) -> tuple[int, int] | None:
        if (
            values.dtype.kind not in "fi"
            or not values.size
            or not (self.sentinels or self.refuses_gaps)
        ):
            return None
        # NaN fails the comparison.
        if values.min() > (max(SENTINELS) if self.sentinels else -np.inf):
            return None
        gaps = np.isin(values, SENTINELS if self.sentinels else ())
        gaps |= self.refuses_gaps and np.isnan(values)
        if not gaps.any() or not (gaps := gaps & (weights() > 0)[:, None]).any():
            return None
        row = int(gaps.any(axis=1).argmax())
        return row, int(gaps[row].argmax())

    def _of_gap(self, value: float, place: str, name: str) -> str:
        code = "" if np.isnan(value) else f"; if {value:.4g} is a value, pass {NO_SENTINELS}"
        if self.refuses_gaps:
            raise InputError(
                f"missing values in {name!r}, as on {place}; pass --missing drop-rows "
                f"(missing='drop-rows'){code}"
            )
        return (
            f"a code for a missing value is used as a number: {value:.4g} in {name!r}, on {place}. "
            f"Drop or fill such rows{code}"
        )
