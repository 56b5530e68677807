"""Read a table as it stands."""

from typing import Unpack

import pandas as pd

from distcomp.io.files import FilePath, as_table, reading, summary
from distcomp.io.options import Spelling, checked_spelling
from distcomp.io.table import percent_note
from distcomp.io.wording import counted


def read_table(
    path: FilePath, table: int | str | None = None, **spelling: Unpack[Spelling]
) -> pd.DataFrame:
    """Every column of a table, as floats or text. Empty and NA cells are NaN; nothing is dropped.

    `frame.attrs["summary"]` is one line that says what was read.
    """
    spelling = checked_spelling(spelling, ("table",))
    with reading(path, table, spelling) as loaded:
        found = as_table(loaded)
    frame = found.frame.reset_index(drop=True)
    size = f"{counted(len(frame), 'row')} and {counted(frame.shape[1], 'column')}"
    notes = [*found.notes, *percent_note(found, list(frame.columns), spelling)]
    frame.attrs["summary"] = summary(path, size, notes)
    return frame
