"""Sparse labelled rows in LIBSVM's format: `label index:value ...`."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from distcomp.core.errors import InputError
from distcomp.io import limits
from distcomp.io.wording import counted, quoted

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_ROW = rf"^(?:{_NUMBER}|\d+:{_NUMBER})(?:[ \t]+\d+:{_NUMBER})*$"
_START = re.compile(rf"(?:{_NUMBER}\s+(?:qid:\d+\s+)?)?\d+:{_NUMBER}(?:\s+\d+:|\s*$)")


@dataclass
class SparseRows:
    """`features` is a SciPy CSR array whose column 0 is the file's index `first_index`."""

    features: Any
    labels: NDArray[np.float64] | None
    first_index: int

    @property
    def size(self) -> str:
        rows, width = self.features.shape
        return f"{counted(rows, 'row')} and {counted(width, 'feature')} in LIBSVM's format"


def is_libsvm(lines: list[str]) -> bool:
    head = [text for line in lines[:200] if (text := line[:200].partition("#")[0].strip())]
    with_pairs = [text for text in head if len(text.split()) > 1 or ":" in text]
    return 2 * sum(bool(_START.match(text)) for text in with_pairs) > len(with_pairs)


def parse_libsvm(lines: list[str]) -> SparseRows:
    from scipy.sparse import csr_array

    text = pc.replace_substring_regex(pa.array(lines, pa.large_string()), r"#.*|qid:\d+", "")
    text = pc.utf8_trim_whitespace(text)
    numbers = np.flatnonzero(pc.binary_length(text).to_numpy())
    text = text.take(numbers)

    def refuse(row: int, reason: str) -> InputError:
        return InputError(f"line {numbers[row] + 1} {reason}: {quoted(lines[numbers[row]])}")

    if (bad := pc.index(pc.match_substring_regex(text, _ROW), False).as_py()) >= 0:
        raise refuse(bad, "is not LIBSVM's `label index:value ...`")
    tokens = pc.ascii_split_whitespace(pc.replace_substring(text, ":", " "))
    counts = pc.list_value_length(tokens).to_numpy()
    values = pc.cast(tokens.flatten(), pa.float64()).to_numpy()
    ends = np.cumsum(counts)
    if not np.isfinite(values).all():
        row = int(np.searchsorted(ends, np.argmin(np.isfinite(values)), side="right"))
        raise refuse(row, "has a number too large to represent")
    has_label = counts % 2 == 1
    labels = None
    if has_label.any():
        if not has_label.all():
            raise refuse(int(has_label.argmin()), "has no label")
        labels, values = values[ends - counts], np.delete(values, ends - counts)
    largest = values[::2].max(initial=0)
    if largest > limits.MAX_LIBSVM_INDEX:
        raise limits.too_large(f"LIBSVM index {largest:,.0f}", limits.MAX_LIBSVM_INDEX, "features")
    first_index = int(values[::2].min(initial=1))
    indices = values[::2].astype(np.int32) - first_index
    starts = np.concatenate([[0], np.cumsum(counts // 2)]).astype(np.int32)
    shape = (len(counts), int(largest) + 1 - first_index)
    features = csr_array((values[1::2].copy(), indices, starts), shape=shape)
    features.sum_duplicates()
    if (repeats := np.diff(features.indptr) != counts // 2).any():
        raise refuse(int(repeats.argmax()), "repeats an index")
    return SparseRows(features, labels, first_index)
