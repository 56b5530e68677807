"""What passes and metrics cost, and which metric is the best buy.

Costs are seconds on a nominal two-core machine. They are never measured, so that a solve takes the
same steps wherever it runs.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distcomp.core.snapshot import Snapshot
from distcomp.solver.run import Run

# Bytes a second through a pass; a sparse one is slower for its scattered sums.
DENSE_RATE, SPARSE_RATE = 7e9, 2e9
# What each score of a row after its first adds to a pass.
FURTHER_SCORE = 0.25
# The driver's own work in each step.
STEP_SECONDS = 1e-3
# Floating-point operations a second, in large float64 products. float32 doubles it.
FLOP_RATE = 5e10
# A multiplication with a scattered result, and one in a sparse product with a few dense columns.
SCATTERED_SECONDS, SPARSE_PRODUCT_SECONDS = 4e-9, 6e-10
# A step reads its preconditioner about this many times.
FACTOR_READS = 3
# Gathering and scaling a row takes as long as this many passes over it.
GATHER_PASSES = 5.0
# The largest factor that is kept. Two exist while one replaces the other.
FACTOR_BYTES = 410e6
# The samples tried for a full factor, in rows for each column. Fewer leave it nearly singular.
FULL_SAMPLES = (2.5, 4, 6, 10, 16, 25, 50, 100)
# A sketch has this many rows for each unit of rank, and a lower rank gains nothing over L-BFGS.
SKETCH_ROWS, LEAST_RANK = 15, 32
# The products with the Hessian in a sketch: one subspace iteration, then Nystrom's formula.
SKETCH_ROUNDS = 2


# Matrices of the sketch's size that are alive at once, and multiplied together in a round.
SKETCH_COPIES = 4
# The share of the gap that a step leaves even with all rows, as the Hessian changes on the way.
DRIFT = 0.01
# Where a complete factor can be had, a sketch is only a stopgap, worth this share of its cost.
STOPGAP = 1 / 8


class Choice(NamedTuple):
    """A preconditioner to build: "diagonal", "sketch", "rows" (of the Hessian's root) or "full"."""

    kind: str
    rank: int
    rows: int
    seconds: float

    @property
    def is_complete(self) -> bool:
        return self.kind in ("rows", "full")


@dataclass(frozen=True)
class Costs:
    rows: int
    columns: int
    # The columns that are not empty.
    occupied: int
    row_bytes: float
    nonzeros: float | None
    # Of each row. `columns` counts the variables of them all.
    scores: int = 1

    @classmethod
    def of(cls, run: Run, at: Snapshot) -> "Costs":
        source = max(run.problem.sources, key=run.size)
        occupied = int(np.count_nonzero(at.gradient)) if source.nonzeros else at.x.size
        sizes = run.size(source), at.x.size, occupied
        return cls(*sizes, source.row_bytes, source.nonzeros, run.problem.scores_per_row)

    @property
    def pass_seconds(self) -> float:
        return STEP_SECONDS + self._reading(self.rows) * (1 + FURTHER_SCORE * (self.scores - 1))

    def step_seconds(self, rank: int) -> float:
        """A pass, and the products with a preconditioner of this rank."""
        return self.pass_seconds + FACTOR_READS * rank * self.occupied * 8 / DENSE_RATE

    def dense_seconds(self, sample: int) -> float:
        """A float64 Hessian on `sample` rows, and its factor."""
        return self._gram(min(sample, self.rows), 1) + float(self.columns**3) / FLOP_RATE

    def best_buy(
        self, budget: float, digits: float, single: bool, full_rank: bool, least_rows: int = 0
    ) -> Choice:
        """The preconditioner within `budget` seconds that should soonest gain so many digits."""
        complete = [*self._own_rows(), *(self._full(1 + single, least_rows) if full_rank else ())]
        if affordable := [each for each in complete if each.seconds <= budget]:
            return min(
                affordable, key=lambda each: each.seconds + digits * self._digit_seconds(each)
            )
        budget = min([budget, *(STOPGAP * each.seconds for each in complete)])
        best, rank = Choice("diagonal", 0, self.rows, self.pass_seconds), LEAST_RANK
        most = min(
            self.rows / 2, self.occupied / 2, FACTOR_BYTES / (SKETCH_COPIES * 8 * self.columns)
        )
        while rank <= most and (sketch := self._sketch(rank)).seconds <= budget:
            best, rank = sketch, 2 * rank
        return best

    def _own_rows(self) -> Iterator[Choice]:
        rows, columns = self.rows * self.scores, self.columns
        if rows < columns and rows * columns * 8 <= FACTOR_BYTES / 2:
            seconds = rows**2 * (columns + rows / 3) / FLOP_RATE
            yield Choice("rows", rows, self.rows, seconds + GATHER_PASSES * self._reading(rows))

    def _full(self, speed: int, least_rows: int) -> Iterator[Choice]:
        if self.occupied**2 * 8 / speed > FACTOR_BYTES:
            return
        factoring = self.occupied**3 / (2 * FLOP_RATE * speed)
        # A sample misses the rare columns of sparse data.
        shares = [math.inf] if self.nonzeros else FULL_SAMPLES
        for rows in sorted(
            {int(min(self.rows, max(least_rows, each * self.columns))) for each in shares}
        ):
            yield Choice("full", self.occupied, rows, self._gram(rows, speed) + factoring)

    def _digit_seconds(self, full: Choice) -> float:
        """A step with a Hessian from n rows leaves `columns (1 / n - 1 / rows)` of the gap."""
        left = self.columns * (1 / full.rows - 1 / self.rows) + DRIFT
        return self.step_seconds(full.rank) / -math.log10(left)

    def _reading(self, rows: int) -> float:
        return rows * self.row_bytes / (SPARSE_RATE if self.nonzeros else DENSE_RATE)

    def _gram(self, rows: int, speed: int) -> float:
        if self.nonzeros:
            products = (
                rows * (self.scores * self.nonzeros) ** 2 + self.occupied**2
            ) * SCATTERED_SECONDS
        else:
            products = rows * self.columns**2 / (FLOP_RATE * speed)
        return products + GATHER_PASSES * self._reading(rows)

    def _sketch(self, rank: int) -> Choice:
        rows = self.rows if self.nonzeros else min(self.rows, SKETCH_ROWS * rank)
        each = (
            self.scores * self.nonzeros * SPARSE_PRODUCT_SECONDS
            if self.nonzeros
            else 2 * self.columns / FLOP_RATE
        )
        one_round = 2 * rows * rank * each + GATHER_PASSES * self._reading(rows)
        algebra = SKETCH_COPIES * 2 * self.columns * rank**2 / FLOP_RATE
        return Choice("sketch", rank, rows, SKETCH_ROUNDS * (one_round + algebra))
