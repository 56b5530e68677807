"""A level whose oracles read all of its rows, wherever they live."""

from distcomp.core.arrays import Matrix, Vector
from distcomp.core.batch import NO_ROWS, Batch
from distcomp.levels.level import Level, Linearize
from distcomp.sampling.run import Run


class WholeLevel(Level):
    """Stands in for one of a run's levels as a level without rows."""

    def __init__(self, run: Run, position: int) -> None:
        self._run, self._position = run, position
        self.name = run.levels[position].name

    def value(self, x: Vector, u: Vector, rows: Batch) -> Vector:
        return self._means(x, u, self._run.tally.values)[0]

    def jacobian(self, x: Vector, u: Vector, rows: Batch) -> Matrix:
        return self._means(x, u, self._run.tally.jacobians)[1]

    def _means(self, x: Vector, u: Vector, calls: list[int]) -> tuple[Vector, ...]:
        level = self._run.problem.levels[self._position]
        calls[self._position] += self._run.size(level.source)
        task = Linearize(level, x, u)
        if level.source is None:
            return task.means(NO_ROWS)
        return self._run.reduce(level.source, task).arrays
