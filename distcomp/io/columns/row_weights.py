"""The column of a table that holds the rows' weights."""

import numpy as np
import pandas as pd

from distcomp.core.errors import InputError
from distcomp.data.weights import GivenWeights, given_weights
from distcomp.io.check.missing import Gaps, find_gaps
from distcomp.io.options import Spelling
from distcomp.io.table import ColumnFinder, Table
from distcomp.io.wording import option, quoted


def weights_column(table: Table, wanted: str | int | None, spelling: Spelling) -> str | None:
    """Its name, once it is known to hold numbers that are not negative. Gaps are left for later."""
    if wanted is None:
        return None
    name = ColumnFinder(table.frame.columns).find(wanted)
    table.refuse_text(name, f"correct it or check {option('decimal')}")
    values = table.frame[name].to_numpy()
    known = ~find_gaps(table, [name], spelling).get(name, np.False_)
    if (negative := (values < 0) & known).any():
        raise InputError(
            f"{table.cell(int(negative.argmax()), name)}, but a weight cannot be negative"
        )
    if table.is_whole and not (values > 0).any():
        raise InputError(f"column {quoted(name)} holds no positive weight")
    return name


def weights_in(frame: pd.DataFrame, name: str | None) -> GivenWeights | None:
    """Those of the rows that are left, which may all be zero once others have been dropped."""
    return (
        None if name is None else given_weights(frame[name], len(frame), f"column {quoted(name)}")
    )


def weights_note(name: str | None) -> list[str]:
    return [] if name is None else [f"rows weighted by {quoted(name)}"]


def that_count(gaps: Gaps, table: Table, weights: str | None) -> Gaps:
    """The gaps outside rows of weight zero, which no pass reads."""
    if weights is None:
        return gaps
    counted = {name: mask & (table.frame[weights].to_numpy() != 0) for name, mask in gaps.items()}
    return {name: mask for name, mask in counted.items() if mask.any()}
