"""Read a column of dates written as text. The whole column shows what one cell leaves open."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from distcomp.core.errors import InputError
from distcomp.io.columns.date_text import DateParts, date_parts, iso_spelling
from distcomp.io.table import Table
from distcomp.io.wording import option

_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d")
_ZONED = re.compile(r":.*[-+Z]")
_SAMPLE = 200

Parsed = list[DateParts | None]


def holds_dates(table: Table, name: str) -> bool:
    """Whether the column is dates that are not written as plain numbers."""
    if name in table.numeric:
        return False
    column = table.frame[name]
    if column.dtype.kind == "M":
        return True
    sample = column.dropna().iloc[:_SAMPLE].tolist()
    return 2 * sum(date_parts(text) is not None for text in sample) >= max(len(sample), 1)


def read_dates(
    table: Table, name: str, day_first: bool | None, order_matters: bool
) -> pd.DatetimeIndex:
    """The dates in a column that `holds_dates`, with NaT where a cell is not one."""
    column = table.frame[name]
    if column.dtype.kind == "M":
        return pd.DatetimeIndex(column)
    # In a long table each date comes many times, and is read once.
    places = pd.factorize(column, use_na_sentinel=False)[0]
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(places), prepend=-1))
    distinct = replace(table, frame=table.frame[[name]].iloc[firsts])
    return _distinct_dates(distinct, name, day_first, order_matters)[places]


def _distinct_dates(
    table: Table, name: str, day_first: bool | None, order_matters: bool
) -> pd.DatetimeIndex:
    texts = [text if isinstance(text, str) else "" for text in table.frame[name].tolist()]
    if all(map(_ISO_DAY.match, texts[:_SAMPLE])) and not (iso := _from_iso(texts)).hasnans:
        return iso
    parsed = [date_parts(text) for text in texts]
    if day_first is not None:
        return from_parts(parsed, day_first)
    pairs = {row: parts for row, parts in enumerate(parsed) if parts and "first" in parts}
    if not pairs:
        return from_parts(parsed, True)
    by_day, by_month = from_parts(parsed, True), from_parts(parsed, False)
    if not _is_sorted(by_day) and not _is_sorted(by_month):
        by_year = from_parts([parts and _year_first(parts) for parts in parsed], False)
        if _is_sorted(by_year) and len(parsed) > 2:
            table.notes.append("dates were read year first, the only way in which they are sorted")
            return by_year
    day_errors, month_errors = np.sum(by_day.isna()), np.sum(by_month.isna())
    if day_errors != month_errors:
        return by_day if day_errors < month_errors else by_month
    # Nobody writes the month first with dots.
    unclear = [r for r, parts in pairs.items() if parts["mark"] != "." and by_day[r] != by_month[r]]
    if not unclear or day_errors:
        return by_day
    if order_matters and (by_day.argsort() != by_month.argsort()).any():
        raise InputError(
            f"{table.cell(unclear[0], name)}, and no date shows whether the day or the month comes "
            f"first; pass {option('day_first', True, False)}"
        )
    day_first = _unevenness(by_day) < _unevenness(by_month)
    table.notes.append(
        f"no date shows whether the day or the month comes first, which changes no return: read "
        f"{'day' if day_first else 'month'} first, unless {option('day_first', not day_first)}"
    )
    return by_day if day_first else by_month


def from_parts(parsed: Parsed, day_first: bool) -> pd.DatetimeIndex:
    years = _with_century(np.array([int(parts["year"] or 0) for parts in parsed if parts]))
    return _from_iso(
        [iso_spelling(parts, next(years), day_first) if parts else "" for parts in parsed]
    )


def _with_century(years: NDArray[np.int64]) -> Iterator[int]:
    """Two-digit years run on across a century, and the latest is from 1950 to 2049."""
    short = years < 100
    if short.any():
        running = np.unwrap(years[short], period=100)
        latest = running.max()
        years[short] = running - latest + 1950 + (latest + 50) % 100
    return map(int, years)


def _year_first(parts: DateParts) -> DateParts:
    moved = {"year": parts.get("first"), "first": parts.get("second"), "second": parts["year"]}
    return parts | moved if "first" in parts else parts


def _from_iso(texts: list[str]) -> pd.DatetimeIndex:
    # Daily data stamped with the exchange's midnight would change its day in UTC.
    if all(text[11:19] == "00:00:00" for text in texts):
        texts = [text[:10] for text in texts]
    moments = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    return moments if _ZONED.search(texts[0]) else moments.tz_localize(None)


def _is_sorted(dates: pd.DatetimeIndex) -> bool:
    return not dates.hasnans and (dates.is_monotonic_increasing or dates.is_monotonic_decreasing)


def _unevenness(dates: pd.DatetimeIndex) -> float:
    gaps = np.diff(np.unique(dates.tz_localize(None))).astype(np.float64)
    return float(gaps.max() / gaps.min()) if len(gaps) else 1.0
