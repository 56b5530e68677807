"""Percentages in options, and the units in which costs, floors and caps are read."""

import argparse
import math
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Any

import pandas as pd

from distcomp.cli.telling import warn
from distcomp.core.errors import InputError
from distcomp.data.implausible import FRACTIONS, usual_size
from distcomp.io.asset_values import in_parts

# The options that are in the units of the returns.
IN_RETURN_UNITS = (
    "transaction_costs",
    "min_return",
    "max_risk",
    "max_tracking_error",
    "risk_free_rate",
)
# A larger cost, for one row's period, was probably meant in percent or basis points.
MOST_USUAL_COST = 0.02
# The usual days between two rows, from and to.
_PERIODS = {
    "a day": (1, 1),
    "a week": (7, 7),
    "a month": (28, 32),
    "a quarter": (89, 93),
    "a year": (364, 367),
}


@dataclass(frozen=True)
class Percentage:
    fraction: float


def amount(text: str) -> float | Percentage | None:
    """A number, a percentage, basis points, or none."""
    number, parts = in_parts(text)
    if parts == 1:
        return None if text.lower() == "none" else float(text)
    try:
        return Percentage(float(Decimal(number) / parts))
    except (InvalidOperation, ArithmeticError):
        raise ValueError(text) from None


def share(text: str) -> float | None:
    """An amount of weight, of which 20% is always 0.2."""
    value = amount(text)
    return value.fraction if isinstance(value, Percentage) else value


@dataclass(frozen=True)
class Units:
    # What a return of 100% is in the rows, where that is known.
    whole: float | None = None
    period: str | None = None
    # What it seems to be, from the size of the returns. This only ever gives a warning.
    likely_whole: float | None = None

    @classmethod
    def of(cls, args: argparse.Namespace, returns: pd.DataFrame) -> "Units":
        """From the returns, or the first of them."""
        period, dates = None, returns.index
        if isinstance(dates, pd.DatetimeIndex) and len(dates) > 1:
            days = dates.sort_values().to_series().diff().median() / pd.Timedelta(days=1)
            period = next((k for k, (a, b) in _PERIODS.items() if a <= days <= b), None)
        usual = usual_size(returns.to_numpy()) or math.inf
        likely = 1.0 if usual < FRACTIONS else 100.0 if usual < 100 * FRACTIONS else None
        return cls(1.0 if args.prices else None, period, likely)

    def cost(self, option: str, value: Any) -> Any:
        if isinstance(value, float) and self.whole is not None and value >= self.whole:
            raise InputError(self._doubt(option, value, self.whole))
        return self.number(option, value, MOST_USUAL_COST)

    def _doubt(self, option: str, value: float, whole: float) -> str:
        return (
            f"{option} is {value:g}, which in the returns' units is {100 * value / whole:.12g}%; "
            + f"for {value:g}% write {value / 100:.12g}, and " * (whole == 1)
            + f"for {value:g} basis points write {value * whole / 10_000:.12g}"
        )

    def number(self, option: str, value: Any, most_usual: float = 1.0) -> Any:
        """The value in the rows' units. Guessing them could be wrong by a factor of 100.

        A plain number of `most_usual` times the whole, or more, gives a warning.
        """
        if not isinstance(value, Percentage):
            whole = self.whole or self.likely_whole
            if isinstance(value, float) and whole and most_usual * whole <= abs(value) < math.inf:
                warn(self._doubt(option, value, whole))
            return value
        if self.whole is None:
            percent = f"{100 * value.fraction:.12g}"
            raise InputError(
                f"{option} is {percent}%, but the returns' units are not known without --prices; "
                f"write {percent} if they are in percent, or {value.fraction:.12g} if they are "
                "fractions"
            )
        return value.fraction * self.whole

    def __str__(self) -> str:
        units = {
            None: "in the file's own units (1% is 1 if it holds percent, and 0.01 if fractions)",
            1.0: "as fractions (1% is 0.01)",
            100.0: "in percent (1% is 1)",
        }
        period = "" if self.period is None else f" ({self.period})"
        return f"{units[self.whole]}, for one row's period{period}"
