"""Daily data from several exchanges is stamped at several times, and so lies in separate rows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from distcomp.io.columns.row_labels import RowLabels
from distcomp.io.table import Table

# Aligning must leave at most this share of the rows. Holidays alone never come near it.
MERGED = 0.75
SATURDAY = 5


def by_day(table: Table, labels: RowLabels, names: list[str]) -> tuple[Table, RowLabels]:
    """With a row for each day, if each column has at most one value a day, at its own time."""
    dates = labels.dates
    if dates is None or dates.hasnans or 2 * table.select(names).notna().all(axis=1).mean() > 1:
        return table, labels
    dates, columns = dates.tz_localize(None), {}
    for name in names:
        filled = table.frame[name].notna().to_numpy()
        # Midnight in Tokyo is the day before in UTC. Markets are open on the right day.
        days = min(dates[filled].floor("D"), dates[filled].ceil("D"), key=_at_weekends)
        if days.has_duplicates:
            return table, labels
        columns[name] = pd.Series(table.frame[name].to_numpy()[filled], days)
    frame = pd.DataFrame(columns).sort_index()
    if not 0 < len(frame) <= MERGED * table.select(names).notna().any(axis=1).sum():
        return table, labels
    days = pd.DatetimeIndex(frame.index, name=dates.name)
    frame.index = days.rename("the row for")
    note = (
        "aligned by day, as the columns are stamped at different times or in different time zones"
    )
    return replace(table, frame=frame, notes=[*table.notes, note], origin=None), RowLabels(
        [], days, labels.source
    )


def _at_weekends(days: pd.DatetimeIndex) -> int:
    return int(np.sum(days.day_of_week >= SATURDAY))
