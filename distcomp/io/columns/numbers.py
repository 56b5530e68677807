"""Convert columns of text to numbers, whatever the marks for decimals and thousands."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from distcomp.core.arrays import Indices
from distcomp.core.errors import InputError
from distcomp.io.options import Spelling, missing_values
from distcomp.io.split import cells
from distcomp.io.wording import option

_MISSING = pa.array(sorted(cells.MISSING), pa.large_string())
_MISSING_AMONG_NUMBERS = pa.array(sorted(cells.MISSING_AMONG_NUMBERS), pa.large_string())
_NO_TEXT = pa.scalar(None, pa.large_string())
_INFINITY = r"[-+]?(?i:inf|infinity)"


@dataclass
class Column:
    """Floats with NaN for what is missing or, if any cell is a word, strings with None."""

    values: NDArray[np.float64] | NDArray[np.object_]
    has_percent: bool = False
    lacks_percent: bool = False
    numeric_share: float = 0.0
    first_word: int = 0
    # The same strings in pandas' own form, where that was quicker to make from the distinct ones.
    text: Any = None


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


def convert_column(raw: pa.ChunkedArray, decimal: str, spelling: Spelling) -> Column:
    """Each distinct text is converted once."""
    if raw.type == pa.float64():
        return Column(_floats(raw))
    coded = pc.dictionary_encode(raw.cast(pa.large_string()).combine_chunks(), "encode")
    places = coded.indices.to_numpy()
    column = _converted(coded.dictionary, np.bincount(places), decimal, spelling)
    first_word = int(np.argmax(places == column.first_word)) if column.numeric_share else 0
    text = pd.Series(column.values).array.take(places) if column.values.dtype == object else None
    return replace(column, values=column.values[places], first_word=first_word, text=text)


def _converted(distinct: pa.Array, counts: Indices, decimal: str, spelling: Spelling) -> Column:
    text, percent, own = (
        pc.utf8_trim_whitespace(distinct),
        spelling.get("percent"),
        missing_values(spelling),
    )
    is_gap = pc.or_(
        pc.match_substring_regex(text, f"^(?:{cells.ERROR_CELL})$"),
        pc.is_in(text, pa.array(["", *(own or ())], text.type)),
    )
    text = pc.if_else(is_gap, _NO_TEXT, text)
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
        # Among words, the user's own list takes the place of the usual one.
        words = text if own is not None else pc.if_else(pc.is_in(lower, _MISSING), _NO_TEXT, text)
        numbers, others = (
            counts[_truths(each)].sum() for each in (is_number, pc.invert(is_number))
        )
        return Column(
            words.to_numpy(zero_copy_only=False),
            numeric_share=float(numbers / (numbers + others)),
            first_word=pc.index(is_number, False).as_py(),
        )
    plain = pc.replace_substring_regex(present, "^[^0-9.,]*[-\u2212\u2013(]|^(.*)-$", r"-\1")
    noise = f"[^-+0-9a-zA-Z{re.escape(decimal)}]|^\\+"
    plain = pc.replace_substring_regex(plain, f"{cells.CURRENCY}|{noise}", "")
    values = _floats(pc.replace_substring(plain, ",", "."))
    signed = _truths(pc.match_substring(present, "%"))
    if percent == "fraction":
        values = np.where(signed, values / 100, values)
    unsigned = ~signed & (np.abs(values) > 0)
    return Column(values, has_percent=bool(signed.any()), lacks_percent=bool(unsigned.any()))


def _floats(text: pa.ChunkedArray) -> NDArray[np.float64]:
    return np.asarray(pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False), dtype=np.float64)


def _truths(flags: pa.Array) -> NDArray[np.bool_]:
    return np.asarray(pc.fill_null(flags, False).to_numpy(zero_copy_only=False))
