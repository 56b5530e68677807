"""A level whose oracles read all of its rows, wherever they live."""

from distcomp.arrays import Matrix, Rows, Vector
from distcomp.levels import Level, Linearize
from distcomp.run import Run


class WholeLevel(Level):
    """Stands in for one of a run's levels as a level without rows."""

    def __init__(self, run: Run, position: int) -> None:
        self._run, self._position = run, position
        self.name = run.levels[position].name

    def value(self, x: Vector, u: Vector, rows: Rows) -> Vector:
        return self._means(x, u, self._run.tally.values)[0]

    def jacobian(self, x: Vector, u: Vector, rows: Rows) -> Matrix:
        return self._means(x, u, self._run.tally.jacobians)[1]

    def _means(self, x: Vector, u: Vector, calls: list[int]) -> tuple[Vector, ...]:
        level = self._run.problem.levels[self._position]
        calls[self._position] += self._run.size(level.source)
        task = Linearize(level, x, u)
        if level.source is None:
            return task.means(())
        return self._run.reduce(level.source, task).arrays
