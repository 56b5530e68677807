"""Find the blocks of data rows among a file's titles, headers and prose."""

import re
from collections import Counter
from dataclasses import dataclass, field

from distcomp.io.cells import filled_positions, is_missing, is_value, is_word, split_cells
from distcomp.io.separators import sample_lines

_NUMBER_START = frozenset("0123456789-+.")
_RULE = re.compile(r"[-=_+|:*,;\s]*|```\w*")
_TOTAL = re.compile(
    r"(grand |sub)?(totals?|totale|sum|summe|gesamt|mean|average|avg|median|std|stdev|min|max|"
    r"count)\.?:?",
    re.IGNORECASE,
)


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
        self.leads_with_value = False

    def cells(self, number: int) -> list[str]:
        return split_cells(self.lines[number], self.separator)

    def scan(self) -> list[Block]:
        blocks: list[Block] = []
        text: list[int] = []
        for position, number in enumerate(self.filled):
            if blocks and self.extend(blocks[-1], text, number):
                text = []
            elif self.starts_table(position):
                blocks.append(self.open_block(text, number))
                text = []
            else:
                text.append(number)
        if blocks and text and text[0] == blocks[-1].rows[-1] + 1:
            blocks[-1].skipped.append(text[0])
        for block in blocks:
            self.drop_totals(block)
        return blocks

    def extend(self, block: Block, text: list[int], number: int) -> bool:
        """Add the line to the block, unless it is prose or belongs to another table."""
        last = block.rows[-1]
        adjacent = number == last + 1
        start = self.lines[number].lstrip(self.padding)[0]
        if adjacent and self.leads_with_value and start in _NUMBER_START:
            block.rows.append(number)
            return True
        cells = self.cells(number)
        if not self.fits(cells, adjacent):
            return False
        if text:
            unbroken = number - last == len(text) + 1
            header = self.lines[block.above[-1]] if block.above else None
            if (
                all(self.lines[n].lstrip().startswith("#") for n in text)
                and not self.is_header(text[-1])
            ) or (unbroken and all(self.lines[n] == header for n in text)):
                block.skipped += text
            elif unbroken and len(cells) == self.width and not self.is_header(text[-1]):
                # Kept as rows, so that they are refused by line instead of ending the table early.
                block.rows += text
            else:
                return False
        block.rows.append(number)
        return True

    def fits(self, cells: list[str], adjacent: bool) -> bool:
        filled = filled_positions(cells)
        if not filled:
            return False
        same_width = len(cells) == self.width
        leads_with_word = is_word(cells[filled[0]])
        if leads_with_word and self.leads_with_value and not (adjacent and same_width):
            # After a gap, only a row with a damaged first cell or a total has decimals.
            return same_width and any("." in cell and is_value(cell) for cell in cells)
        compared = [cells[column] for column in self.value_columns[:8] if column < len(cells)]
        values = sum(map(is_value, compared))
        words = sum(map(is_word, compared))
        if values:
            return values >= words and (adjacent or same_width or self.separator == " ")
        if words:
            # One word where a number belongs is a damaged row, not a header.
            return (
                adjacent
                and same_width
                and len(self.value_columns) == 1
                and (len(filled) > 1 or self.width == 1)
            )
        return same_width and (len(filled) > 1 or not leads_with_word)

    def is_header(self, number: int) -> bool:
        cells = self.cells(number)
        return len(cells) >= self.width - 1 and sum(map(is_word, cells)) >= max(
            1 if self.separator != " " and not cells[0] else 2, len(self.value_columns) // 2
        )

    def starts_table(self, position: int) -> bool:
        number = self.filled[position]
        cells = self.cells(number)
        values = {column for column, cell in enumerate(cells) if is_value(cell)}
        if not values or self.lines[number].lstrip().startswith("#"):
            return False
        if _is_labelled_pair(cells) and not self.pairs_are_data:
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
        before = self.cells(self.filled[position - 1]) if position else []
        if not before:
            return not following
        return (
            len(before) == len(cells)
            and all(is_word(before[c]) or c == 0 for c in values)
            and (self.separator != " " or filled[0] in values or len(self.filled) == 2)
        )

    def open_block(self, text: list[int], number: int) -> Block:
        cells = self.cells(number)
        self.width = len(cells)
        self.value_columns = [column for column, cell in enumerate(cells) if is_value(cell)]
        self.leads_with_value = filled_positions(cells)[0] == self.value_columns[0]
        rows = [number]
        while text and self.lacks_only_numbers(text):
            rows.append(text.pop())
        return Block(text, rows[::-1])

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

    def drop_totals(self, block: Block) -> None:
        def label(number: int) -> str:
            return next((cell for cell in self.cells(number) if cell), "")

        # Among rows labelled by words, "average" or "max" may be a category.
        any_summary = not is_word(label(block.rows[0]))
        while len(block.rows) > 1 and _TOTAL.fullmatch(last := label(block.rows[-1])):
            if not any_summary and "total" not in last.lower():
                break
            block.skipped.append(block.rows.pop())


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
