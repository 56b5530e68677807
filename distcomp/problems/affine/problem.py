"""Problems whose first level is affine in x, so that one pass serves every snapshot of a solve."""

from abc import abstractmethod
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from distcomp.core.arrays import Array, Matrix, Rows, Vector
from distcomp.core.batch import NO_ROWS, Batch
from distcomp.core.snapshot import NO_INPUT, Linearization, Snapshot
from distcomp.core.tasks import MeanTask, Reader
from distcomp.problems.levels.level import Level
from distcomp.problems.problem import Problem


class AffineLevel(Level):
    @abstractmethod
    def coefficients(self, batch: Batch) -> tuple[Vector, Matrix]:
        """The mean value at zero and the mean Jacobian, on the host, of rows on any device."""

    @abstractmethod
    def rank_one_terms(self, rows: Rows) -> tuple[Array, Array]:
        """Two matrices: a row's Jacobian is the sum of the outer products of its rows in them."""

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Matrix:
        return self.coefficients(batch)[1]


@dataclass(frozen=True)
class Coefficients(MeanTask):
    level: AffineLevel

    def means(self, batch: Batch) -> tuple[Vector, Matrix]:
        return self.level.coefficients(batch)


class AffineProblem(Problem):
    """An `AffineLevel`, then a level with no rows."""

    # Known once a solve has prepared the problem.
    coefficients: tuple[Vector, Matrix] | None = None

    def __init__(self, first: AffineLevel, last: Level, *arguments: Any, **options: Any) -> None:
        self.first = first
        super().__init__([first, last], *arguments, **options)

    def prepare(self, reader: Reader, presolve: bool) -> "AffineProblem":
        prepared = copy(self)
        prepared.coefficients = self._coefficients(reader)
        return prepared

    def evaluate(self, reader: Reader, x: Vector, near: Snapshot | None) -> Snapshot:
        offset, matrix = self.coefficients or self._coefficients(reader)
        u = offset + matrix @ x
        last = self.levels[1].linearize(x, u, NO_ROWS)
        return self.snapshot(x, [Linearization(x, NO_INPUT, u, matrix), last])

    def _coefficients(self, reader: Reader) -> tuple[Vector, Matrix]:
        offset, matrix = reader.reduce(self.sources[0], Coefficients(self.first)).arrays
        return np.asarray(offset), np.asarray(matrix)
