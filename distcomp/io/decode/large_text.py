"""A large text file's layout is found from its two ends, and Arrow reads all that lies between."""

import numpy as np
import pandas as pd
import pyarrow as pa

from distcomp.core.errors import InputError
from distcomp.io.columns.numbers import Column, convert_column
from distcomp.io.decode.decoding import lines_of
from distcomp.io.decode.text_files import parse, separator_of, table_of, typed_columns
from distcomp.io.find.headers import find_heading
from distcomp.io.find.layout import find_blocks
from distcomp.io.options import Spelling
from distcomp.io.split.cells import WHITESPACE, split_cells
from distcomp.io.table import Candidate

# The lines that are looked at, at each end. With fewer than LEAST_LINES, all are.
END_LINES, LEAST_LINES = 1000, 20_000


def regular_table(text: str, spelling: Spelling, notes: list[str]) -> Candidate | None:
    """None unless the file is one table, whose middle holds nothing that its ends do not."""
    count = text.count("\n") + 1
    if count < LEAST_LINES:
        return None
    head_end, tail_start = 0, len(text)
    for _ in range(END_LINES):
        head_end, tail_start = text.index("\n", head_end) + 1, text.rindex("\n", 0, tail_start)
    ends = lines_of(text[:head_end] + text[tail_start + 1 :])
    try:
        return _from_ends(text, ends, count - len(ends), spelling, notes)
    except (InputError, pa.ArrowInvalid):
        # Line by line, the fault is found and named.
        return None


def _from_ends(
    text: str, ends: list[str], between: int, spelling: Spelling, notes: list[str]
) -> Candidate | None:
    lines = ends.copy()
    separator = separator_of(lines, spelling)
    blocks = find_blocks(lines, separator)
    if separator == WHITESPACE or len(blocks) != 1 or not blocks[0].has_numbers:
        return None
    block = blocks[0]
    heading = find_heading(lines, block, separator, spelling.get("header"))
    numbers = block.rows[heading.takes_first_row :]
    if heading.problem or block.skipped or not numbers or not numbers[0] < END_LINES < numbers[-1]:
        return None
    first, last = numbers[0], numbers[-1]
    if last + 1 - first != len(numbers) or lines[first : last + 1] != ends[first : last + 1]:
        return None
    expected, decimal = typed_columns(lines, numbers, heading, separator, spelling)
    start, stop = (sum(len(line) + 1 for line in part) for part in (ends[:first], ends[last + 1 :]))
    body, cells = text[start : len(text) - stop], split_cells(lines[first], separator)
    # Only the ends have said what a comma inside a cell means.
    if _has_inner_commas(body, separator) and not _has_inner_commas(
        "".join(lines[first:]), separator
    ):
        return None
    raw = parse(body, cells, separator, decimal, quoted=True)
    columns = [convert_column(each, decimal, spelling) for each in raw]
    if len(raw[0]) != len(numbers) + between or len(columns) != len(expected):
        return None
    is_empty = np.ones(len(raw[0]), bool)
    for whole, part in zip(columns, expected, strict=True):
        if not _agree(whole, part, END_LINES - first):
            return None
        is_empty &= pd.isna(whole.values if whole.text is None else whole.text)
    if is_empty.any():
        return None
    line_numbers = np.arange(len(is_empty)) + first + 1
    table = table_of(columns, decimal, lines, block, heading, line_numbers, notes)
    return Candidate(heading.title, lambda: table)


def _has_inner_commas(text: str, separator: str) -> bool:
    return ('"' if separator == "," else ",") in text


def _agree(whole: Column, part: Column, rows: int) -> bool:
    """A word among numbers may be a comment, or another table's header."""
    if whole.values.dtype != part.values.dtype:
        return False
    return pd.Series(whole.values[:rows]).equals(pd.Series(part.values[:rows]))
