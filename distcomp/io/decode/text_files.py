"""Tables in delimited and fixed-width text."""

import re
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from distcomp.core.arrays import Indices
from distcomp.core.errors import InputError
from distcomp.io.columns.numbers import Column, convert_column, find_decimal_mark
from distcomp.io.find.headers import Heading, find_heading
from distcomp.io.find.layout import Block, find_blocks
from distcomp.io.options import Spelling
from distcomp.io.split import separators
from distcomp.io.split.cells import WHITESPACE, split_cells
from distcomp.io.split.fixed_width import aligned_spans, cut
from distcomp.io.table import Candidate, Table, name_columns
from distcomp.io.wording import counted, listed, option, quoted

# Rows that need unquoting or cutting are rejoined with this, so that one parser reads them all.
_UNIT_SEPARATOR = "\x1f"
_PLAIN = re.compile(r" *-?\d+(\.\d*)?([eE][-+]?\d+)? *")


def text_tables(lines: list[str], spelling: Spelling, notes: list[str]) -> list[Candidate]:
    separator = separator_of(lines, spelling)
    candidates = []
    for block in find_blocks(lines, separator):
        heading = find_heading(lines, block, separator, spelling.get("header"))
        load = partial(_load, lines, block, heading, separator, spelling, notes)
        candidates.append(Candidate(heading.title, load, block.has_numbers))
    return candidates


def separator_of(lines: list[str], spelling: Spelling) -> str:
    """The lines are tidied in place."""
    declared = separators.take_declared_separator(lines)
    separators.unwrap_quoted_rows(lines)
    separators.join_quoted_lines(lines)
    given = spelling.get("separator") or declared
    return given or separators.find_separator(lines, spelling.get("decimal"))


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
    columns, decimal = typed_columns(lines, numbers, heading, separator, spelling)
    return table_of(columns, decimal, lines, block, heading, np.array(numbers) + 1, notes)


def typed_columns(
    lines: list[str], numbers: list[int], heading: Heading, separator: str, spelling: Spelling
) -> tuple[list[Column], str]:
    """Of these lines, with the decimal mark."""
    rows, delimiter = _plain_rows([lines[number] for number in numbers], separator)
    width = _even_out(rows, numbers, delimiter, heading)
    split_rows = (
        (number, [cell.strip() for cell in row.split(delimiter)])
        for number, row in zip(numbers, rows, strict=True)
    )
    # Unquoted, a comma between cells cannot also be inside one.
    has_marks = delimiter != "," and any("." in row or "," in row for row in rows)
    decimal = spelling.get("decimal") or (
        find_decimal_mark(split_rows, separator) if has_marks else "."
    )
    raw = parse("\n".join([*rows, ""]), rows[0].split(delimiter), delimiter, decimal, False)
    assert len(raw) == width
    return [convert_column(each, decimal, spelling) for each in raw], decimal


def table_of(
    columns: list[Column],
    decimal: str,
    lines: list[str],
    block: Block,
    heading: Heading,
    line_numbers: Indices,
    notes: list[str],
) -> Table:
    table = assemble(columns, heading, pd.Index(line_numbers, name="line"))
    table.notes += [*notes, *heading.notes]
    numbers = block.rows[heading.takes_first_row :]
    inside = len(numbers) + sum(number < numbers[-1] for number in block.skipped)
    if empty := numbers[-1] + 1 - numbers[0] - inside:
        table.notes.append(f"passed over {counted(empty, 'empty line')}")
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
    if has_quotes or split_cells(rows[0], separator) != rows[0].split():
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
                f"line {numbers[position] + 1} has {counted(len(cells), 'cell')} where the table "
                f"has {usual}; the file is cut short or damaged, or needs {option('separator')}"
            )
        rows[position] = delimiter.join((cells + [""] * usual)[:usual])
    return usual


def parse(
    rows: str, first: list[str], delimiter: str, decimal: str, quoted: bool
) -> list[pa.ChunkedArray]:
    """Columns of strings or, where Arrow can convert every cell as it parses, of floats."""
    data = pa.py_buffer(rows.encode(errors="replace"))
    names, quote = [str(position) for position in range(len(first))], quoted and '"'

    def read(types: list[pa.DataType]) -> list[pa.ChunkedArray]:
        table = csv.read_csv(
            data,
            csv.ReadOptions(column_names=names, block_size=2**25, use_threads=False),
            csv.ParseOptions(delimiter=delimiter, quote_char=quote, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=dict(zip(names, types, strict=True)), null_values=[""]),
        )
        return list(table.columns)

    if decimal == ".":
        with suppress(pa.ArrowInvalid):
            return read([pa.float64() if _PLAIN.fullmatch(c) else pa.string() for c in first])
    return read([pa.string()] * len(first))


def _is_remark(column: Column) -> bool:
    return column.values.dtype == object and pd.isna(column.values).mean() >= 0.5


def assemble(columns: list[Column], heading: Heading, index: pd.Index) -> Table:
    header = heading.names or [""] * len(columns)
    fields = heading.fields or [""] * len(columns)
    kept = [n for n, column in enumerate(columns) if header[n] or not pd.isna(column.values).all()]
    remarks = {n for n in kept[1:] if heading.names and not header[n] and _is_remark(columns[n])}
    kept = [n for n in kept if n not in remarks]
    if not kept:
        raise InputError("the table holds no values")
    names, unnamed, notes = name_columns([f"{fields[n]} {header[n]}" for n in kept])
    if remarks:
        notes.append(f"left out {counted(len(remarks), 'unnamed column')} of remarks")
    values = (columns[n].values if columns[n].text is None else columns[n].text for n in kept)
    data = dict(zip(names, values, strict=True))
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
