"""Recognise the totals and statistics that people put under a table."""

import re

from distcomp.io.split.cells import is_word, split_cells

_TOTAL = re.compile(r"(grand |sub)?(total[se]?|gesamt)\.?:?", re.IGNORECASE)
_STATISTIC = re.compile(
    r"(sum|summe|mean|average|avg|median|std|stdev|min|max|count|mittelwert|moyenne|promedio|media)"
    r"\.?:?",
    re.IGNORECASE,
)
_MOST_ROWS = 50


def summary_start(lines: list[str], rows: list[int], separator: str) -> int:
    """How many of a table's rows are data."""

    def label(position: int) -> str:
        return next(filter(None, split_cells(lines[rows[position]], separator)), "")

    end = len(rows)
    if is_word(label(0)):
        # Among rows labelled by words, "average" or "max" may be a category.
        return end - 1 if end > 1 and _TOTAL.fullmatch(label(-1)) else end
    for position in range(end - 1, max(0, end - _MOST_ROWS), -1):
        text = label(position)
        if not is_word(text) or text[0].isdigit():
            break
        follows_gap = rows[position] > rows[position - 1] + 1
        if follows_gap or _TOTAL.fullmatch(text) or _STATISTIC.fullmatch(text):
            end = position
    return end
