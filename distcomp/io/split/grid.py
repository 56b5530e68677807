"""A small file's cells as text, for tables of names.

The readers of returns find a table by its numbers. Here 0700 and NA are tickers and must stay as
they are written, and a table may hold no number at all.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from distcomp.core.errors import InputError
from distcomp.io import limits
from distcomp.io.decode.decoding import decode, lines_of
from distcomp.io.decode.files import as_table, reading, workbook_cells
from distcomp.io.output import terminal_safe
from distcomp.io.split import separators
from distcomp.io.split.cells import WHITESPACE, split_cells

# Each row that is not empty, under its line number.
Grid = dict[int, list[str]]

_SEPARATORS = ("\t", ";", "|", ",", WHITESPACE)
_BINARY = (b"PK\x03\x04", b"PAR1", b"\x93NUMPY", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"%PDF")


@contextmanager
def naming(path: str) -> Iterator[None]:
    """Any refusal becomes one line that names the file."""
    try:
        yield
    except OSError as error:
        raise InputError(terminal_safe(f"{path}: cannot be read: {error.strerror}")) from error
    except InputError as error:
        cause = str(error).removeprefix(f"{path}: ")
        raise InputError(terminal_safe(f"{path}: {cause}")) from error.__cause__


def text_lines(path: str) -> list[str] | None:
    """None for a binary format."""
    with Path(os.path.expanduser(path)).open("rb") as stream:
        data = stream.read(8)
        if data.startswith(_BINARY):
            return None
        if os.fstat(stream.fileno()).st_size > limits.MAX_UNPACKED_BYTES:
            raise limits.too_large("the file", limits.MAX_UNPACKED_BYTES, "bytes")
        return lines_of(decode(data + stream.read(), None)[0])


def text_grid(lines: list[str], is_name: Callable[[str], bool]) -> Grid:
    """The cells, under the separator that sets the most known names apart."""
    declared = separators.take_declared_separator(lines)
    separators.unwrap_quoted_rows(lines)
    separators.join_quoted_lines(lines)
    grids = (
        _filled({n: split_cells(line, mark) for n, line in enumerate(lines, 1) if line})
        for mark in ([declared] if declared else _SEPARATORS)
    )
    return max(grids, key=lambda grid: _names_in(grid, is_name))


def binary_grid(path: str, is_name: Callable[[str], bool]) -> Grid:
    """Of a workbook, the first of the sheets that name the most."""
    if sheets := workbook_cells(path):
        grids = (
            _filled({n: list(map(_as_text, row)) for n, row in enumerate(k, 1)}) for k in sheets
        )
        return max(grids, key=lambda grid: _names_in(grid, is_name))
    with reading(path, None, {}) as found:
        table = as_table(found)
    rows = table.frame.to_numpy(dtype=object).tolist()
    if table.has_header:
        rows.insert(0, ["" if name in table.unnamed else name for name in table.frame.columns])
    return _filled({n: list(map(_as_text, row)) for n, row in enumerate(rows, 1)})


def _as_text(value: object) -> str:
    if isinstance(value, float):
        return "" if pd.isna(value) else repr(value).removesuffix(".0")
    return "" if value is None else str(value).strip()


def _filled(grid: Grid) -> Grid:
    return {number: cells for number, cells in grid.items() if any(cells)}


def _names_in(grid: Grid, is_name: Callable[[str], bool]) -> int:
    return sum(sum(map(is_name, cells)) for cells in grid.values() if len(cells) > 1)
