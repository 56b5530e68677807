"""Find the columns that say which row this is (dates, times, a saved index) and are not data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from distcomp.errors import InputError
from distcomp.io.date_text import CLOCK, DateParts, date_parts, iso_spelling
from distcomp.io.table import Table, folded
from distcomp.io.wording import listed, option, quoted

Floats = NDArray[np.float64]

_DATE_NAME = re.compile(
    r"(.*[ _.])?(dates?|datetime|timestamp|datum|fecha|caldt|yyyymm(dd)?)([ _.(].*)?|tradedate"
)
# These are also tickers, so they mark only whole numbers or a steady climb.
_PERIOD_NAME = re.compile(
    r"data|time|dt|t|period|day|week|month|quarter|year|jahr|monat|annee|mois|ano|mes|"
    r"index|level_0|id|obs|row|no|#"
)
_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d")
_SAMPLE = 200


@dataclass
class RowLabels:
    columns: list[str] = field(default_factory=list)
    dates: pd.DatetimeIndex | None = None
    notes: list[str] = field(default_factory=list)


def is_saved_index(table: Table, name: str) -> bool:
    """Whether this is the unnamed first column that pandas and R write row labels to."""
    if not table.has_header or name not in table.unnamed or name != table.frame.columns[0]:
        return False
    column = table.frame[name]
    return column.dtype.kind != "f" or _is_whole(column.to_numpy())


def holds_dates(table: Table, name: str) -> bool:
    """Whether the column is dates that are not written as plain numbers."""
    if name in table.numeric:
        return False
    column = table.frame[name]
    if column.dtype.kind == "M":
        return True
    sample = column.iloc[:_SAMPLE].dropna().tolist()
    return 2 * sum(date_parts(text) is not None for text in sample) >= max(len(sample), 1)


def find_row_labels(table: Table, day_first: bool | None, dates: str | bool | None) -> RowLabels:
    """`dates` names the date column, or is False if no numeric column may be taken for one."""
    labels = RowLabels()
    frame = table.frame
    clock = None
    for name in frame.columns:
        is_first = (
            len(labels.columns) < frame.shape[1] and name == frame.columns[len(labels.columns)]
        )
        column = frame[name]
        is_named = name == dates or bool(_DATE_NAME.fullmatch(folded(name)))
        found = None
        if column.dtype.kind == "M":
            found = pd.DatetimeIndex(column)
        elif column.dtype.kind != "f":
            found = _text_dates(table, name, day_first)
            if found is None and CLOCK.fullmatch(str(column.iloc[0])):
                clock = name
            elif found is None and not is_named and not is_saved_index(table, name):
                continue
        elif dates is False or (isinstance(dates, str) and name != dates):
            if dates is False or not is_saved_index(table, name):
                continue
        else:
            values = column.to_numpy()
            is_named = is_named or _names_periods(name, values)
            found = _numeric_dates(values, is_named, is_first, name in table.unnamed)
            is_counter = is_first and _counts_rows(values)
            if found is None and not (is_named or is_counter or is_saved_index(table, name)):
                continue
        labels.columns.append(name)
        if found is not None and (name == dates or labels.dates is None):
            if found.hasnans:
                raise _bad_date(table, name, int(found.isna().argmax()))
            labels.dates = found.rename(None if name in table.unnamed else name)
            source = name
    used = [] if labels.dates is None else [source, *_refine(table, labels, source, clock)]
    if unused := [quoted(name) for name in labels.columns if name not in used]:
        labels.notes.append(f"taken as row labels, not as assets: {listed(unused)}")
    return labels


def _refine(table: Table, labels: RowLabels, source: str, clock: str | None) -> list[str]:
    """Add the month, day or time of day that other columns hold, and return their names."""
    assert labels.dates is not None
    by_unit = {folded(name): name for name in labels.columns}
    used = []
    if folded(source) == "year" and "month" in by_unit:
        used = [by_unit[unit] for unit in ("month", "day") if unit in by_unit]
        parts = {"day": 1} | {folded(name): table.frame[name] for name in (source, *used)}
        dates = pd.to_datetime(pd.DataFrame(parts), errors="coerce")
        labels.dates = None if dates.hasnans else pd.DatetimeIndex(dates).rename(None)
    elif clock is not None:
        days = labels.dates.strftime("%Y-%m-%d")
        parsed = [date_parts(f"{d} {t}") for d, t in zip(days, table.frame[clock], strict=True)]
        moments = _from_iso([iso_spelling(each, False) if each else None for each in parsed])
        if moments.hasnans:
            raise _bad_date(table, clock, int(moments.isna().argmax()))
        labels.dates, used = moments.rename(labels.dates.name), [clock]
    return used


def _bad_date(table: Table, name: str, row: int) -> InputError:
    if pd.isna(table.frame[name].iloc[row]):
        return InputError(f"{table.place(row)} has no date in column {quoted(name)}")
    return InputError(f"{table.cell(row, name)}, which is not a date like the others")


def _from_iso(texts: Sequence[str | None]) -> pd.DatetimeIndex:
    series = pd.Series(texts, dtype=object)
    moments = pd.DatetimeIndex(pd.to_datetime(series, format="ISO8601", utc=True, errors="coerce"))
    first = next((text for text in texts if isinstance(text, str)), "")
    return moments if re.search(r":.*[-+Z]", first) else moments.tz_localize(None)


def _text_dates(table: Table, name: str, day_first: bool | None) -> pd.DatetimeIndex | None:
    if not holds_dates(table, name):
        return None
    texts = table.frame[name].tolist()
    sample = [text for text in texts[:_SAMPLE] if isinstance(text, str)]
    if all(_ISO_DAY.match(text) for text in sample) and not (iso := _from_iso(texts)).hasnans:
        return iso
    parsed = [date_parts(text) if isinstance(text, str) else None for text in texts]
    if day_first is None:
        day_first = _day_comes_first(table, name, parsed)
    return _from_iso([iso_spelling(parts, day_first) if parts else None for parts in parsed])


def _day_comes_first(table: Table, name: str, parsed: list[DateParts | None]) -> bool:
    pairs = [
        (row, int(parts["first"] or 0), int(parts["second"] or 0), parts["mark"])
        for row, parts in enumerate(parsed)
        if parts and "first" in parts
    ]
    for _, first, second, _ in pairs:
        if max(first, second) > 12:
            return first > 12
    for row, first, second, mark in pairs:
        # Nobody writes the month first with dots.
        if first != second and mark != ".":
            raise InputError(
                f"{table.cell(row, name)}, and no date shows whether the day or the month comes "
                f"first; pass {option('day_first', True, False)}"
            )
    return True


def _is_whole(values: Floats) -> bool:
    head = values[:_SAMPLE]
    head = head[np.isfinite(head)]
    return len(head) > 0 and bool((head == np.floor(head)).all())


def _steps(values: Floats) -> Floats | None:
    """The sizes of the steps, if they all go one way."""
    steps = np.diff(values[np.isfinite(values)])
    return np.abs(steps) if (steps > 0).all() or (steps < 0).all() else None


def _names_periods(name: str, values: Floats) -> bool:
    if not _PERIOD_NAME.fullmatch(folded(name)) or not (values[:_SAMPLE] >= 0).all():
        return False
    if folded(name) in ("year", "month", "quarter", "week", "day"):
        return _is_whole(values)
    steady = len(values) > 1 and _steps(values) is not None
    return steady and (_is_whole(values) or folded(name) == "time")


def _counts_rows(values: Floats) -> bool:
    return len(values) > 3 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _numeric_dates(
    values: Floats, is_named: bool, is_first: bool, is_unnamed: bool
) -> pd.DatetimeIndex | None:
    head = values[:_SAMPLE][np.isfinite(values[:_SAMPLE])]
    if len(head) == 0 or (typical := float(np.median(head))) < 367:
        return None
    steps = _steps(values)
    expected = is_named or (is_first and is_unnamed)
    # A column with an asset's name must move as only a calendar does.
    step = float(np.median(steps)) if steps is not None and len(steps) > 1 else np.inf
    whole = _is_whole(values)
    if whole and 1800_01_01 <= typical <= 2200_12_31:
        return _if_mostly_valid(_from_digits(values), expected or is_first or step <= 10_000)
    if whole and 1800_01 <= typical <= 2200_12:
        return _if_mostly_valid(_from_digits(values * 100 + 1), expected or step in (1, 3, 100))
    if (
        whole
        and 1800 <= typical <= 2200
        and (is_named or step == 1 or (expected and len(head) < 3))
    ):
        return _from_digits(values * 10_000 + 101)
    daily = whole and is_first and (step in (1, 7) or 28 <= step <= 31) and len(head) > 4
    steady = expected and steps is not None and (whole or step < 1)
    if 10_000 <= typical <= 73_000 and (is_named or steady or daily):
        return _from_seconds((values - 25_569) * 86_400)
    for per_second in (1, 1e3, 1e6, 1e9):
        if 1e8 <= typical / per_second <= 4e9 and (is_named or (is_first and step < np.inf)):
            return _from_seconds(values / per_second)
    return None


def _if_mostly_valid(dates: pd.DatetimeIndex, plausible: bool) -> pd.DatetimeIndex | None:
    return dates if plausible and np.mean(dates.isna()) < 0.5 else None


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
    return pd.DatetimeIndex(
        np.where(valid, moments.astype("datetime64[us]"), np.datetime64("NaT", "us"))
    )
