"""Notice a worker whose copy of the user's module differs from the driver's."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from distcomp.core.arrays import Rows, entries
from distcomp.core.batch import Batch
from distcomp.core.errors import InputError
from distcomp.core.snapshot import Snapshot
from distcomp.core.source import Source
from distcomp.core.tasks import Task
from distcomp.data.generated import GeneratedSource
from distcomp.problems.levels.products import Linearize
from distcomp.runtime.engines.local import LocalEngine
from distcomp.solver.run import Run

Question = Callable[[Batch], Rows]
ROWS_ASKED = 8
# Far above what another processor's rounding does, in float32 too.
TOLERANCE = 1e-3


@dataclass(frozen=True)
class Ask(Task[tuple[Batch, Rows]]):
    """The first block's rows, and the answer that their worker gives on them."""

    question: Question

    def compute(self, batch: Batch) -> tuple[Batch, Rows]:
        rows = batch.on_host()
        return rows, self.question(rows)

    def merge(self, earlier: tuple[Batch, Rows], later: tuple[Batch, Rows]) -> tuple[Batch, Rows]:
        return earlier


def check_workers_code(run: Run, at: Snapshot) -> None:
    """The run's budget and generator are not touched."""
    if isinstance(run.engine, LocalEngine):
        return
    for what, source, question in _questions(run, at):
        first_rows = np.arange(min(ROWS_ASKED, source.n_rows))
        rows, theirs = run.engine.reduce(source, Ask(question), first_rows)
        ours = question(rows)
        # Code with randomness of its own differs even from itself.
        if _differ(ours, theirs) and not _differ(ours, question(rows), tolerance=0.0):
            raise InputError(
                f"{what} gives other numbers on a worker than here. Workers import a module once, "
                "from its file: after editing it start new workers, and pass values as arguments "
                "rather than setting them in the module"
            )


def _questions(run: Run, at: Snapshot) -> Iterator[tuple[str, Source, Question]]:
    for source in run.problem.sources:
        if isinstance(source, GeneratedSource):
            yield "the row generator", source, partial(_example, source)
    for level, linear in zip(run.problem.levels, at.levels, strict=True):
        if level.source is not None and (level.as_constraint() or level).runs_user_code:
            yield f"level {level.name!r}", level.source, Linearize(level, at.x, linear.u).means


def _example(source: GeneratedSource, batch: Batch) -> Rows:
    return tuple(entries(each) for each in source.example() if each.dtype.kind in "fiub")


def _differ(ours: Rows, theirs: Rows, tolerance: float = TOLERANCE) -> bool:
    return any(
        one.shape != other.shape
        or np.linalg.norm(entries(1.0 * one - other))
        > tolerance * (np.linalg.norm(entries(one)) + 1e-6)
        for one, other in zip(ours, theirs, strict=False)
    )
