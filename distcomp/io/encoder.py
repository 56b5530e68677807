"""Turn a table's columns into features, in a way that can be saved and repeated on new rows."""

import unicodedata
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from distcomp.core.errors import InputError
from distcomp.io import limits
from distcomp.io.table import ColumnFinder
from distcomp.io.wording import counted, named, option, quoted

# Past this many zeros from one-hot columns, the features are a SciPy CSR array.
_MOST_DENSE_ZEROS = 50_000_000


@dataclass(frozen=True)
class Encoder:
    """Numbers stay as they are; a text column becomes one 0/1 feature for each category."""

    # The columns used, in order, each with its categories or None for numbers.
    columns: dict[str, list[str] | None] = field(default_factory=dict)
    target: str | None = None
    # Every column of the file, by which new rows without a header are understood.
    file_columns: list[str] = field(default_factory=list)
    has_header: bool = False
    # For a LIBSVM file, its first and last index.
    libsvm_indices: list[int] | None = None
    # What the user said marks a gap. New rows are read in the same way.
    missing_values: list[str] | None = None

    @property
    def feature_names(self) -> list[str]:
        if self.libsvm_indices is not None:
            first, last = self.libsvm_indices
            return [str(index) for index in range(first, last + 1)]
        names = []
        for name, categories in self.columns.items():
            names += [name] if categories is None else [f"{name}={each}" for each in categories]
        return names

    def positions(self, count: int) -> list[str]:
        """What so many columns without names must be: all, all but the target, or those used."""
        layouts = [
            self.file_columns,
            [name for name in self.file_columns if name != self.target],
            [name for name in self.file_columns if name in self.columns],
        ]
        for layout in layouts:
            if len(layout) == count:
                return layout
        whole, bare = map(len, layouts[:2])
        counts = f"{whole} columns, or {bare}" if whole > bare else f"{bare} columns"
        raise InputError(
            f"without names to match, the file needs {counts} without the target, but has {count}"
        )

    def to_json(self) -> dict[str, Any]:
        """Plain data for `json.dumps`. Columns are pairs, so that sorting keys is harmless."""
        return asdict(self) | {"columns": [list(pair) for pair in self.columns.items()]}

    @classmethod
    def from_json(cls, data: Any) -> "Encoder":
        try:
            encoder = cls(**{**data, "columns": dict(data["columns"])})
            is_valid = encoder._is_valid()
        except (TypeError, KeyError, ValueError):
            is_valid = False
        if not is_valid:
            raise InputError("the saved description of the columns is damaged")
        return encoder

    def _is_valid(self) -> bool:
        if self.libsvm_indices is not None:
            first, last = self.libsvm_indices
            whole = type(first) is int and type(last) is int
            return whole and 0 <= first <= last <= limits.MAX_LIBSVM_INDEX
        categories = [each for each in self.columns.values() if each is not None]
        categories += [self.missing_values] if self.missing_values else []
        return all(
            isinstance(names, list) and names and all(isinstance(name, str) for name in names)
            for names in ([*self.columns], [self.target], self.file_columns, *categories)
        )

    def encode(self, frame: pd.DataFrame) -> tuple[Any, list[str]]:
        """The features of complete rows whose columns have this encoder's names, and notes."""
        sizes = [1 if each is None else len(each) for each in self.columns.values()]
        if not any(self.columns.values()):
            return np.ascontiguousarray(frame[list(self.columns)], dtype=np.float64), []
        shape = (len(frame), sum(sizes))
        places = np.tile(np.cumsum([0, *sizes[:-1]], dtype=np.int32), (len(frame), 1))
        values = np.empty(places.shape)
        notes = []
        for position, (name, categories) in enumerate(self.columns.items()):
            if categories is None:
                values[:, position] = frame[name]
                continue
            codes, unseen = _match_categories(frame[name], categories)
            places[:, position] += np.maximum(codes, 0)
            values[:, position] = codes >= 0
            if unseen:
                notes.append(
                    f"unseen in {quoted(name)}, so taken as no category in "
                    f"{counted(int((codes < 0).sum()), 'row')}: {named(unseen, 5)}"
                )
        if shape[0] * (shape[1] - len(sizes)) <= _MOST_DENSE_ZEROS:
            dense = np.zeros(shape)
            np.put_along_axis(dense, places, values, axis=1)
            return dense, notes
        from scipy.sparse import csr_array

        starts = np.arange(len(frame) + 1) * len(sizes)
        return csr_array((values.ravel(), places.ravel(), starts), shape=shape), notes


def find_categories(column: pd.Series) -> list[str]:
    distinct = column.unique()
    if len(distinct) > limits.MAX_CATEGORIES:
        raise InputError(
            f"column {quoted(str(column.name))} has {len(distinct):,} categories, over the limit "
            f"of {limits.MAX_CATEGORIES:,}; leave it out with {option('exclude')}, or encode it "
            "yourself and save the data as Parquet or .npy"
        )
    return sorted({category_of(value) for value in distinct})


def category_of(value: str | float) -> str:
    """One spelling for a code such as 02, which is text in one file and a number in another."""
    if isinstance(value, str) and not value.replace(".", "", 1).isdecimal():
        return unicodedata.normalize("NFC", value)
    return f"{float(value):.17g}" if float(value).is_integer() else repr(float(value))


def _match_categories(
    column: pd.Series, categories: list[str]
) -> tuple[NDArray[np.int32], list[str]]:
    """Each row's position among the categories or -1, and the values that are not among them."""
    rows, distinct = pd.factorize(column)
    finder, positions = ColumnFinder(categories), {name: n for n, name in enumerate(categories)}
    texts = [category_of(value) for value in distinct]
    matches = [finder.named(text) or finder.named(text.rstrip(".")) for text in texts]
    matches = [each or finder.named(f"{text}.") for each, text in zip(matches, texts, strict=True)]
    codes = np.array([-1 if each is None else positions[each] for each in matches], dtype=np.int32)
    return codes[rows], [text for text, code in zip(texts, codes, strict=True) if code < 0]
