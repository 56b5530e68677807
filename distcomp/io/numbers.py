"""Convert columns of text to numbers, whatever the marks for decimals and thousands."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from distcomp.core.errors import InputError
from distcomp.io import cells
from distcomp.io.wording import option

_MISSING = pa.array(sorted(cells.MISSING))
_MISSING_AMONG_NUMBERS = pa.array(sorted(cells.MISSING_AMONG_NUMBERS))
_NO_TEXT = pa.scalar(None, pa.string())
_INFINITY = r"[-+]?(?i:inf|infinity)"


@dataclass
class Column:
    """Floats with NaN for what is missing or, if any cell is a word, strings with None."""

    values: NDArray[np.float64] | NDArray[np.object_]
    has_percent: bool = False
    lacks_percent: bool = False
    numeric_share: float = 0.0
    first_word: int = 0


def find_decimal_mark(rows: Iterable[tuple[int, list[str]]], separator: str) -> str:
    """The mark that these numbered rows prove. `1,234` alone proves nothing."""
    votes = {".": 0, ",": 0}
    doubts: dict[int, str] = {}
    # Beside 998, a column's 1.234 may well be 1234.
    hundreds = set()
    doubt = None
    for number, row in rows:
        for column, cell in enumerate(row):
            if "." not in cell and "," not in cell:
                if len(cell) == 3 and cell.isdecimal():
                    hundreds.add(column)
            elif len(cell) <= 100:
                point = cells.POINT_NUMBER.fullmatch(cell)
                if bool(point) != bool(cells.COMMA_NUMBER.fullmatch(cell)):
                    votes["." if point else ","] += 1
                elif point and column not in doubts:
                    doubts[column] = f"line {number + 1}: {cell!r}"
                    if "," in cell or separator == ";":
                        doubt = doubt or doubts[column]
        if sum(votes.values()) >= 50:
            break
    doubt = doubt or next((doubts[n] for n in doubts if n in hundreds), None)
    if doubt and not any(votes.values()):
        raise InputError(
            f"{doubt} could have decimals or thousands; pass {option('decimal', '.', ',')}"
        )
    return "," if votes[","] > votes["."] else "."


def convert_column(raw: pa.ChunkedArray, decimal: str, percent: str | None) -> Column:
    if raw.type == pa.float64():
        return Column(_floats(raw))
    text = pc.utf8_trim_whitespace(raw)
    lower = pc.utf8_lower(text)
    present = pc.if_else(pc.is_in(lower, _MISSING_AMONG_NUMBERS), _NO_TEXT, text)
    with suppress(pa.ArrowInvalid):
        if decimal == ".":
            return Column(_floats(present))
        if not pc.any(pc.match_substring(present, ".")).as_py():
            return Column(_floats(pc.replace_substring(present, ",", ".")))
    pattern = f"^(?:{cells.number_pattern(decimal)}|{_INFINITY})$"
    is_number = pc.match_substring_regex(present, pattern)
    if not pc.all(is_number, min_count=0).as_py():
        words = pc.if_else(pc.is_in(lower, _MISSING), _NO_TEXT, text)
        return Column(
            words.to_numpy(),
            numeric_share=pc.mean(is_number).as_py(),
            first_word=pc.index(is_number, False).as_py(),
        )
    plain = pc.replace_substring_regex(present, "^[^0-9.,]*[-\u2212\u2013(]|^(.*)-$", r"-\1")
    noise = f"[^-+0-9a-zA-Z{re.escape(decimal)}]|^\\+"
    plain = pc.replace_substring_regex(plain, f"{cells.CURRENCY}|{noise}", "")
    values = _floats(pc.replace_substring(plain, ",", "."))
    signed = pc.fill_null(pc.match_substring(present, "%"), False).to_numpy()
    if percent == "fraction":
        values = np.where(signed, values / 100, values)
    unsigned = ~signed & (np.abs(values) > 0)
    return Column(values, has_percent=bool(signed.any()), lacks_percent=bool(unsigned.any()))


def _floats(text: pa.ChunkedArray) -> NDArray[np.float64]:
    return np.asarray(pc.cast(text, pa.float64()).to_numpy(), dtype=np.float64)
