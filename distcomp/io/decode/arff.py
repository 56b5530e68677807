"""Weka's ARFF: each column's name and type is declared, and the rows follow, dense or sparse."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from distcomp.core.errors import InputError
from distcomp.io.columns.numbers import convert_column
from distcomp.io.decode.text_files import assemble
from distcomp.io.find.headers import Heading
from distcomp.io.options import Spelling, missing_values
from distcomp.io.table import Candidate, Table
from distcomp.io.wording import counted, quoted

_START = re.compile(r"(?:\s*+%.*+\n)*+\s*+@(?:relation|attribute)\s", re.IGNORECASE)
_QUOTED = r"'(?:[^'\\]|\\.)*+'|\"(?:[^\"\\]|\\.)*+\""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.+)", re.IGNORECASE)
_CELL = re.compile(rf"(?:^|[,\t])((?:{_QUOTED}|[^,\t])*+)")


def is_arff(text: str) -> bool:
    return _START.match(text) is not None


def arff_tables(lines: list[str], spelling: Spelling, notes: list[str]) -> list[Candidate]:
    return [Candidate("", lambda: _table(lines, spelling, notes))]


def _table(lines: list[str], spelling: Spelling, notes: list[str]) -> Table:
    filled = {n: text for n, line in enumerate(lines, 1) if (text := line.strip())[:1] not in "%"}
    start = next((n for n, text in filled.items() if text.lower().startswith("@data")), len(lines))
    declared = [_ATTRIBUTE.match(text) for n, text in filled.items() if n < start]
    names, kinds = [_unquoted(k[1]) for k in declared if k], [k[2] for k in declared if k]
    if any(kind.lower().startswith("relational") for kind in kinds):
        raise InputError("ARFF's relational attributes are not read; flatten them first")
    # What a sparse row leaves out is 0, or the first category.
    zeros = [
        _unquoted(_cells(kind[1:].rpartition("}")[0])[0]) if kind[0] == "{" else "0"
        for kind in kinds
    ]
    rows = {n: _row(n, text, zeros) for n, text in filled.items() if n > start}
    if not rows or not names:
        raise InputError("this ARFF file has no @attribute lines, or no rows after @data")
    # Here only a question mark is missing, and NA is a name.
    own = spelling.copy()
    own["missing_values"] = ["?", *(missing_values(spelling) or ())]
    columns = [
        convert_column(pa.chunked_array([each]), ".", own)
        for each in zip(*rows.values(), strict=True)
    ]
    table = assemble(columns, Heading(names=names), pd.Index(np.array(list(rows)), name="line"))
    for name, kind in zip(table.frame.columns, kinds, strict=True):
        if kind[0] == "{" or kind.lower().startswith("string"):
            table.categorical.add(name)
        elif not kind.lower().startswith("date"):
            table.refuse_text(name, f"it is declared as {quoted(kind)}")
    table.notes += notes
    return table


def _row(number: int, text: str, zeros: list[str]) -> list[str]:
    if text.startswith("{") and text.endswith("}"):
        row = zeros.copy()
        for entry in filter(None, _cells(text[1:-1])):
            place, _, value = entry.partition(" ")
            if not place.isdecimal() or int(place) >= len(row):
                raise InputError(
                    f"line {number} has {quoted(entry)}, which is in no declared column"
                )
            row[int(place)] = _unquoted(value.strip())
        return row
    row = list(map(_unquoted, _cells(text.removesuffix(","))))
    if len(row) != len(zeros):
        raise InputError(
            f"line {number} has {counted(len(row), 'cell')} where {len(zeros)} are declared"
        )
    return row


def _cells(text: str) -> list[str]:
    has_quotes = "'" in text or '"' in text or "," not in text
    return [each.strip() for each in (_CELL.findall(text) if has_quotes else text.split(","))]


def _unquoted(text: str) -> str:
    is_quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
    return re.sub(r"\\(.)", r"\1", text[1:-1]) if is_quoted else text
