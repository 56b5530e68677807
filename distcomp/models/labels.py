"""Features with targets, and the distinct values of labels and groups."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from distcomp.arrays import Array, Rows, to_host
from distcomp.data.files import FileSource
from distcomp.data.source import ArraySource, Source, as_array
from distcomp.errors import InputError, unknown_name
from distcomp.kernels import losses
from distcomp.models import inputs
from distcomp.tasks import Reducer, Task

LOSSES = {"logistic": losses.LOGISTIC, "squared": losses.SQUARED, "huber": losses.HUBER}
# Counting stops here, so that a column of measurements is refused quickly.
MOST_VALUES = 50


def loss_named(loss: str) -> int:
    if not isinstance(loss, str) or loss not in LOSSES:
        raise unknown_name("loss", loss, LOSSES)
    return LOSSES[loss]


def labelled_source(features: Any, classes: bool, **columns: Any) -> Source:
    """The rows `(X, y)` or `(X, y, groups)`. A source given as `X` holds all of them."""
    if isinstance(features, Source):
        wanted = " and ".join(columns)
        if any(each is not None for each in columns.values()):
            raise InputError(f"X is a source of rows and holds {wanted} itself: pass None instead")
        if [len(shape) for shape in features.shapes] != [1] + [0] * len(columns):
            raise InputError(
                f"this source must hold a table of features, then {wanted}; "
                f"its rows have shapes {features.shapes}"
            )
        if not classes and isinstance(features, FileSource) and features.dtypes[1].hasobject:
            raise InputError(
                f"the target {features.layout.labels[0]!r} holds text, but this loss needs numbers"
            )
        return features
    arrays = {"X": inputs.matrix(features, "X")}
    for name, column in columns.items():
        if column is None:
            raise InputError(f"{name} is needed, unless X is a source of rows that holds it")
        arrays[name] = _categories(column, name) if classes else inputs.vector(column, name)
    return inputs.array_source(arrays, inputs.column_names(features))


def variable_names(source: Source, intercept: bool) -> tuple[str, ...] | None:
    if source.columns is None or not intercept:
        return source.columns
    name = "intercept"
    while name in source.columns:
        name += "_"
    return (*source.columns, name)


def _categories(column: Any, name: str) -> Array:
    if hasattr(column, "isna") and np.any(absent := np.asarray(column.isna())):
        raise InputError(f"{name} has NaN at row {np.argmax(absent)}, counting from 0")
    array = inputs.one_column(as_array(column, name), name)
    if array.dtype.kind != "O":
        return array
    for row, value in enumerate(array):
        if value is None or value != value:
            raise InputError(f"{name} has NaN at row {row}, counting from 0")
    return np.array(array.tolist())


@dataclass(frozen=True)
class CountValues(Task[list[Counter[Any]]]):
    """For each array after the features, how often each value occurs."""

    def compute(self, rows: Rows) -> list[Counter[Any]]:
        return [_count(to_host(array)) for array in rows[1:]]

    def merge(self, earlier: list[Counter[Any]], later: list[Counter[Any]]) -> list[Counter[Any]]:
        pairs = zip(earlier, later, strict=True)
        return [first if len(first) > MOST_VALUES else first + second for first, second in pairs]


def _count(array: Array) -> Counter[Any]:
    if array.dtype.kind == "O":
        return Counter(array.tolist())
    # Comparing is far quicker than sorting, and labels have two values.
    first = array == array[0]
    other = array[np.argmin(first)]
    counts = int(np.count_nonzero(first)), int(np.count_nonzero(array == other))
    if sum(counts) == len(array) and counts[0]:
        return Counter({array[0].item(): counts[0], other.item(): counts[1]})
    values, numbers = (each[: MOST_VALUES + 1].tolist() for each in np.unique_counts(array))
    return Counter(dict(zip(values, numbers, strict=True)))


def counts_in_memory(source: Source) -> list[Counter[Any]] | None:
    """The counts, unless they must wait for the workers that hold the rows."""
    return CountValues().compute(source.arrays) if isinstance(source, ArraySource) else None


def current_counts(reader: Reducer, source: Source) -> list[Counter[Any]]:
    """Taken at each solve, as arrays may have been edited since their problem was built."""
    return counts_in_memory(source) or reader.reduce(source, CountValues())


def distinct(counts: Counter[Any], name: str) -> list[Any]:
    if any(value is None or value != value or value in (np.inf, -np.inf) for value in counts):
        raise InputError(f"{name} holds NaN or infinity; drop or fill those rows")
    return sorted(counts)


def two_classes(counts: Counter[Any]) -> tuple[Any, Any]:
    """The negative label, and the positive one, which is the larger."""
    labels = distinct(counts, "y")
    if len(labels) == 1:
        raise InputError(f"y holds one class only, {labels[0]!r}; a classifier needs two")
    if len(labels) > 2:
        found = f"more than {MOST_VALUES}" if len(labels) > MOST_VALUES else len(labels)
        raise InputError(
            f"a classifier needs two classes, but y holds {found} values, such as {labels[:4]}; "
            'for measurements, fit with the "squared" or "huber" loss'
        )
    return labels[0], labels[1]
