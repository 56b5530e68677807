"""Split a line into cells, and say whether a cell is a value, a word or missing."""

import csv
import re

from distcomp.core.errors import InputError
from distcomp.io import limits
from distcomp.io.columns.date_text import looks_like_date

WHITESPACE = " "
MISSING = frozenset({"", "?", "na", "n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "\\n"})
# A spreadsheet's error in any language: #DIV/0!, #NAME?, #N/A and what follows it, Err:502.
ERROR_CELL = r"#[^\s#]+[!?]|#[^\s\d#]/[^\s\d#](?: .*)?|#NV|#nv|#GETTING_DATA|Err:\d{3}"
_ERROR_CELL = re.compile(ERROR_CELL)
# Among words these may be real categories.
MISSING_AMONG_NUMBERS = MISSING | {"none", "-", "--", ".", "..", "n.a.", "\u2013", "\u2014"}

# These patterns serve both Python and Arrow, so they keep to what RE2 supports.
CURRENCY = "(?:R\\$|US\\$|[$\u20ac\u00a3\u00a5\u20b9\u20a9\u20bd])"
GROUP_MARKS = " '\u2019\u00a0\u202f\u2009"


def number_pattern(decimal: str) -> str:
    """A number as a person or a spreadsheet writes it, with this decimal mark."""
    point, group = re.escape(decimal), f"[{'.' if decimal == ',' else ','}{GROUP_MARKS}]"
    whole = rf"(?:[1-9]\d{{0,2}}(?:{group}\d\d)*(?:{group}\d{{3}})+|\d+)"
    fraction = r"\.\d*" if decimal == "." else r",\d+"
    digits = rf"(?:{whole}(?:{fraction})?|{point}\d+)(?:[eE][-+]?\d+)?"
    gap, minus = "[ \u00a0\u202f]?", "[-\u2212\u2013]"
    sign = f"(?:{minus}|\\+)"
    bare = f"(?:{CURRENCY}{gap})?{digits}(?:{gap}(?:%|{CURRENCY}))?"
    return f"(?:{sign}?{bare}|{CURRENCY}{gap}{sign}{digits}|{CURRENCY}?\\({bare}\\)%?|{bare}-)"


POINT_NUMBER = re.compile(number_pattern("."))
COMMA_NUMBER = re.compile(number_pattern(","))


def is_value(cell: str) -> bool:
    """Whether the cell is a number or a date."""
    return 0 < len(cell) <= 100 and bool(
        POINT_NUMBER.fullmatch(cell) or COMMA_NUMBER.fullmatch(cell) or looks_like_date(cell)
    )


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING_AMONG_NUMBERS or bool(_ERROR_CELL.fullmatch(cell))


def is_word(cell: str) -> bool:
    return not is_missing(cell) and not is_value(cell)


def split_cells(line: str, separator: str) -> list[str]:
    if '"' not in line:
        cells = _split_words(line) if separator == WHITESPACE else line.split(separator)
    else:
        if separator == WHITESPACE:
            line = line.strip().replace("\t", " ")
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"a quoted cell cannot be read: {error}") from None
        # ="0700" is how exports stop a spreadsheet from reformatting a cell.
        cells = [cell[2:-1] if cell[:2] == '="' and cell[-1] == '"' else cell for cell in cells]
    if len(cells) > limits.MAX_COLUMNS:
        raise limits.too_large(f"a row of {len(cells):,} cells", limits.MAX_COLUMNS, "columns")
    return [cell.strip() for cell in cells]


def _split_words(line: str) -> list[str]:
    """A date such as `15 Jan 2024` at the start of the line stays in one piece."""
    cells = line.split()
    if len(cells) > 2 and (cells[0][0].isalpha() or cells[1][0].isalpha()):
        for count in (3, 2):
            if looks_like_date(date := " ".join(cells[:count])):
                return [date, *cells[count:]]
    return cells


def filled_positions(cells: list[str]) -> list[int]:
    return [position for position, cell in enumerate(cells) if cell]
