"""The order of a table's rows in time."""

import re

import numpy as np

from distcomp.core.arrays import Indices
from distcomp.core.errors import InputError
from distcomp.io.columns.date_numbers import steady_step
from distcomp.io.columns.date_text import is_date_name
from distcomp.io.columns.row_labels import RowLabels, moments
from distcomp.io.table import Table, folded
from distcomp.io.wording import option

_AS_STORED = f"if the oldest row is stored first, pass {option('dates', False)}"


def time_ranks(
    table: Table, labels: RowLabels, use: str, ties_matter: bool = True
) -> Indices | None:
    """Each row's place from the oldest, or None if that is its place in the table.

    An order that is not defined is refused, with the `use` that needs it.
    """
    needs, dates = f"{use} needs the order of the rows, but", labels.dates
    if dates is not None and dates.hasnans:
        raise InputError(
            f"{needs} {table.place(int(np.argmax(dates.isna())))} has no date; pass "
            + option("missing", "drop-rows")
        )
    times = _numbered_times(table, labels, use) if dates is None else moments(dates)
    if times is None and table.disorder:
        raise InputError(
            f"{needs} they have no dates and {table.disorder}; add dates or, {_AS_STORED}"
        )
    if times is None or (times[1:] > times[:-1]).all():
        return None
    order = np.argsort(times, kind="stable")
    if table.origin is not None and table.disorder and ties_matter:
        shards = np.searchsorted(table.origin.edges, table.frame.index[order], side="right")
        for tie in np.flatnonzero((times[order[1:]] == times[order[:-1]]) & (np.diff(shards) != 0)):
            one, other = (table.place(int(row)) for row in order[tie : tie + 2])
            raise InputError(
                f"{needs} {one} and {other} have the same date and {table.disorder}; give each row "
                f"a date of its own or, {_AS_STORED}"
            )
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    return ranks


def _numbered_times(table: Table, labels: RowLabels, use: str) -> Indices | None:
    """Where no dates could be read. A column that should have held them is refused."""
    for name in labels.columns:
        column = table.frame[name]
        if name not in table.numeric:
            is_clear = not is_date_name(name) and not re.search(r"\d\D+\d", str(column.iloc[0]))
        elif is_clear := not is_date_name(name) and folded(name) not in ("time", "data"):
            continue
        elif column.is_unique if table.disorder else steady_step(column.to_numpy()) < np.inf:
            return column.to_numpy()
        if not is_clear:
            raise InputError(
                f"{table.cell(0, name)}, which cannot be read as a date to sort the rows by for "
                f"{use}; write it as YYYY-MM-DD or, {_AS_STORED}"
            )
    return None
