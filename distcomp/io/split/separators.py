"""Work out what separates the cells of a text file."""

import re
from collections import Counter
from itertools import pairwise

from distcomp.core.errors import InputError
from distcomp.io.split.cells import WHITESPACE, is_value, split_cells

# Rarer marks come first and win ties: a comma also appears inside numbers.
_DELIMITERS = ("\t", ";", "|", ",")
_HAS_DELIMITER = re.compile("[;|,]")
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_ONE_COMMA = re.compile(r"[-+]?\d+,\d+%?")
_SURELY_DECIMAL = re.compile(r"-0,\d|.*,0\d")
_WRAPPED = re.compile(r'"(?=.*[,;\t])((?:[^"]|"")*+)"[;,]*')
_OPENING_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*+$')


def sample_lines(lines: list[str], count: int = 30) -> list[str]:
    """Lines that are not empty, from the start and from all over the file."""
    filled = [line for line in lines if line]
    return filled[:count] + filled[count :: max(1, len(filled) // count)]


def take_declared_separator(lines: list[str]) -> str | None:
    """The separator in a first line like Excel's `sep=;`, which is then blanked."""
    declared = _DECLARATION.fullmatch(lines[0])
    if declared is None or not declared[1].isascii() or declared[1] == '"':
        return None
    lines[0] = ""
    return declared[1]


def unwrap_quoted_rows(lines: list[str]) -> None:
    """Undo a spreadsheet's having taken each whole row for one cell."""
    sample = [_WRAPPED.fullmatch(line) for line in sample_lines(lines)]
    if sample and all(row and not is_value(row[1]) for row in sample):
        for number, line in enumerate(lines):
            if row := _WRAPPED.fullmatch(line):
                lines[number] = row[1].replace('""', '"')


def join_quoted_lines(lines: list[str]) -> None:
    """Bring each quoted cell onto one line, leaving empty lines so that numbering holds."""
    unbalanced = [n for n, line in enumerate(lines) if '"' in line and line.count('"') % 2]
    joined_to = -1
    for start, end in pairwise(unbalanced):
        if start > joined_to and end - start <= 50 and _OPENING_QUOTE.search(lines[start][-2000:]):
            lines[start : end + 1] = [" ".join(lines[start : end + 1])] + [""] * (end - start)
            joined_to = end
    last = unbalanced[-1] if unbalanced else -1
    if last > joined_to and last == len(lines) - 1 and _OPENING_QUOTE.search(lines[last][-2000:]):
        raise InputError(f"line {last + 1} ends inside quotes; the file is cut short")


def find_separator(lines: list[str], decimal: str | None) -> str:
    """The separator under which the most text reads as numbers and dates."""
    sample = [line[:400] for line in sample_lines(lines)]
    if _is_one_column_with_commas(sample, decimal):
        return ";"
    scores = {
        mark: sum(_digits_in_values(split_cells(line, mark)) for line in sample if mark in line)
        for mark in _DELIMITERS
    }
    scores[WHITESPACE] = sum(_whitespace_score(line) for line in sample)
    best = max(scores, key=scores.__getitem__)
    if scores[best] == 0:
        widths = {len(line.split()) for line in sample}
        marks = (*_DELIMITERS, WHITESPACE) if len(widths) == 1 else _DELIMITERS
        return max(marks, key=lambda mark: _lines_of_equal_width(sample, mark))
    widths = {len(cells) for line in sample if _all_values(cells := line.split())}
    # In a single column, spaces belong to the name.
    return ";" if best == WHITESPACE and widths == {1} else best


def _is_one_column_with_commas(sample: list[str], decimal: str | None) -> bool:
    numbers = [line.strip() for line in sample if "," in line]
    if not numbers or not all(_ONE_COMMA.fullmatch(line) for line in numbers):
        return False
    if decimal is not None:
        return decimal == ","
    return "," not in sample[0] or any(_SURELY_DECIMAL.match(line) for line in numbers)


def _all_values(cells: list[str]) -> bool:
    return bool(cells) and all(map(is_value, cells))


def _digits_in_values(cells: list[str]) -> int:
    return sum(sum(map(str.isdigit, cell)) for cell in cells if is_value(cell))


def _whitespace_score(line: str) -> int:
    if "\t" in line and not ('"' in line and "  " in line) and not _all_values(line.split()):
        return 0
    cells = split_cells(line, WHITESPACE)
    if any(_HAS_DELIMITER.search(cell) and not is_value(cell) for cell in cells):
        return 0
    words = [cell for cell in cells if not is_value(cell)]
    # Numbers inside a sentence say nothing about the table.
    is_sentence = len(words) > 3 * (len(cells) - len(words)) or len("".join(words)) >= 30
    return 0 if is_sentence and "  " not in line else _digits_in_values(cells)


def _lines_of_equal_width(sample: list[str], mark: str) -> int:
    widths = Counter(len(split_cells(line, mark)) for line in sample if mark in line)
    return max(widths.values(), default=0)
