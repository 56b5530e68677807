"""A level whose oracles read all of its rows, wherever they live."""

from distcomp.core.arrays import Vector
from distcomp.core.batch import Batch
from distcomp.core.jacobians import Jacobian
from distcomp.core.snapshot import Linearization
from distcomp.problems.levels.level import Level
from distcomp.problems.levels.products import linearized
from distcomp.solver.run import Run


class WholeLevel(Level):
    """Stands in for one of a run's levels as a level without rows.

    A large Jacobian is an operator, through which its products reach the level's own.
    """

    def __init__(self, run: Run, position: int) -> None:
        self._run, self._position = run, position
        self.name = run.levels[position].name

    def value(self, x: Vector, u: Vector, rows: Batch) -> Vector:
        return self._linearized(x, u, self._run.tally.values).value

    def jacobian(self, x: Vector, u: Vector, rows: Batch) -> Jacobian:
        return self._linearized(x, u, self._run.tally.jacobians).jacobian

    def _linearized(self, x: Vector, u: Vector, calls: list[int]) -> Linearization:
        level = self._run.problem.levels[self._position]
        calls[self._position] += self._run.size(level.source)
        return linearized(self._run, level, x, u)
