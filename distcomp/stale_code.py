"""Notice a worker whose copy of the user's module differs from the driver's."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from distcomp.arrays import Rows, entries, to_host
from distcomp.custom import CustomLevel
from distcomp.data.generated import GeneratedSource
from distcomp.data.source import Source
from distcomp.engines.local import LocalEngine
from distcomp.errors import InputError
from distcomp.levels import Linearize
from distcomp.problem import Snapshot
from distcomp.run import Run
from distcomp.tasks import Task

Question = Callable[[Rows], Rows]
ROWS_ASKED = 8
# Far above what another processor's rounding does, in float32 too.
TOLERANCE = 1e-3


@dataclass(frozen=True)
class Ask(Task[tuple[Rows, Rows]]):
    """The first block's rows, and the answer that their worker gives on them."""

    question: Question

    def compute(self, rows: Rows) -> tuple[Rows, Rows]:
        rows = tuple(map(to_host, rows))
        return rows, self.question(rows)

    def merge(self, earlier: tuple[Rows, Rows], later: tuple[Rows, Rows]) -> tuple[Rows, Rows]:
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
        if level.source is not None and isinstance(getattr(level, "level", level), CustomLevel):
            yield f"level {level.name!r}", level.source, Linearize(level, at.x, linear.u).means


def _example(source: GeneratedSource, rows: Rows) -> Rows:
    return tuple(entries(each) for each in source.example() if each.dtype.kind in "fiub")


def _differ(ours: Rows, theirs: Rows, tolerance: float = TOLERANCE) -> bool:
    return any(
        one.shape != other.shape
        or np.linalg.norm(1.0 * one - other) > tolerance * (np.linalg.norm(one) + 1e-6)
        for one, other in zip(ours, theirs, strict=False)
    )
