"""Facts about targets and groups that take a pass: their distinct values, and their range."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from distcomp.core.arrays import Array
from distcomp.core.batch import Batch
from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.core.tasks import Partial, Reducer, Task
from distcomp.data.source import ArraySource

# Counting stops here, so that a column of measurements is refused quickly.
MOST_VALUES = 200
# A pass has a sum for each group, and fairness a constraint for each two.
MOST_GROUPS = 50

# For each array after the features, the total weight of the rows that have each value.
Counts: TypeAlias = list[dict[Any, float]]


@dataclass(frozen=True)
class CountValues(Task[Counts]):
    # The first array to count.
    first: int = 1

    def compute(self, batch: Batch) -> Counts:
        labels = batch.with_arrays(*batch.arrays[self.first :]).on_host().without_zero_weights()
        return [_count(labels, array) for array in labels.arrays]

    def merge(self, earlier: Counts, later: Counts) -> Counts:
        return [
            first
            if len(first) > MOST_VALUES
            else {value: first.get(value, 0) + second.get(value, 0) for value in first | second}
            for first, second in zip(earlier, later, strict=True)
        ]


def _count(batch: Batch, array: Array) -> dict[Any, float]:
    # Comparing is far quicker than sorting, as labels have few values.
    counts: dict[Any, float] = {}
    left = np.ones(len(array), dtype=bool)
    while left.any() and len(counts) <= MOST_VALUES:
        first = int(np.argmax(left))
        same = array == array[first]
        same[first] = True
        weight = np.count_nonzero(same) if batch.weights is None else batch.weights @ same
        counts[array[first : first + 1].tolist()[0]] = float(weight)
        left &= ~same
    return counts


class TargetRange(Task[tuple[float, float]]):
    def compute(self, batch: Batch) -> tuple[float, float]:
        targets = batch.with_arrays(batch.arrays[1]).on_host().without_zero_weights().arrays[0]
        return float(targets.min()), float(targets.max())

    def merge(
        self, earlier: tuple[float, float], later: tuple[float, float]
    ) -> tuple[float, float]:
        return min(earlier[0], later[0]), max(earlier[1], later[1])


def over_targets(reader: Reducer | None, source: Source, task: Task[Partial]) -> Partial | None:
    """The task's result, unless it needs the workers and there is no `reader` yet.

    Each solve asks again, as arrays may have been edited since their problem was built.
    """
    if isinstance(source, ArraySource):
        return task.compute(source.batch())
    return None if reader is None else reader.reduce(source, task)


def distinct(counts: dict[Any, float], name: str) -> list[Any]:
    if any(value is None or value != value or value in (np.inf, -np.inf) for value in counts):
        raise InputError(f"{name} holds NaN or infinity; drop or fill those rows")
    return sorted(counts)


def classes_of(counts: dict[Any, float], only_two: bool = False) -> list[Any]:
    """The labels in sorted order. Of two, the second is the positive one."""
    labels = distinct(counts, "y")
    if len(labels) == 1:
        raise InputError(f"y holds one class only, {labels[0]!r}; a classifier needs two")
    measured = any(isinstance(each, float) and not each.is_integer() for each in labels)
    if len(labels) > 2 and (only_two or measured or len(labels) > MOST_VALUES):
        found = f"more than {MOST_VALUES}" if len(labels) > MOST_VALUES else len(labels)
        raise InputError(
            f"this classifier needs two classes, but y holds {found} values, such as {labels[:4]}. "
            f"The logistic loss takes up to {MOST_VALUES} words or whole numbers, if there is no "
            'constraint; for measurements, fit with the "squared" or "huber" loss'
        )
    return labels


def two_classes(counts: dict[Any, float]) -> tuple[Any, Any]:
    negative, positive = classes_of(counts, only_two=True)
    return negative, positive


def groups_of(counts: dict[Any, float]) -> list[Any]:
    groups = distinct(counts, "groups")
    if not 2 <= len(groups) <= MOST_GROUPS:
        found = "one" if len(groups) == 1 else "more"
        raise InputError(f"groups must hold 2 to {MOST_GROUPS} values, not {found}")
    return groups
