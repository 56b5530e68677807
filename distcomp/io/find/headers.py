"""Read a table's title and column names from the lines above its rows."""

import re
from dataclasses import dataclass, field

from distcomp.io.columns.date_text import is_date_name, looks_like_date
from distcomp.io.columns.quotes import price_field
from distcomp.io.find.layout import Block
from distcomp.io.split.cells import WHITESPACE, filled_positions, is_value, is_word, split_cells
from distcomp.io.split.fixed_width import aligned_spans, cut, split_names
from distcomp.io.wording import option

_UNIT = re.compile(r"\(.*\)|\[.*\]|(in )?(%|percent|pct|[$\u20ac\u00a3]|usd|eur|gbp|units?)", re.I)
_SENTENCE = re.compile(r"\S+ \S+ \S+ \S+|: |[.:]$")
_FRACTION = re.compile(r"[-+]?\d*[.,]\d+(e.*|%)?", re.I)
_WHOLE = re.compile(r"\d*")


@dataclass
class Heading:
    title: str = ""
    names: list[str] | None = None
    # Under a header like yfinance's, each column's price field; `names` are then tickers.
    fields: list[str] | None = None
    takes_first_row: bool = False
    notes: list[str] = field(default_factory=list)
    # Raised only if this table is the one chosen.
    problem: str | None = None


def find_heading(lines: list[str], block: Block, separator: str, header: bool | None) -> Heading:
    return _HeadingReader(lines, block, separator).read(header)


def merge_levels(levels: list[list[str]]) -> tuple[list[str], list[str] | None]:
    """One name a column from several header rows, and the price fields if a row holds them."""
    levels = [row for row in levels if not _is_units(row)] or levels[:1]
    if len(levels) == 2:
        for fields, tickers in (levels, levels[::-1]):
            if {"close", "adjusted"} & set(map(price_field, fields[1:])) and any(tickers[1:]):
                return _spread(tickers), _spread(fields)
    distinct = [row for row in levels if _distinct([name for name in row if name])]
    fullest = max((len(filled_positions(row)) for row in levels), default=0)
    for row in reversed(distinct):
        if len(filled_positions(row)) == fullest:
            return row, None
    if levels[-1] in distinct:
        return [next(filter(None, names[::-1]), "") for names in zip(*levels, strict=True)], None
    spread = [*map(_spread, levels[:-1]), levels[-1]]
    return [" ".join(filter(None, names)) for names in zip(*spread, strict=True)], None


def _spread(row: list[str]) -> list[str]:
    """A merged cell's text, repeated over the empty cells to its right."""
    spread = row[:2]
    for name in row[2:]:
        spread.append(name or spread[-1])
    return spread


def _distinct(names: list[str]) -> bool:
    return len(set(names)) == len(names)


def _is_units(row: list[str]) -> bool:
    return len(row) > 1 and all(_UNIT.fullmatch(cell) for cell in row[1:] if cell)


class _HeadingReader:
    def __init__(self, lines: list[str], block: Block, separator: str) -> None:
        self.lines, self.block, self.separator = lines, block, separator
        sample = [lines[number] for number in block.rows[:20] + block.rows[20:][-20:]]
        self.rows = [split_cells(line, separator) for line in sample]
        self.spans = aligned_spans(sample) if separator == WHITESPACE else None
        if self.spans and len({len(row) for row in self.rows}) > 1:
            self.rows = [cut(line, self.spans) for line in sample]
        self.width = len(self.rows[0])
        self.used = sorted({c for row in self.rows for c in filled_positions(row[: self.width])})

    def read(self, header: bool | None) -> Heading:
        heading = Heading()
        above = list(self.block.above)
        if header is not False and self.used:
            levels = self.take_levels(above)
            if levels:
                heading.names, heading.fields = merge_levels(levels)
            elif header or self.first_row_is_header():
                heading.names, heading.takes_first_row = self.rows[0], True
                if not header and not any(map(is_word, heading.names)):
                    heading.notes.append(
                        f"took line {self.block.rows[0] + 1} for names; if it is data, pass "
                        + option("header", False)
                    )
            else:
                heading.problem = self.doubt(above)
        # A title is the paragraph just above.
        start = len(above) - 1
        while start > 0 and above[start - 1] == above[start] - 1:
            start -= 1
        padding = f' \t"#{self.separator}'
        heading.title = " ".join(self.lines[n].strip(padding) for n in above[max(start, 0) :][:8])
        return heading

    def take_levels(self, above: list[int]) -> list[list[str]]:
        """Remove the header rows from the end of `above`, and return their names."""
        index_name = ""
        if len(above) > 1 and self.names(above[-1]) is None and self.names(above[-2]):
            # pandas puts the name of the index on a row of its own.
            cells = split_cells(self.lines[above[-1]], self.separator)
            if len(filled_positions(cells)) == 1 and above[-2] == above[-1] - 1:
                index_name = next(filter(None, cells))
                above.pop()
        levels: list[list[str]] = []
        below = None
        while above and len(levels) < 3 and below in (None, above[-1] + 1):
            names = self.names(above[-1], sparse=bool(levels))
            if names is None or (levels and len(self.used) == 1):
                break
            if levels and any(map(_SENTENCE.search, names)):
                break
            levels.insert(0, names)
            below = above.pop()
        if index_name:
            for level in levels:
                level[self.used[0]] = ""
            levels[-1][self.used[0]] = index_name
        return levels

    def names(self, number: int, sparse: bool = False) -> list[str] | None:
        """The line as one name for each column, if it has the shape of a header."""
        line = self.lines[number]
        if line.startswith("# "):
            line = line[2:]
        if self.separator == WHITESPACE and '"' not in line:
            if line.rstrip().endswith((".", ":")) and "  " not in line.strip():
                return None
            names = split_names(line, self.width, self.spans)
        else:
            names = split_cells(line, self.separator)
        if any(names[self.width :]):
            return None
        if len(names) == self.used[-1] == self.width - 1:
            # R and pandas leave out the name of the row labels, which are never decimals.
            if _FRACTION.fullmatch(self.rows[0][0]):
                return None
            is_title = self.separator != WHITESPACE and " " in names[0]
            if len(names) == 1 and (is_title or is_date_name(names[0])):
                return None
            names = ["", *names]
        if len(names) <= self.used[-1]:
            return None
        names = (names + [""] * self.width)[: self.width]
        named = sum(bool(names[column]) for column in self.used[1:] or self.used)
        return names if named >= (1 if sparse else max(1, len(self.used) // 2)) else None

    def first_row_is_header(self) -> bool:
        """A header of numbers or dates, such as stock codes, looks like a row."""
        first, rest = self.rows[0], [row for row in self.rows[1:] if len(row) == self.width]
        if not rest:
            return False
        if not self.block.has_numbers:
            return _distinct(first) and not any(
                name == cell for row in rest for name, cell in zip(first, row, strict=True)
            )
        if is_date_name(first[0]) or self.first_row_counts_columns():
            return True
        numbers = [cell for cell in first if is_value(cell) and not looks_like_date(cell)]
        if not all(map(_WHOLE.fullmatch, numbers)):
            return False
        names = [name for name in first if name]
        if not first[0] and all(row[0] for row in rest) and _distinct(names):
            has_fractions = not all(_WHOLE.fullmatch(cell) for row in rest for cell in row[1:])
            if has_fractions and all(len(name) > 3 for name in names):
                return True
        return any(
            (is_word(name) and all(is_value(cell) for cell in below))
            or (looks_like_date(name) and all(_FRACTION.fullmatch(cell) for cell in below))
            for name, *below in zip(first, *rest, strict=True)
        )

    def first_row_counts_columns(self) -> bool:
        """Whether the first row is 0, 1, 2, ... or 1, 2, 3, ..., unlike the rows below."""
        first = self.rows[0]
        names = [name for name in first if name]
        start = 1 if names[:1] == ["1"] and (len(names) > 2 or not first[0]) else 0
        if len(self.rows) < 2 or names != [str(start + n) for n in range(len(names))]:
            return False
        fractions = sum(bool(_FRACTION.fullmatch(cell)) for cell in self.rows[1])
        return len(names) > 4 or not first[0] or 2 * fractions > len(names)

    def doubt(self, above: list[int]) -> str | None:
        """Why it would be a guess to say that there is no header."""
        start = self.block.rows[0]
        if above and above[-1] == start - 1 and not self.lines[above[-1]].startswith("#"):
            names = list(filter(None, split_cells(self.lines[above[-1]], self.separator)))
            is_prose = any(map(_SENTENCE.search, names)) or self.separator == WHITESPACE
            if len(names) > 1 and not is_prose:
                return (
                    f"line {start} has {len(names)} names but line {start + 1} has {self.width} "
                    f"cells; check {option('separator')}, or ignore that line with "
                    + option("header", False)
                )
        first = self.rows[0]
        if (
            len(self.rows) > 1
            and len(first) > 1
            and _distinct(first)
            and all(re.fullmatch(r"\d{4,}", cell) for cell in first)
            and not any(_WHOLE.fullmatch(cell) for cell in self.rows[1])
        ):
            return (
                f"line {start + 1} could be names or numbers; pass {option('header', True, False)}"
            )
        return None
