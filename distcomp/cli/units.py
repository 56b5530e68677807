"""Percentages in options, and the units in which costs, floors and caps are read."""

import argparse
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Any

import pandas as pd

from distcomp.core.errors import InputError

# The options that are in the units of the returns.
IN_RETURN_UNITS = (
    "transaction_costs",
    "min_return",
    "max_risk",
    "max_tracking_error",
    "risk_free_rate",
)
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
    """A number, a percentage, or none."""
    if not text.strip().endswith("%"):
        return None if text.lower() == "none" else float(text)
    try:
        return Percentage(float(Decimal(text.strip()[:-1].strip()) / 100))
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

    @classmethod
    def of(cls, args: argparse.Namespace, dates: "pd.Index[Any] | None") -> "Units":
        period = None
        if isinstance(dates, pd.DatetimeIndex) and len(dates) > 1:
            days = dates.sort_values().to_series().diff().median() / pd.Timedelta(days=1)
            period = next((k for k, (a, b) in _PERIODS.items() if a <= days <= b), None)
        return cls(1.0 if args.prices else None, period)

    def number(self, option: str, value: Any) -> Any:
        """The value in the rows' units. Guessing them could be wrong by a factor of 100."""
        if not isinstance(value, Percentage):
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
