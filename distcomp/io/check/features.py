"""Columns that a model can be fitted on, but probably should not be as they are."""

from collections import defaultdict

import pandas as pd

from distcomp.data.doubts import HEAD_ROWS, LEAST_IDENTIFIERS, is_identifier
from distcomp.io.columns.date_numbers import is_whole
from distcomp.io.encoder import Encoder
from distcomp.io.wording import named, option, quoted

# A column in which more than this share of the rows have a category of their own names the rows.
OWN_CATEGORY = 0.5


def doubts_of(frame: pd.DataFrame, encoder: Encoder, are_chosen: bool) -> list[str]:
    """Numbers that were chosen by name are meant."""
    found = []
    for name, categories in encoder.columns.items():
        column = frame[name]
        if categories is None:
            head = column.to_numpy()[:HEAD_ROWS]
            names_rows = not are_chosen and is_whole(head) and is_identifier(name, head, len(frame))
        else:
            alone = (column.value_counts() == 1).sum()
            names_rows = len(frame) >= LEAST_IDENTIFIERS and alone > OWN_CATEGORY * len(frame)
        if names_rows:
            found.append(
                f"column {quoted(name)} looks like an identifier, from which a model only learns "
                f"these rows by heart; leave it out with {option('exclude', name)}"
            )
    for name in filter(None, (*encoder.columns, encoder.target)):
        if frame[name].dtype.kind != "f" and (variants := _variants(frame[name])):
            found.append(
                f"column {quoted(name)} has {named(variants)}, which differ only in case, "
                "spacing or a full stop but count as different; spell them alike if they are one"
            )
    return found


def _variants(column: pd.Series) -> list[str]:
    spellings = defaultdict(list)
    for value in column.dropna().unique():
        spellings["".join(str(value).casefold().split()).rstrip(".")].append(str(value))
    return next((sorted(each) for each in spellings.values() if len(each) > 1), [])
