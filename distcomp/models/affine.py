"""Problems whose first level is affine in x, so that one pass serves every snapshot of a solve."""

from abc import abstractmethod
from copy import copy
from dataclasses import dataclass

import numpy as np

from distcomp.arrays import Matrix, Rows, Vector
from distcomp.levels import NO_INPUT, Level, Linear, Linearize
from distcomp.problem import Problem, Snapshot
from distcomp.tasks import MeanTask, Reader


class AffineLevel(Level):
    @abstractmethod
    def coefficients(self, rows: Rows) -> tuple[Vector, Matrix]:
        """The mean value at zero and the mean Jacobian, on the host, of rows on any device."""

    def jacobian(self, x: Vector, u: Vector, rows: Rows) -> Matrix:
        return self.coefficients(rows)[1]


@dataclass(frozen=True)
class Coefficients(MeanTask):
    level: AffineLevel

    def means(self, rows: Rows) -> tuple[Vector, Matrix]:
        return self.level.coefficients(rows)


class AffineProblem(Problem):
    """An `AffineLevel`, then a level with no rows."""

    # Known once a solve has prepared the problem.
    coefficients: tuple[Vector, Matrix] | None = None

    def prepare(self, reader: Reader) -> "AffineProblem":
        prepared = copy(self)
        prepared.coefficients = self._coefficients(reader)
        return prepared

    def evaluate(self, reader: Reader, x: Vector, near: Snapshot | None) -> Snapshot:
        offset, matrix = self.coefficients or self._coefficients(reader)
        u = offset + matrix @ x
        last = Linear(x, u, *Linearize(self.levels[1], x, u).means(()))
        return self.snapshot(x, [Linear(x, NO_INPUT, u, matrix), last])

    def _coefficients(self, reader: Reader) -> tuple[Vector, Matrix]:
        level = self.levels[0]
        assert isinstance(level, AffineLevel)
        assert level.source is not None
        offset, matrix = reader.reduce(level.source, Coefficients(level)).arrays
        return np.asarray(offset), np.asarray(matrix)
