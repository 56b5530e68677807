"""Tables in delimited and fixed-width text."""

from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from distcomp.errors import InputError
from distcomp.io import separators
from distcomp.io.cells import WHITESPACE, split_cells
from distcomp.io.fixed_width import aligned_spans, cut
from distcomp.io.headers import Heading, find_heading
from distcomp.io.layout import Block, find_blocks
from distcomp.io.numbers import Column, convert_column, find_decimal_mark
from distcomp.io.options import Spelling
from distcomp.io.table import Candidate, Table, name_columns
from distcomp.io.wording import listed, option, quoted

# Rows that need unquoting or cutting are rejoined with this, so that one parser reads them all.
_UNIT_SEPARATOR = "\x1f"


def text_tables(lines: list[str], spelling: Spelling, notes: list[str]) -> list[Candidate]:
    declared = separators.take_declared_separator(lines)
    separators.join_quoted_lines(lines)
    separator = (
        spelling.get("separator")
        or declared
        or separators.find_separator(lines, spelling.get("decimal"))
    )
    candidates = []
    for block in find_blocks(lines, separator):
        heading = find_heading(lines, block, separator, spelling.get("header"))
        load = partial(_load, lines, block, heading, separator, spelling, notes)
        candidates.append(Candidate(heading.title, load, block.has_numbers))
    return candidates


def _load(
    lines: list[str],
    block: Block,
    heading: Heading,
    separator: str,
    spelling: Spelling,
    notes: list[str],
) -> Table:
    if heading.problem:
        raise InputError(heading.problem)
    numbers = block.rows[heading.takes_first_row :]
    if not numbers:
        raise InputError("the table has a header but no rows")
    rows, delimiter = _plain_rows([lines[number] for number in numbers], separator)
    width = _even_out(rows, numbers, delimiter, heading)
    marked_rows = (
        (number, [cell.strip() for cell in row.split(delimiter)])
        for number, row in zip(numbers, rows, strict=True)
        if "." in row or (delimiter != "," and "," in row)
    )
    # Unquoted, a comma between cells cannot also be inside one.
    decimal = spelling.get("decimal") or (
        "." if delimiter == "," else find_decimal_mark(marked_rows, separator)
    )
    columns = [
        convert_column(raw, decimal, spelling.get("percent"))
        for raw in _parse(rows, delimiter, width)
    ]
    table = _assemble(columns, heading, pd.Index(np.array(numbers) + 1, name="line"))
    table.notes += notes
    if decimal == ",":
        table.notes.append("commas are decimal marks")
    if block.skipped:
        skipped = (f"line {n + 1} {quoted(lines[n].strip())}" for n in sorted(block.skipped))
        table.notes.append(f"left out, as not data: {listed(skipped, 3)}")
    return table


def _plain_rows(rows: list[str], separator: str) -> tuple[list[str], str]:
    """Rows without quotes or alignment, and the character that then separates their cells."""
    has_quotes = any('"' in row for row in rows)
    if separator != WHITESPACE and not has_quotes:
        return rows, separator
    join = _UNIT_SEPARATOR.join
    if has_quotes:
        return [join(split_cells(row, separator)) for row in rows], _UNIT_SEPARATOR
    plain = [join(row.split()) for row in rows]
    if len({row.count(_UNIT_SEPARATOR) for row in plain}) > 1 and (spans := aligned_spans(rows)):
        plain = [join(cut(row, spans)) for row in rows]
    return plain, _UNIT_SEPARATOR


def _even_out(rows: list[str], numbers: list[int], delimiter: str, heading: Heading) -> int:
    """The number of columns. Rows may differ only in trailing separators."""
    counts = np.array([row.count(delimiter) + 1 for row in rows])
    usual = int(np.bincount(counts).argmax()) if heading.names is None else len(heading.names)
    if (counts == usual).all():
        return usual
    if heading.names is None:
        needed = max(row.rstrip(delimiter + " ").count(delimiter) + 1 for row in rows[:1])
        needed = max(needed, min(usual, int(counts[0])) - 1)
    else:
        needed = max((n + 1 for n, name in enumerate(heading.names) if name), default=usual)
    for position in np.flatnonzero(counts != usual):
        cells = rows[position].split(delimiter)
        if len(cells) < needed or any(cell.strip() for cell in cells[usual:]):
            raise InputError(
                f"line {numbers[position] + 1} has {len(cells)} cells where the table has {usual}; "
                f"the file is cut short or damaged, or needs {option('separator')}"
            )
        rows[position] = delimiter.join((cells + [""] * usual)[:usual])
    return usual


def _parse(rows: list[str], delimiter: str, width: int) -> list[pa.ChunkedArray]:
    from pyarrow import csv

    names = [str(position) for position in range(width)]
    table = csv.read_csv(
        pa.BufferReader("\n".join([*rows, ""]).encode(errors="replace")),
        csv.ReadOptions(column_names=names, block_size=2**26, use_threads=False),
        csv.ParseOptions(delimiter=delimiter, quote_char=False, ignore_empty_lines=False),
        csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    return list(table.columns)


def _assemble(columns: list[Column], heading: Heading, index: pd.Index) -> Table:
    header = heading.names or [""] * len(columns)
    fields = heading.fields or [""] * len(columns)
    kept = [n for n, column in enumerate(columns) if header[n] or not pd.isna(column.values).all()]
    if not kept:
        raise InputError("the table holds no values")
    names, unnamed, notes = name_columns([f"{fields[n]} {header[n]}" for n in kept])
    data = {name: columns[n].values for name, n in zip(names, kept, strict=True)}
    table = Table(pd.DataFrame(data, index=index), notes, heading.names is not None, unnamed)
    for name, position in zip(names, kept, strict=True):
        column = columns[position]
        if fields[position] and header[position]:
            table.quotes[name] = (fields[position], header[position])
        if column.has_percent:
            table.percent_columns.add(name)
            if column.lacks_percent:
                table.partly_percent_columns.add(name)
        if column.numeric_share:
            table.partly_numeric[name] = (column.numeric_share, column.first_word)
    return table
