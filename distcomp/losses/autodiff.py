"""A user's function that returns a loss for each row, differentiated by JAX or torch."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distcomp.core.arrays import Array, Matrix, Rows, Vector
from distcomp.core.batch import Batch
from distcomp.core.errors import OracleError
from distcomp.losses.rows import Pullback, RowLosses
from distcomp.runtime.autodiff.backend import Structure, backend_named
from distcomp.runtime.autodiff.first_order import WithDifferences
from distcomp.runtime.autodiff.function import Function, in_groups

# A row's loss may differ by this share of the largest between one batch and another.
ROUNDING, SINGLE_ROUNDING = 1e-9, 1e-4


@dataclass(frozen=True)
class Structured:
    """Calls `losses` with the parameters in the user's own form."""

    losses: Callable[..., Any]
    library: str
    structure: Structure

    def __call__(self, point: Any, rows: tuple[Any, ...]) -> Any:
        batch = rows if len(rows) > 1 else rows[0]
        return backend_named(self.library).call(self.losses, self.structure, point, batch)


class AutodiffLosses(RowLosses):
    runs_user_code = takes_device_rows = True
    # Between the losses and their gradients, a block of this size stays in the last cache.
    block_bytes = 8 << 20

    def __init__(self, losses: Callable[..., Any], library: str, structure: Structure) -> None:
        self._function = Function(
            library, Structured(losses, library, structure), "losses(x, batch)"
        )
        self.library, self.shapes = library, structure.shapes
        self._is_single = structure.is_single
        self._most_precise: np.dtype[Any] = np.dtype(np.float64)

    def traced(self, x: Any, rows: Rows) -> Any:
        return self._function.flat(x, rows)

    def values(self, batch: Batch, x: Vector) -> Array:
        first, found = self._function.full_piece(batch.arrays), []
        if left := batch.size % first if batch.size > first else 0:
            # A last piece that overlaps the one before costs less than compiling another size.
            found = [self.values(batch.part(batch.size - first, batch.size), x)[-left:]]
        with self._function.explaining():
            pieces = self._pieces(batch.part(0, batch.size - left), x)
            return np.concatenate([*(self._checked(*each) for each in pieces), *found])

    def refresh(self) -> None:
        self._function.refresh()

    def placed(self, batch: Batch) -> Batch:
        if batch.weights is batch.host_weights and isinstance(batch.shares, float | np.ndarray):
            return batch
        return Batch(batch.arrays, batch.with_arrays().on_host().weights, batch.places)

    def linearized(self, batch: Batch, x: Vector) -> tuple[Array, Pullback]:
        size = self._function.padded(batch.arrays)
        whole = batch if size == batch.size else batch.taken(np.arange(size) % batch.size)
        with self._function.explaining():
            pieces = list(self._pieces(whole, x))
            losses = np.concatenate([self._checked(*each) for each in pieces])[: batch.size]

        def pullback(multiples: Array) -> Array:
            several = np.atleast_2d(multiples * np.ones(batch.size))
            several = (
                np.pad(several, ((0, 0), (0, size - batch.size))) if whole is not batch else several
            )
            with self._function.explaining():
                total = sum(in_groups(bound.vjp, several[:, rows]) for rows, bound in pieces)
            return np.reshape(total, (*np.shape(multiples)[:-1], x.size))

        return losses, pullback

    def gradients(self, batch: Batch, x: Vector) -> Matrix:
        tangents = np.eye(x.size)
        with self._function.explaining():
            return np.vstack(
                [in_groups(each.jvp, tangents).T for _, each in self._pieces(batch, x)]
            )

    def hvp(self, batch: Batch, x: Vector, first: Array, second: Array, tangents: Matrix) -> Matrix:
        total, zeros = np.zeros(tangents.shape), np.zeros(batch.size)
        first, second = first + zeros, second + zeros
        with self._function.explaining():
            for rows, bound in self._pieces(batch, x):
                total += in_groups(partial(bound.hvp, first[rows], second[rows]), tangents)
        return total

    def choose_precision(self, batch: Batch, x: Vector) -> None:
        """A model in float32 takes its steps in float32, and its snapshots in float64. Constants
        inside its function can tie it to either.
        """
        working: list[Any] = []
        for kind in (np.float64, np.float32) if self._is_single else ():
            self._most_precise = np.dtype(kind)
            with suppress(OracleError):
                self.values(batch, x)
                working.append(kind)
        working = working or [np.float64]
        self._most_precise, self.step_type = np.dtype(working[0]), working[-1]

    def check_rows_are_apart(self, batch: Batch, x: Vector) -> None:
        """With a row put in another's place, the others' losses must stay as they are."""
        places = np.minimum(np.arange(batch.size), max(batch.size - 2, 0))[::-1]
        losses = self.linearized(batch, x)[0][places]
        others = self.linearized(Batch(tuple(each[places] for each in batch.arrays)), x)[0]
        rounding = ROUNDING if self._most_precise == np.float64 else SINGLE_ROUNDING
        if (np.abs(losses - others) > rounding * np.abs(losses).max()).any():
            raise OracleError(
                f"{self._function.name} gives a row another loss in another batch. Each loss must "
                "depend on its own row alone: use no statistics of the batch and no randomness, "
                "and put a module with dropout or batch normalisation in eval mode"
            )

    def _pieces(self, batch: Batch, x: Vector) -> Iterator[tuple[slice, WithDifferences]]:
        point = x if x.itemsize < 8 else x.astype(self._most_precise, copy=False)
        return self._function.pieces(point, batch.arrays)

    def _checked(self, rows: slice, bound: WithDifferences) -> Vector:
        value, size = self._function.value_of(bound), rows.stop - rows.start
        if value.shape not in ((size,), (size, 1)):
            raise OracleError(
                f"{self._function.name} has shape {value.shape} on {size} row(s), expected "
                f"({size},): one loss for each row, not their mean"
            )
        return value.ravel().astype(np.float64, copy=False)
