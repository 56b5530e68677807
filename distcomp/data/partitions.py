"""Hive's partition keys: a folder named `year=2024` gives all the rows inside that value."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

import numpy as np

NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def keys_of(path: str) -> dict[str, str]:
    folders = (part.partition("=") for part in path.split("/")[:-1])
    return {unquote(key): unquote(value) for key, equals, value in folders if key and equals}


def typed_keys(paths: Sequence[str]) -> list[dict[str, Any]]:
    """Each file's keys as Arrow scalars. One that has no value is left out."""
    found = [{k: text for k, text in keys_of(path).items() if text != NO_VALUE} for path in paths]
    for key in {key for each in found for key in each}:
        having = [each for each in found if key in each]
        for each, value in zip(having, _typed([each[key] for each in having]), strict=True):
            each[key] = value
    return found


def _typed(texts: list[str]) -> Any:
    import pyarrow as pa

    if {text.lower() for text in texts} <= {"true", "false"}:
        return pa.array([text.lower() == "true" for text in texts])
    for dtype in (np.int64, np.float64):
        with suppress(ValueError, OverflowError):
            numbers = np.array(texts).astype(dtype)
            # 01 and 1 are two partitions, and 2024_01 is no number.
            is_alike = len(set(numbers)) == len(set(texts)) and "_" not in "".join(texts)
            if np.isfinite(numbers).all() and is_alike:
                return pa.array(numbers)
    return pa.array(texts)
