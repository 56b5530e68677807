"""Dates written as numbers: YYYYMMDD, YYYYMM, years, spreadsheet serials and Unix times."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_SAMPLE = 200
# Spreadsheet serials from 1927 to 2099, and from 1970. Unnamed ones must be so many, and sorted in
# steps of at most a month.
_SERIALS, _RECENT, _LEAST_DAYS, _LONGEST_STEP = (10_000, 73_000), 25_569, 20, 31


def is_whole(values: Floats) -> bool:
    head = _head(values)
    return len(head) > 0 and bool((head == np.floor(head)).all())


def steady_step(values: Floats) -> float:
    """The usual size of a step if all go the same way, and otherwise infinity."""
    steps = np.diff(values[np.isfinite(values)])
    is_steady = len(steps) > 0 and ((steps > 0).all() or (steps < 0).all())
    return float(np.median(np.abs(steps))) if is_steady else np.inf


def numeric_dates(
    values: Floats, is_named: bool, is_first: bool, is_unnamed: bool
) -> pd.DatetimeIndex | None:
    """The dates, if the values are dates. The less the column's name says, the more they must."""
    head = _head(values)
    if len(head) == 0 or head.max() < 1800:
        return None
    typical, whole, step = float(np.median(head)), is_whole(head), steady_step(values)
    expected = is_named or (is_first and is_unnamed)
    if whole and 1800_01_01 <= typical <= 2200_12_31:
        return _if_valid(_from_digits(values), expected or is_first, len(head) > 1)
    if whole and 1800_01 <= typical <= 2200_12:
        likely = expected or (step in (1, 3, 100) and len(head) > 2)
        return _if_valid(_from_digits(values * 100 + 1), likely, len(set(head)) > 5)
    counts_years = step == 1 and (len(head) > 2 or expected) and np.nanmax(values) <= 2200
    if whole and 1800 <= typical <= 2200 and (is_named or counts_years):
        return _from_digits(values * 10_000 + 101)
    calendar_step = step in (1, 7) or 28 <= step <= 31
    steady = (expected and step < 1) or (whole and calendar_step and (expected or len(head) > 4))
    trading_days = expected and whole and len(head) >= 20 and bool((head % 7 >= 2).all())
    if _SERIALS[0] <= typical <= _SERIALS[1] and (is_named or steady or trading_days):
        return _from_seconds((values - 25_569) * 86_400)
    for per_second in (1, 1e3, 1e6, 1e9):
        if 1e8 <= typical / per_second <= 4e9 and (is_named or (is_first and step < np.inf)):
            return _from_seconds(values / per_second)
    return None


def are_days(values: Floats, is_named: bool) -> bool:
    """Whether numbers among a model's features are serials, YYYYMMDD or Unix times.

    A year or a month may be meant as a feature, and a salary is of a serial's size.
    """
    head = _head(values)
    if not len(head) or not _SERIALS[0] <= head.min():
        return False
    if head.max() > _SERIALS[1]:
        is_digits = is_whole(head) and not _from_digits(head).hasnans
        return is_digits or (
            is_named
            and head.min() > 1800_01_01
            and numeric_dates(head, True, False, False) is not None
        )
    steps = np.abs(np.diff(head))
    is_sorted = (
        len(head) >= _LEAST_DAYS and 0 < steps.sum() == np.ptp(head) and head.min() >= _RECENT
    )
    is_weekdays = len(set(head // 1)) >= 2 * _LEAST_DAYS and (head % 7 >= 2).all()
    return is_named or bool(is_weekdays or (is_sorted and steps.max() <= _LONGEST_STEP))


def _head(values: Floats) -> Floats:
    head = values[:_SAMPLE]
    return head[np.isfinite(head)]


def _if_valid(dates: pd.DatetimeIndex, likely: bool, possible: bool) -> pd.DatetimeIndex | None:
    invalid = np.mean(dates.isna())
    return dates if (likely and invalid < 0.5) or (possible and invalid == 0) else None


def _from_digits(values: Floats) -> pd.DatetimeIndex:
    """YYYYMMDD, and NaT where that is no day."""
    valid = (values >= 1700_01_01) & (values <= 2250_12_31) & (values == np.floor(values))
    digits = np.where(valid, values, 1970_01_01).astype(np.int64)
    year, month, day = digits // 10_000, digits // 100 % 100, digits % 100
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    valid &= (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    return _where_valid(days, valid)


def _from_seconds(seconds: Floats) -> pd.DatetimeIndex:
    valid = np.abs(seconds) < 8e9
    milliseconds = np.round(np.where(valid, seconds, 0) * 1000).astype(np.int64)
    return _where_valid(milliseconds.astype("datetime64[ms]"), valid)


def _where_valid(moments: NDArray[np.datetime64], valid: NDArray[np.bool_]) -> pd.DatetimeIndex:
    moments = moments.astype("datetime64[us]")
    moments[~valid] = "NaT"
    return pd.DatetimeIndex(moments)
