"""C-SAGA and its generalised form: Zhang and Xiao, "A Composite Randomized Incremental Gradient
Method"."""

import math
from dataclasses import dataclass
from typing import ClassVar

from distcomp.core import checks
from distcomp.core.batch import NO_ROWS
from distcomp.core.jacobians import chain_gradient, dense
from distcomp.core.snapshot import NO_INPUT, Snapshot
from distcomp.methods.batched import affordable, check_given
from distcomp.methods.method import State
from distcomp.methods.safeguarded import Safeguarded
from distcomp.solver.estimators.constants import Constants
from distcomp.solver.estimators.tables import Table, entry, filled_table, read_blocks
from distcomp.solver.run import Run

TABLE_BYTES = 64 << 20


@dataclass
class CSAGAState(State):
    # None for a level without rows. The list is empty until the first epoch fills it.
    tables: list[Table | None]


@dataclass(frozen=True, kw_only=True)
class CSAGA(Safeguarded[CSAGAState]):
    """Proximal steps on SAGA estimates. Where the last level has rows, this is GC-SAGA.

    The components are fixed blocks of at most `block` rows, and a step draws `batch` of them from
    each level. The iterate is checked every `epoch_length` steps, by default every four passes.
    """

    name: ClassVar[str] = "c-saga"
    uses_snapshots: ClassVar[bool] = False
    estimated: ClassVar[tuple[str, ...]] = ("step", "block")
    memory: ClassVar[int] = 3

    step: float | None = None
    block: int | None = None
    batch: int = 1
    epoch_length: int | None = None

    def __post_init__(self) -> None:
        check_given(self, checks.positive, "step")
        check_given(self, checks.whole, "block", "epoch_length")
        checks.whole("batch", self.batch)

    def begin(self, run: Run, at: Snapshot, constants: Constants) -> CSAGAState:
        return CSAGAState(at.x, [])

    def advance(
        self, run: Run, state: CSAGAState, at: Snapshot, constants: Constants
    ) -> CSAGAState:
        tables = [table and table.copy() for table in state.tables]
        tables = tables or self._filled(run, at, constants)
        if not tables:
            return state
        sampled = {
            k: (level.source, len(table.entries))
            for k, (level, table) in enumerate(zip(run.levels, tables, strict=True))
            if level.source and table
        }
        sizes = [self.batch * math.ceil(run.size(source) / n) for source, n in sampled.values()]
        step = self.step or constants.step(min(sizes, default=1)) / 2
        length = self.epoch_length or math.ceil(4 * run.rows_per_pass / max(1, sum(sizes)))
        length = affordable(run, length, sum(sizes))
        drawn = {
            k: each.draw(run.rng, (length, self.batch)) for k, each in enumerate(tables) if each
        }
        readers = {k: read_blocks(run, *sampled[k], drawn[k].ravel()) for k in sampled}

        x = state.x
        for t in range(length):
            u, jacobians = NO_INPUT, []
            for k, (level, table) in enumerate(zip(run.levels, tables, strict=True)):
                last = k == len(tables) - 1
                if table is None:
                    value = NO_INPUT if last else level.value(x, u, NO_ROWS)
                    jacobians.append(level.jacobian(x, u, NO_ROWS))
                    u = value
                    continue
                fresh = [entry(level, x, u, next(readers[k]), last) for _ in drawn[k][t]]
                estimate = table.estimate(drawn[k][t], fresh)
                u = estimate[:, -1]
                jacobians.append(estimate[:, :-1])
            x = run.problem.regularizer.prox(x - step * chain_gradient(jacobians), step)
        return CSAGAState(x, tables)

    def _filled(self, run: Run, at: Snapshot, constants: Constants) -> list[Table | None]:
        """A table for each level at the snapshot, or none at all if the budget is short."""
        if run.rows_left < sum(run.size(level.source) for level in run.levels if level.source):
            return []
        tables: list[Table | None] = []
        for level, exact in zip(run.levels, at.levels, strict=True):
            rows = run.size(level.source)
            # A table's entries are dense.
            size = dense(exact.jacobian).nbytes if level.source else 0
            block = self.block or max(2 * constants.batch(rows), rows * size // TABLE_BYTES)
            count, last = math.ceil(rows / block), level is run.levels[-1]
            tables.append(filled_table(run, level, exact, count, last) if level.source else None)
        return tables
