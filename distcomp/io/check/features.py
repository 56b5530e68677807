"""Columns that a model can be fitted on, but probably should not be as they are."""

from collections import defaultdict
from collections.abc import Iterable
from unicodedata import normalize

import pandas as pd

from distcomp.data.doubts import HEAD_ROWS, LEAST_IDENTIFIERS, is_identifier
from distcomp.io.columns.date_numbers import is_whole
from distcomp.io.encoder import Encoder
from distcomp.io.wording import named, option, quoted

# A column in which more than this share of the rows have a category of their own names the rows.
OWN_CATEGORY = 0.5


def doubts_of(frame: pd.DataFrame, encoder: Encoder, rows: int, are_chosen: bool) -> list[str]:
    """`frame` may be the first of so many `rows`. Numbers that were chosen by name are meant."""
    found, numbers = (
        [],
        [name for name, categories in encoder.columns.items() if categories is None],
    )
    heads = dict(zip(numbers, frame.iloc[:HEAD_ROWS][numbers].to_numpy().T, strict=True))
    for name in encoder.columns:
        if (head := heads.get(name)) is not None:
            names_rows = not are_chosen and is_whole(head) and is_identifier(name, head, rows)
        else:
            alone = (frame[name].value_counts() == 1).sum()
            names_rows = len(frame) >= LEAST_IDENTIFIERS and alone > OWN_CATEGORY * len(frame)
        if names_rows:
            found.append(
                f"column {quoted(name)} looks like an identifier, from which a model only learns "
                f"these rows by heart; leave it out with {option('exclude', name)}"
            )
    for name in filter(None, (*encoder.columns, encoder.target)):
        if name not in heads and frame[name].dtype.kind != "f":
            found += of_variants(name, frame[name].dropna().unique())
    return found


def of_variants(name: str, values: Iterable[object]) -> list[str]:
    spellings = defaultdict(list)
    for value in values:
        spellings["".join(normalize("NFKC", str(value)).casefold().split()).rstrip(".")].append(
            str(value)
        )
    return [
        f"column {quoted(name)} has {named(sorted(each))}, which differ only in case, spacing or a "
        "full stop but count as different; spell them alike if they are one"
        for each in spellings.values()
        if len(each) > 1
    ][:1]
