"""Name the rows on which a user's losses or their gradients are not finite."""

from dataclasses import dataclass

import numpy as np

from distcomp.core.arrays import Indices, Vector
from distcomp.core.batch import Batch
from distcomp.core.errors import OracleError
from distcomp.core.snapshot import Snapshot
from distcomp.core.tasks import Task
from distcomp.losses.rows import RowLosses
from distcomp.problems.risk.problem import RiskProblem
from distcomp.solver.run import Run

MOST_NAMED = 5


@dataclass(frozen=True)
class FindBadRows(Task[tuple[list[int], list[int]]]):
    """The first few whose loss is not finite, and the first few whose gradient alone is not."""

    losses: RowLosses
    x: Vector

    def compute(self, batch: Batch) -> tuple[list[int], list[int]]:
        places, batch = np.asarray(batch.places), Batch(batch.on_host().arrays)
        bad = np.flatnonzero(~np.isfinite(self.losses.values(batch, self.x)))
        others = [] if bad.size else self._bad_gradients(batch, np.arange(batch.size))
        return places[bad[:MOST_NAMED]].tolist(), places[others].tolist()

    def merge(
        self, earlier: tuple[list[int], list[int]], later: tuple[list[int], list[int]]
    ) -> tuple[list[int], list[int]]:
        return (earlier[0] + later[0])[:MOST_NAMED], (earlier[1] + later[1])[:MOST_NAMED]

    def _bad_gradients(self, batch: Batch, suspects: Indices) -> list[int]:
        """By bisection. The suspects are repeated, so that no new shape has to be compiled."""
        rows = batch.taken(np.resize(suspects, batch.size))
        if np.isfinite(self.losses.linearized(rows, self.x)[1](np.ones(batch.size))).all():
            return []
        if len(suspects) == 1:
            return [int(suspects[0])]
        first, second = np.array_split(suspects, 2)
        found = self._bad_gradients(batch, first)
        return found if len(found) >= MOST_NAMED else found + self._bad_gradients(batch, second)


def refuse_bad_rows(run: Run, at: Snapshot, among: Indices | None = None) -> None:
    """Raises an error if any of these rows, or of all, is at fault at this point."""
    problem = run.problem
    if not (isinstance(problem, RiskProblem) and problem.row_losses.runs_user_code):
        return
    losses, gradients = run.engine.reduce(
        problem.source, FindBadRows(problem.row_losses, at.x), among
    )
    if rows := losses or gradients:
        named = f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:MOST_NAMED]))}"
        what = "is not finite" if losses else "has a gradient that is not finite"
        raise OracleError(
            f"losses(x, batch) {what} on {named}{' and perhaps others' * (len(rows) >= MOST_NAMED)}"
            ", counting from 0. Drop those rows, or keep their logarithms, roots and divisors away "
            "from zero, or give another x0"
        )
