"""Find the columns that say which row this is (dates, times, a saved index) and are not data."""

import re
from dataclasses import dataclass, field
from itertools import takewhile

import numpy as np
import pandas as pd

from distcomp.core.arrays import Array
from distcomp.core.errors import InputError
from distcomp.io.columns.date_columns import from_parts, holds_dates, read_dates
from distcomp.io.columns.date_numbers import is_whole, numeric_dates, steady_step
from distcomp.io.columns.date_text import CLOCK, MONTHS, date_parts, is_date_name
from distcomp.io.table import Table, folded
from distcomp.io.wording import named, option, quoted

_UNITS = {
    name: unit
    for unit, names in {
        "year": "year yr jahr annee ano anno jaar",
        "quarter": "quarter qtr quartal trimestre",
        "month": "month monat mois mes mese maand",
        "week": "week woche semaine semana",
        "day": "day tag jour dia giorno dag",
        "weekday": "weekday dayofweek day_of_week dow",
        "hour": "hour stunde heure hora",
    }.items()
    for name in names.split()
}
# Some are also tickers, so numbers under these names must climb steadily to be labels.
_COUNTER_NAME = re.compile(
    r"data|time|dt|t|periode?|periodo|scenario|sample|index|level_0|id|obs|row|n[or]?\.?|#|x|\.+1"
)
# These tell apart the rows of one date, but name no asset.
DRAW_NAME = re.compile(r"(scenario|path|sim|simulation|draw|trial|run|replication)([ _]?(id|no))?")


@dataclass
class RowLabels:
    columns: list[str] = field(default_factory=list)
    dates: pd.DatetimeIndex | None = None
    # The column that `dates` came from.
    source: str = ""


def moments(dates: pd.DatetimeIndex) -> Array:
    return (dates if dates.tz is None else dates.tz_convert(None)).to_numpy()


def saved_index(table: Table) -> list[str]:
    """The unnamed columns that pandas and R write row labels to."""

    def is_index(name: str) -> bool:
        return name in table.unnamed and (
            name not in table.numeric or is_whole(table.frame[name].to_numpy())
        )

    first = list(takewhile(is_index, table.frame.columns)) if table.has_header else []
    return [*first, *sorted(table.index & table.unnamed - set(first))]


def find_row_labels(
    table: Table, dates: str | bool | None, day_first: bool | None, order_matters: bool
) -> RowLabels:
    """`dates` names the date column, or is False if the values alone may not make one."""
    labels, index = RowLabels(), saved_index(table)
    measured = _measurements(table) - {dates, *index}
    for position, name in enumerate(table.frame.columns):
        if name in measured:
            continue
        is_first = position == len(labels.columns)
        is_label = name in index or name == dates or _is_named_label(table, name, labels, is_first)
        found = None
        if dates is not False and holds_dates(table, name):
            found = read_dates(table, name, day_first, order_matters)
        elif name not in table.numeric:
            is_label = is_label or holds_dates(table, name) or _holds_clock(table, name)
        elif dates is None or dates is True or name == dates:
            values, is_unnamed = table.frame[name].to_numpy(), name in table.unnamed
            found = numeric_dates(values, is_label and name not in index, is_first, is_unnamed)
            is_label = is_label or (is_first and _counts_rows(table, name))
        if found is not None and (name == dates or not isinstance(dates, str)):
            if labels.dates is None or _is_period(labels.source, labels.dates, found):
                labels.dates = found.rename(None if name in table.unnamed else name)
                labels.source = name
            elif not is_first and not _is_period(name, found, labels.dates):
                _refuse_other_dates(table, labels, name, found)
        if is_label or found is not None:
            labels.columns.append(name)
    used = [] if labels.dates is None else _complete_dates(table, labels)
    if unused := [name for name in labels.columns if name not in used]:
        table.notes.append(f"taken as row labels, not as assets: {named(unused)}")
    return labels


def _measurements(table: Table) -> set[str]:
    """Columns that start with a fraction below any year are no labels, and need no closer look."""
    first = table.frame.iloc[:1].to_numpy()[0]
    return {
        name
        for name, value in zip(table.frame.columns, first, strict=True)
        if name in table.numeric
        and abs(value) < 1800
        and value % 1
        and not is_date_name(name)
        and folded(name) != "time"
    }


def _is_period(name: str, own: pd.DatetimeIndex, dates: pd.DatetimeIndex) -> bool:
    """Whether this column only gives the year, quarter or month of the `dates`."""
    own, dates = own.tz_localize(None), dates.tz_localize(None)
    if _UNITS.get(folded(name)) == "year" and own.nunique() < dates.nunique():
        return True
    known = np.asarray(own.notna()) & np.asarray(dates.notna())
    starts = (dates.to_period(unit).start_time for unit in "YQM")
    return not own.equals(dates) and any((own == each)[known].all() for each in starts)


def _is_named_label(table: Table, name: str, labels: RowLabels, is_first: bool) -> bool:
    key = folded(name)
    is_draw = bool(DRAW_NAME.fullmatch(key))
    if not (is_date_name(name) or key in _UNITS or _COUNTER_NAME.fullmatch(key) or is_draw):
        return False
    if name not in table.numeric:
        is_damaged = table.partly_numeric.get(name, (0, 0))[0] > 0.5
        may_label = key in _UNITS or is_draw or (is_first and labels.dates is None)
        return is_date_name(name) or (may_label and not is_damaged)
    values = table.frame[name].to_numpy()
    if is_date_name(name):
        if not is_whole(values) and not np.nanmin(values, initial=np.inf) >= 1:
            raise InputError(
                f"{table.cell(0, name)}, which is no date; does the header lack a name?"
            )
        return True
    if (values < 0).any() or not (is_whole(values) or key == "time"):
        return False
    if is_draw or (key in _UNITS and (_UNITS[key] == "year" or np.nanmax(values) <= 53)):
        return True
    values = np.sort(values) if table.disorder else values
    step = steady_step(values)
    if labels.dates is not None:
        return step == 1 and values[0] <= 1
    return is_first and step < np.inf


def _holds_clock(table: Table, name: str) -> bool:
    return name not in table.numeric and bool(CLOCK.fullmatch(str(table.frame[name].iloc[0])))


def _counts_rows(table: Table, name: str) -> bool:
    """Whether the values alone show a counter, or years with a fraction."""
    values = table.frame[name].to_numpy()
    if len(values) < 6 or not values[0] >= 0 or (step := steady_step(values[:5000])) == np.inf:
        return False
    if is_whole(values):
        return step == 1 and (values[0] <= 1 or len(values) >= 30)
    return name in table.unnamed and len(values) >= 12 and step < 1 and 1800 < values[0] < 2200


def _refuse_other_dates(table: Table, labels: RowLabels, name: str, own: pd.DatetimeIndex) -> None:
    """Series pasted side by side each have their own dates, which must agree."""
    assert labels.dates is not None
    known = ~np.asarray(own.isna())
    # A column whose dates repeat, such as the week's first day, is no series of its own.
    if name != table.frame.columns[-1] and own.nunique() >= labels.dates[known].nunique():
        differ = (moments(own) != moments(labels.dates)) & known
        if differ.any():
            raise InputError(
                f"{table.cell(int(differ.argmax()), name)}, but {quoted(labels.source)} has "
                f"another date there; align the rows, or say which counts with {option('dates')}"
            )


def _complete_dates(table: Table, labels: RowLabels) -> list[str]:
    """Add the month, day or time of day that other columns hold. Returns the columns used."""
    assert labels.dates is not None
    source, used = labels.source, [labels.source]
    by_unit = {_UNITS.get(folded(name)): name for name in labels.columns}
    clock = next((name for name in labels.columns if _holds_clock(table, name)), None)
    if by_unit.get("year") == source and (unit := by_unit.get("month") or by_unit.get("quarter")):
        months = table.frame[unit]
        if unit not in table.numeric:
            months = months.map(lambda text: MONTHS.get(folded(str(text)), str(text).lstrip("Qq")))
        parts = pd.DataFrame({"year": table.frame[source], "month": months, "day": 1})
        if day := by_unit.get("day"):
            parts["day"] = table.frame[day]
        parts = parts.apply(pd.to_numeric, errors="coerce").clip(0, 9999)
        if "month" not in by_unit:
            parts["month"] = 3 * parts["month"] - 2
        labels.dates = pd.DatetimeIndex(pd.to_datetime(parts, errors="coerce")).rename(None)
        used = [source, *([day] if day else []), unit]
    elif clock is not None and not labels.dates.hasnans:
        moments = zip(labels.dates.strftime("%Y-%m-%d"), table.frame[clock], strict=True)
        parsed = [date_parts(f"{day} {time}") for day, time in moments]
        labels.dates, used = from_parts(parsed, False).rename(labels.dates.name), [source, clock]
    if (hour := by_unit.get("hour")) in table.numeric and (
        labels.dates == labels.dates.normalize()
    ).all():
        labels.dates += pd.to_timedelta(table.frame[hour].to_numpy(), "h")
        used.append(hour)
    unread = np.asarray(labels.dates.isna()) & table.frame[source].notna().to_numpy()
    if unread.any():
        row = int(unread.argmax())
        raise InputError(f"{table.cell(row, used[-1])}, which is not a date like the others")
    return used
