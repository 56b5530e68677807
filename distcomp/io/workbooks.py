"""Tables in xlsx workbooks. Each sheet is respelt as text and laid out by the same rules."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime, time
from typing import IO, Any

from distcomp.io import limits
from distcomp.io.options import Spelling
from distcomp.io.table import Candidate
from distcomp.io.text_files import text_tables


def workbook_tables(stream: IO[bytes], spelling: Spelling) -> list[Candidate]:
    import openpyxl

    candidates = []
    # openpyxl warns of styles and extensions, which have no bearing on values.
    with warnings.catch_warnings(action="ignore"):
        workbook = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        for sheet in sorted(workbook.worksheets, key=lambda sheet: sheet.sheet_state != "visible"):
            # Some writers record a wrong size, which would cut the sheet short.
            sheet.reset_dimensions()
            lines, has_floats = _sheet_lines(sheet.iter_rows(values_only=True))
            as_text = spelling.copy()
            as_text["separator"] = "\t"
            if has_floats:
                as_text["decimal"] = "."
            for found in text_tables(lines, as_text, []):
                title = ": ".join(filter(None, [sheet.title, found.title]))
                candidates.append(replace(found, title=title))
        workbook.close()
    return candidates


def _sheet_lines(rows: Iterable[tuple[Any, ...]]) -> tuple[list[str], bool]:
    lines, has_floats, width = [], False, 0
    for row in rows:
        has_floats = has_floats or any(isinstance(value, float) for value in row)
        lines.append("\t".join(map(_as_text, row)).rstrip("\t"))
        width = max(width, lines[-1].count("\t"))
        if width * len(lines) > limits.MAX_UNPACKED_BYTES:
            raise limits.too_large("a sheet", limits.MAX_UNPACKED_BYTES, "cells")
    padded = [line and line + "\t" * (width - line.count("\t")) for line in lines]
    return padded or [""], has_floats


def _as_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    text = " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
