"""What the first rows of a large table cannot show is found from a few whole columns."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from distcomp.core.arrays import Indices
from distcomp.core.errors import InputError
from distcomp.core.names import label_text
from distcomp.data.stored import Stored
from distcomp.data.tables import Categories, Column
from distcomp.io.columns.date_columns import holds_dates
from distcomp.io.columns.date_numbers import is_whole
from distcomp.io.columns.order import time_ranks
from distcomp.io.columns.row_labels import RowLabels, find_row_labels
from distcomp.io.columns.series import codes
from distcomp.io.decode.arrays import stored_table
from distcomp.io.encoder import category_of, find_categories
from distcomp.io.labelled import Labelled
from distcomp.io.limits import MAX_CATEGORIES
from distcomp.io.reshape.long_tables import REPEATED
from distcomp.io.returns import Choices, labels_in
from distcomp.io.table import ColumnFinder, Columns, Table

# A category may be stored with several paddings.
MOST_SPELLINGS = 10 * MAX_CATEGORIES


def may_be_long(head: Table, choices: Choices) -> bool:
    """The first rows may all be one asset's, so all dates are read if a column could name it."""
    labels = labels_in(replace(head, notes=[]), choices)
    if len(head.numeric & _columns_among(head, choices.columns)) > 1:
        return False
    idle = _columns_among(head, choices.exclude) | _columns_among(head, choices.weights)
    others = [name for name in head.frame.columns if name not in idle]
    words = {name for name in others if name not in head.numeric and not holds_dates(head, name)}
    if labels.dates is None:
        return bool(words)
    numbers = [name for name in others if name in head.numeric and name not in labels.columns]
    if not words and not any(map(is_whole, head.select(numbers).to_numpy().T)):
        return False
    dates = _with_labels(head, labels, choices)[1].dates
    return dates is None or dates.nunique() < len(dates) * (1 if words else REPEATED)


def hides_codes(head: Table, assets: list[str]) -> bool:
    """A code, such as a batch's number, that is the same in all the first rows looks like cash."""
    assert head.origin is not None
    kinds = {name: head.origin.schema.get(head.stored.get(name, "")) for name in assets}
    integers = [k for k, kind in kinds.items() if isinstance(kind, np.dtype) and kind.kind in "iu"]
    beside = [name for name in assets if name not in integers][:1]
    return bool(integers and codes(_whole(head, [*integers, *beside]).frame))


def ranks_of_returns(head: Table, labels: RowLabels, choices: Choices) -> Indices | None:
    """As `time_ranks` gives them, if they are asked for."""
    if not choices.ordered_for or choices.dates is False:
        return None
    return time_ranks(*_with_labels(head, labels, choices), choices.ordered_for)


def ranks_of_labelled(data: Labelled, use: str) -> Indices | None:
    """As `time_ranks` gives them, by the first column of dates."""
    if (table := data.labels) is None:
        return None
    if table.is_whole:
        table = replace(table, frame=table.frame.iloc[data.rows])
    table = _whole(table, list(table.frame.columns))
    for name in table.frame.columns:
        try:
            alone = replace(table, frame=table.frame[[name]])
            labels = find_row_labels(alone, None if name in table.index else name, None, False)
        except InputError:
            continue
        if labels.dates is not None:
            return time_ranks(table, labels, use)
    return time_ranks(table, RowLabels(), use)


def categories_in(stored: Stored, column: Column, name: str) -> Categories:
    values = stored.distinct(column, MOST_SPELLINGS)
    spelt: dict[Any, Any] = {k: label_text(k) if isinstance(k, str) else k for k in values}
    known = {k: value for k, value in spelt.items() if not pd.isna(value)}
    names = find_categories(pd.Series(known.values(), name=name, dtype=object))
    places = {each: place for place, each in enumerate(names)}
    return Categories(names, {k: places[category_of(value)] for k, value in known.items()})


def _columns_among(table: Table, given: Columns | None) -> set[str]:
    """As against the assets of a long table, or tickers."""
    finder, found = ColumnFinder(table.frame.columns), set[str]()
    for each in finder.as_list(() if given is None else given):
        with suppress(InputError):
            found.update(finder.find_all([each]))
    return found


def _whole(head: Table, names: Sequence[str]) -> Table:
    """These columns of all rows."""
    if head.origin is None or head.is_whole or not names:
        return replace(head, frame=head.frame[list(names)], notes=[])
    whole = stored_table(head.origin.only({head.stored[k] for k in names if k in head.stored}))
    # A pandas index comes with any columns.
    own = [name for name in head.frame.columns if name in names or name not in head.stored]
    frame = whole.frame.set_axis(own, axis=1)[list(names)]
    return replace(head, frame=frame, origin=whole.origin, notes=[])


def _with_labels(head: Table, first: RowLabels, choices: Choices) -> tuple[Table, RowLabels]:
    whole = _whole(head, first.columns)
    if first.dates is None:
        return whole, first
    return whole, find_row_labels(whole, first.source, choices.day_first, bool(choices.ordered_for))
