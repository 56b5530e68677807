"""Find the blocks of data rows among a file's titles, headers and prose."""

import re
from collections import Counter
from dataclasses import dataclass, field

from distcomp.io.columns.date_text import looks_like_date
from distcomp.io.find.totals import summary_start
from distcomp.io.split.cells import (
    WHITESPACE,
    filled_positions,
    is_missing,
    is_value,
    is_word,
    split_cells,
)
from distcomp.io.split.separators import sample_lines

_NUMBER_START = frozenset("0123456789-+.")
_DIGIT_DATE = re.compile(r"\d{6}(\d\d)?")
_NEIGHBOURS = 50
_RULE = re.compile(r"[-=_+|:*,;\s]*|```\w*")


@dataclass
class Block:
    """Positions in the file's lines: a table's rows, and the text lines that lead up to it."""

    above: list[int]
    rows: list[int]
    skipped: list[int] = field(default_factory=list)
    has_numbers: bool = True


def find_blocks(lines: list[str], separator: str) -> list[Block]:
    return _Scanner(lines, separator).scan() or _block_of_words(lines, separator)


class _Scanner:
    """One pass over the lines. Only those where a table might begin or end are split."""

    def __init__(self, lines: list[str], separator: str) -> None:
        self.lines, self.separator = lines, separator
        padding = f' \t"\u00a0\f{separator}'
        self.filled = [
            number
            for number, line in enumerate(lines)
            if (text := line.strip(padding))
            and not (text[0] in "-=_+|:*`" and len(text) > 2 and _RULE.fullmatch(text))
        ]
        self.padding = padding
        sample = [split_cells(line[:400], separator) for line in sample_lines(lines)]
        with_values = [cells for cells in sample if any(map(is_value, cells))]
        self.pairs_are_data = all(map(_is_labelled_pair, with_values[len(with_values) // 2 :]))
        # The shape of the open block's first row.
        self.width = 0
        self.value_columns: list[int] = []
        self.leads_with_value = self.has_categories = False
        self.header, self.header_cells = "", list[str]()

    def cells(self, number: int) -> list[str]:
        return split_cells(self.lines[number], self.separator)

    def scan(self) -> list[Block]:
        blocks: list[Block] = []
        rows: list[int] = []
        text: list[int] = []
        for position, number in enumerate(self.filled):
            if rows and number == rows[-1] + 1 and self.surely_continues(self.lines[number]):
                rows.append(number)
            elif blocks and self.extend(blocks[-1], text, number):
                text = []
            elif self.starts_table(position):
                blocks.append(self.open_block(text, position))
                rows, text = blocks[-1].rows, []
            else:
                text.append(number)
        if blocks and text and text[0] == blocks[-1].rows[-1] + 1:
            blocks[-1].skipped.append(text[0])
        for block in blocks:
            start = summary_start(self.lines, block.rows, self.separator)
            block.skipped += block.rows[start:]
            del block.rows[start:]
        return blocks

    def extend(self, block: Block, text: list[int], number: int) -> bool:
        """Add the line to the block, unless it is prose or belongs to another table."""
        last = block.rows[-1]
        adjacent = number == last + 1
        cells = self.cells(number)
        if not self.fits(block, cells, adjacent):
            return False
        if text:
            unbroken = number - last == len(text) + 1
            are_comments = all(self.lines[n].lstrip().startswith("#") for n in text)
            if (are_comments and not self.is_header(text[-1])) or (
                unbroken and all(self.lines[n] == self.header for n in text)
            ):
                block.skipped += text
            elif unbroken and len(cells) == self.width and not self.is_header(text[-1]):
                # Kept as rows, so that they are refused by line instead of ending the table early.
                block.rows += text
            else:
                return False
        block.rows.append(number)
        return True

    def surely_continues(self, line: str) -> bool:
        """A quick test of a line directly below a row, which most rows pass."""
        if line == self.header:
            return False
        text = line.strip(self.padding)
        starts_like_row = self.leads_with_value and text[0] in _NUMBER_START
        if starts_like_row and (text[-1].isdigit() or " " not in text):
            return True
        is_full = line.count(self.separator) == self.width - 1 > 0
        return is_full and (starts_like_row or (self.has_categories and line[0] != "#"))

    def fits(self, block: Block, cells: list[str], adjacent: bool) -> bool:
        filled = filled_positions(cells)
        if not filled or cells[filled[0]].startswith("# ") or cells == self.header_cells:
            return False
        same_width = len(cells) == self.width
        recent = block.rows[-_NEIGHBOURS:]
        if self.has_categories and same_width and (adjacent or self.shares_a_word(cells, recent)):
            return True
        lead = cells[filled[0]]
        if self.leads_with_value and is_word(lead) and not (adjacent and same_width):
            # After a gap, only a row with a damaged first cell or a total has decimals.
            return same_width and any(_has_decimals(cell) for cell in cells)
        # A date like the last one marks a row, however damaged the rest of it is.
        is_dated = len(filled) > 1 and (looks_like_date(lead) or _DIGIT_DATE.fullmatch(lead))
        if is_dated and _shape(cells[0]) == _shape(self.cells(block.rows[-1])[0]):
            return True
        compared = [cells[column] for column in self.value_columns[:8] if column < len(cells)]
        values, words = sum(map(is_value, compared)), sum(map(is_word, compared))
        if values:
            return values >= words and (adjacent or same_width or self.separator == WHITESPACE)
        if words:
            # One word where a number belongs is a damaged row, not a header.
            is_lone = len(self.value_columns) == 1 and (len(filled) > 1 or self.width == 1)
            return adjacent and same_width and is_lone
        return same_width and (len(filled) > 1 or not is_word(lead))

    def shares_a_word(self, cells: list[str], others: list[int]) -> bool:
        """Whether a cell recurs in its column, as categories do and names do not."""
        words = [column for column, cell in enumerate(cells) if is_word(cell)]
        return any(
            len(row) == len(cells) and any(row[column] == cells[column] for column in words)
            for row in map(self.cells, others)
            if row != cells
        )

    def is_header(self, number: int) -> bool:
        cells = self.cells(number)
        return len(cells) >= self.width - 1 and sum(map(is_word, cells)) >= max(
            1 if self.separator != WHITESPACE and not cells[0] else 2, len(self.value_columns) // 2
        )

    def starts_table(self, position: int) -> bool:
        number = self.filled[position]
        cells = self.cells(number)
        values = {column for column, cell in enumerate(cells) if is_value(cell)}
        if not values:
            return False
        # A spreadsheet's error, such as #DIV/0!, is a missing cell and starts no comment.
        if self.lines[number].lstrip().startswith("#") and not is_missing(cells[0]):
            return False
        before = self.cells(self.filled[position - 1]) if position else []
        # A triangular matrix begins with a row like that, under a header that has its label.
        if _is_labelled_pair(cells) and not self.pairs_are_data and before[1:2] != cells[:1]:
            return False
        filled = filled_positions(cells)
        following = [self.cells(n) for n in self.filled[position + 1 : position + 3]]
        if len(filled) == 1 and following and len(filled_positions(following[0])) > 1:
            # A year or a date as a title, unless it is a row whose other cells are missing.
            return len(cells) == len(following[0]) and is_value(following[0][filled[0]])
        if filled[0] in values and len(values) > sum(map(is_word, cells)):
            return True
        if any(
            len(row) == len(cells) and all(not is_word(row[column]) for column in values)
            for row in following[:1]
        ):
            return True
        if not before:
            return not following
        return (
            len(before) == len(cells)
            and all(is_word(before[c]) or c == 0 for c in values)
            and (self.separator != WHITESPACE or filled[0] in values or len(self.filled) == 2)
        )

    def open_block(self, text: list[int], position: int) -> Block:
        number = self.filled[position]
        cells = self.cells(number)
        self.width = len(cells)
        self.value_columns = [column for column, cell in enumerate(cells) if is_value(cell)]
        self.leads_with_value = filled_positions(cells)[0] == self.value_columns[0]
        below = self.filled[position + 1 : position + _NEIGHBOURS]
        # Where the first row is a header of numbers and words, the next has no words.
        self.has_categories = all(
            any(map(is_word, self.cells(n)[1:])) for n in [number, *below[:1]]
        )
        start = self.first_row_of_words(text, number, below) if self.has_categories else len(text)
        text, rows = text[:start], [number, *reversed(text[start:])]
        while text and self.lacks_only_numbers(text):
            rows.append(text.pop())
        self.header = self.lines[text[-1]] if text else ""
        self.header_cells = self.cells(text[-1]) if text else []
        return Block(text, rows[::-1])

    def first_row_of_words(self, text: list[int], number: int, below: list[int]) -> int:
        """Where in `text` the rows begin, in a table whose first rows happen to have no number."""
        top = len(text)
        while top and text[top - 1] == number - (len(text) - top) - 1:
            cells = self.cells(text[top - 1])
            if len(cells) != self.width or 2 * len(filled_positions(cells)) <= self.width:
                break
            top -= 1
        for start in range(top, min(top + 3, len(text))):
            others = [*text[start + 1 : start + _NEIGHBOURS], number, *below]
            if self.shares_a_word(self.cells(text[start]), others):
                return start
        return top + 1 if len(text) - top > 3 else len(text)

    def lacks_only_numbers(self, text: list[int]) -> bool:
        """Whether the last text line is really a row in which every number is missing."""
        cells = self.cells(text[-1])
        if len(cells) != self.width or not all(is_missing(cells[c]) for c in self.value_columns):
            return False
        if any(cells[column] for column in self.value_columns):
            return True
        # Empty cells could also be a header's, unless a full header stands above.
        has_words = len(self.value_columns) < self.width - 1
        above = self.cells(text[-2]) if len(text) > 1 else []
        return has_words and len(filled_positions(above)) == self.width


def _shape(cell: str) -> str:
    return re.sub(r"\d+", "0", cell) if looks_like_date(cell) else re.sub(r"\d", "0", cell)


def _has_decimals(cell: str) -> bool:
    return ("." in cell or "," in cell) and is_value(cell)


def _is_labelled_pair(cells: list[str]) -> bool:
    """Whether the line is like `Exported, 2024-05-01`."""
    filled = filled_positions(cells)
    return len(filled) == 2 and filled[1] == filled[0] + 1 and is_word(cells[filled[0]])


def _block_of_words(lines: list[str], separator: str) -> list[Block]:
    """A table without a single number is known only by its rows of equal width."""
    widths = {n: len(split_cells(line, separator)) for n, line in enumerate(lines) if line.strip()}
    if len(widths) < 2:
        return []
    usual = Counter(widths.values()).most_common(1)[0][0]
    first = next(number for number, width in widths.items() if width == usual)
    return [Block([], [number for number in widths if number >= first], has_numbers=False)]
