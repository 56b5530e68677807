"""Find the table that has a row for each asset. The known assets show where it is."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from distcomp.core.errors import InputError
from distcomp.io.output import csv_safe
from distcomp.io.split.cells import is_value
from distcomp.io.split.grid import Grid, binary_grid, text_grid, text_lines
from distcomp.io.table import folded
from distcomp.io.wording import counted, named, quoted

_ASSET_HEADER = re.compile(r"(asset|ticker|symbol|security|instrument|stock)s?|name|code|id|index")
_TOTAL = re.compile(r"(grand |sub)?(total[se]?|gesamt|sum|summe)\.?:?")


@dataclass(frozen=True)
class AssetRow:
    line: int
    # As the returns spell it, or as the file does where it is unknown.
    asset: str
    cells: list[str]


@dataclass(frozen=True)
class AssetTable:
    # Of the columns beside the assets'. A name is empty where the file has none.
    header: list[str]
    rows: list[AssetRow]


class Spellings:
    """Finds an asset as it is, as our CSV files escape it, or as a spreadsheet respells it."""

    def __init__(self, assets: Sequence[str]) -> None:
        self.assets = assets
        self._exact = {csv_safe(name): name for name in assets} | {name: name for name in assets}
        counts = Counter(map(_loose, assets))
        self._loose = {_loose(name): name for name in assets if counts[_loose(name)] == 1}

    def find(self, cell: str) -> str | None:
        return self._exact.get(cell) or self._loose.get(_loose(cell))

    def knows(self, cell: str) -> bool:
        return self.find(cell) is not None


def _loose(name: str) -> str:
    plain = folded(name.removeprefix("'"))
    return plain.lstrip("0") or "0" if plain.isdecimal() else plain


def read_by_asset(path: str, spellings: Spellings) -> AssetTable | dict[str, Any]:
    """A table, or the object in a JSON file."""
    lines = text_lines(path)
    if lines is None:
        return _table(binary_grid(path, spellings.knows), spellings)
    text = "\n".join(lines).strip()
    if not text:
        raise InputError("the file is empty")
    if not text.startswith("{"):
        return _table(text_grid(lines, spellings.knows), spellings)
    try:
        return dict(json.loads(text, object_pairs_hook=_distinct))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"this is not valid JSON: {error}") from None


def _distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for name, count in Counter(name for name, _ in pairs).most_common(1):
        if count > 1:
            raise InputError(f"{quoted(name)} is listed {count} times")
    return dict(pairs)


def _table(grid: Grid, spellings: Spellings) -> AssetTable:
    grid = _upright(grid, spellings)
    column = _asset_column(grid, spellings)
    lines = [
        line
        for line, cells in grid.items()
        if spellings.knows(_at(cells, column)) or _may_be_a_row(cells, column)
    ]
    first = next(k for k, line in enumerate(lines) if spellings.knows(_at(grid[line], column)))
    top = _header_position([grid[line] for line in lines], first, column)
    header = grid[lines[top]] if top is not None else []
    body = [line for line in lines[0 if top is None else top + 1 :] if grid[line] != header]
    width = len(header) or len(grid[lines[first]])
    rows = []
    for line in body:
        cells, name = grid[line], _at(grid[line], column)
        if any(cells[width:]):
            raise InputError(
                f"line {line} has {counted(len(cells), 'cell')} where the table has {width}; "
                "put quotes around a cell that holds the separator"
            )
        if spellings.knows(name) or not _TOTAL.fullmatch(folded(name)):
            others = [_at(cells, k) for k in range(width) if k != column]
            rows.append(AssetRow(line, spellings.find(name) or name, others))
    names = [_at(header, k) for k in range(width) if k != column]
    return AssetTable(names, rows)


def _at(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _columns(grid: Grid) -> list[list[str]]:
    return [list(column) for column in zip_longest(*grid.values(), fillvalue="")]


def _count(cells: list[str], spellings: Spellings) -> int:
    return len(set(filter(None, map(spellings.find, cells))))


def _upright(grid: Grid, spellings: Spellings) -> Grid:
    """Turn a table that has a column for each asset, as the returns do."""
    across = {line: _count(cells, spellings) for line, cells in grid.items()}
    down = max((_count(column, spellings) for column in _columns(grid)), default=0)
    if max(across.values(), default=0) <= max(down, 1):
        return grid
    start = max(across, key=across.__getitem__)
    return dict(enumerate(_columns({n: cells for n, cells in grid.items() if n >= start}), 1))


def _asset_column(grid: Grid, spellings: Spellings) -> int:
    scores = [
        (_count(cells, spellings), any(_ASSET_HEADER.fullmatch(folded(each)) for each in cells))
        for cells in _columns(grid)
    ]
    if not scores or not max(scores)[0]:
        raise InputError(
            f"no row names one of the assets ({named(spellings.assets, 5)}); the table needs a "
            "column of their names, and another beside it"
        )
    return scores.index(max(scores))


def _may_be_a_row(cells: list[str], column: int) -> bool:
    """As against a title, a comment or a footnote."""
    filled = [k for k, cell in enumerate(cells) if cell]
    if cells[filled[0]].startswith("#") or not any(map(str.isalnum, "".join(cells))):
        return False
    # pandas leaves the header's cell above the names empty.
    return len(filled) > 1 or filled[0] > column


def _header_position(rows: list[list[str]], first: int, column: int) -> int | None:
    """Above the first known asset there may be rows of unknown ones, which must not be lost."""

    def is_like_the_rows(cells: list[str]) -> bool:
        others = [k for k in range(len(cells)) if k != column and cells[k]]
        repeats = any(cells[k] == _at(row, k) for k in others for row in rows[first:])
        return repeats or any(is_value(cells[k]) for k in others)

    for position in reversed(range(first)):
        name = folded(_at(rows[position], column))
        if not name or _ASSET_HEADER.fullmatch(name):
            return position
    return next((k for k in range(first) if not is_like_the_rows(rows[k])), None)
