"""Find the first NaN or infinity in a source, and say where it is."""

from dataclasses import dataclass

import numpy as np

from distcomp.core.arrays import entries, is_sparse, namespace, to_host
from distcomp.core.batch import Batch
from distcomp.core.errors import InputError
from distcomp.core.source import Source
from distcomp.core.tasks import Task


@dataclass(frozen=True)
class BadEntry:
    row: int
    array: int
    column: int
    value: float


class FindNonFinite(Task[tuple[int, BadEntry | None]]):
    """The number of rows seen, and the first NaN or infinity among those that count."""

    sees_zero_weights = True

    def compute(self, batch: Batch) -> tuple[int, BadEntry | None]:
        found = []
        for position, array in enumerate(batch.arrays):
            if array.dtype.kind != "f" or namespace(array).isfinite(entries(array)).all():
                continue
            array = to_host(array)
            values = entries(array).ravel()
            places = np.flatnonzero(~np.isfinite(values))
            if is_sparse(array):
                rows = np.searchsorted(array.indptr, places, side="right") - 1
                columns = array.indices[places]
            else:
                rows, columns = np.divmod(places, values.size // array.shape[0])
            weights = np.ones(1) if batch.weights is None else to_host(batch.weights)[rows]
            for k in np.flatnonzero(weights)[:1]:
                value = float(values[places[k]])
                found.append(BadEntry(int(rows[k]), position, int(columns[k]), value))
        return batch.size, min(found, key=lambda entry: entry.row, default=None)

    def merge(
        self, earlier: tuple[int, BadEntry | None], later: tuple[int, BadEntry | None]
    ) -> tuple[int, BadEntry | None]:
        (offset, entry), (count, other) = earlier, later
        if entry is None and other is not None:
            entry = BadEntry(other.row + offset, other.array, other.column, other.value)
        return offset + count, entry


def non_finite_error(entry: BadEntry, source: Source, array_name: str) -> InputError:
    place = f"row {entry.row}"
    if source.shapes[entry.array]:
        place += f", column {entry.column}"
        if entry.array == 0 and source.columns is not None:
            place += f" ({source.columns[entry.column]!r})"
    value = "NaN" if np.isnan(entry.value) else "infinity"
    return InputError(f"{array_name} has {value} at {place}, counting from 0; drop or fill it")
