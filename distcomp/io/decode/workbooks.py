"""Tables in workbooks. Each sheet is respelt as text and laid out by the same rules."""

import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime, time
from typing import IO, Any

from distcomp.core.errors import InputError
from distcomp.io import limits
from distcomp.io.decode.text_files import text_tables
from distcomp.io.options import Spelling
from distcomp.io.table import Candidate

OLD_OFFICE = b"\xd0\xcf\x11\xe0"
# The member that marks an archive as xlsx, and those of xlsb and OpenDocument.
XLSX, OTHERS = "xl/workbook.xml", ("xl/workbook.bin", "content.xml")


def is_workbook(members: Sequence[str]) -> bool:
    return any(each in members for each in (XLSX, *OTHERS))


def workbook_tables(stream: IO[bytes], spelling: Spelling) -> list[Candidate]:
    candidates = []
    for name, rows in sheets(stream):
        lines, has_floats = _sheet_lines(rows)
        as_text = spelling.copy()
        as_text["separator"] = "\t"
        if has_floats:
            as_text["decimal"] = "."
        for found in text_tables(lines, as_text, []):
            candidates.append(replace(found, title=": ".join(filter(None, [name, found.title]))))
    return candidates


def sheets(stream: IO[bytes]) -> Iterator[tuple[str, Iterable[Sequence[Any]]]]:
    """Each one's name and rows, the visible ones first."""
    stream.seek(0)
    is_old = stream.read(len(OLD_OFFICE)) == OLD_OFFICE
    if is_old or XLSX not in zipfile.ZipFile(stream).namelist():
        yield from _other_sheets(stream)
        return
    # Unlike calamine, it streams, so that one cell in a far corner does not fill the memory.
    import openpyxl

    # It warns of styles and extensions, which have no bearing on values.
    with warnings.catch_warnings(action="ignore"):
        workbook = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        for sheet in sorted(workbook.worksheets, key=lambda sheet: sheet.sheet_state != "visible"):
            # Some writers record a wrong size, which would cut the sheet short.
            sheet.reset_dimensions()
            yield sheet.title, sheet.iter_rows(values_only=True)
        workbook.close()


def _other_sheets(stream: IO[bytes]) -> Iterator[tuple[str, Iterable[Sequence[Any]]]]:
    import python_calamine as calamine

    stream.seek(0)
    try:
        workbook = calamine.CalamineWorkbook.from_filelike(stream)
    except calamine.CalamineError as error:
        raise InputError(
            f"this is no workbook, or a damaged or password-protected one ({error}); save it as "
            "xlsx or CSV"
        ) from error
    visible = calamine.SheetVisibleEnum.Visible
    for sheet in sorted(workbook.sheets_metadata, key=lambda sheet: sheet.visible != visible):
        rows = workbook.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
        # These formats store every number as a float.
        yield sheet.name, ([_plain(value) for value in row] for row in rows)


def _plain(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _sheet_lines(rows: Iterable[Sequence[Any]]) -> tuple[list[str], bool]:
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
