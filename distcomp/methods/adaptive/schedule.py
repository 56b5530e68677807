"""How a budget of passes is spent: cycles in which the rate falls to zero, cut into epochs.

The straight fall is that of Defazio and others' "Optimal Linear Decay Learning Rate Schedules and
Further Refinements".
"""

import math
from dataclasses import dataclass

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.solver.run import Run

# Without a given budget, the first cycle has so many passes, and each later one twice as many.
FIRST_CYCLE = 12.0
# An epoch's steps read about this many times as many rows as its snapshot.
STEPS_PER_SNAPSHOT = 3
# The rate rises over this share of a cycle, while the metric is learnt.
WARM_UP = 0.02
# The batch over the root of the rows that the first cycle reads. Smaller batches gain a little
# more in a pass, and take far longer.
BATCH_SHARE, LEAST_BATCH, MOST_BATCH = 0.4, 16, 4096
# A batch grows to the longest side of a matrix, which the metric can then turn, if that leaves so
# many steps.
LEAST_STEPS = 500


@dataclass(frozen=True)
class Cycle:
    steps: int
    epochs: int
    # The steps and the epochs that are done, and the least objective before it began.
    taken: int
    ended: int
    before: float

    @property
    def is_over(self) -> bool:
        return self.taken >= self.steps

    @property
    def next_stop(self) -> int:
        return self.steps * (self.ended + 1) // self.epochs

    def shares(self, first: int, count: int, since_start: int) -> Vector:
        """Of the rate, for these steps. The metric has had `since_start` steps before them."""
        ahead = np.arange(count)
        warmth = np.minimum((since_start + ahead + 1) / (WARM_UP * self.steps + 1), 1.0)
        return np.asarray(warmth * (1 - (first + ahead) / self.steps))


def rows_of_cycle(run: Run, number: int) -> int:
    """With its snapshots. A default cycle takes all that is left if the next one would not fit."""
    left, usual = run.rows_left + run.snapshot_rows, FIRST_CYCLE * 2**number * run.rows_per_pass
    return left if run.has_given_budget or left < 3 * usual else int(usual)


def planned(run: Run, rows: int, rows_per_step: int, before: float) -> Cycle:
    snapshot = max(run.snapshot_rows, 1)
    # A last point that breaks a cap is moved back, which takes one more.
    rows -= snapshot * (run.problem.constrained and rows > 3 * snapshot)
    epochs = max(1, round(rows / ((1 + STEPS_PER_SNAPSHOT) * snapshot)))
    return Cycle(max(0, (rows - epochs * snapshot) // rows_per_step), epochs, 0, 0, before)


def batch_size(run: Run, least: int, longest_side: int) -> int:
    rows = rows_of_cycle(run, 0) / len(run.problem.sources)
    rows = min(rows, FIRST_CYCLE * run.rows_per_pass)
    wanted = max(BATCH_SHARE * math.sqrt(rows), least, min(longest_side, rows / LEAST_STEPS))
    return min(LEAST_BATCH * math.ceil(wanted / LEAST_BATCH), MOST_BATCH)
