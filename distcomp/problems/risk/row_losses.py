"""Any `RowLosses` (see losses/rows.py) under each kind of risk.

`RiskOfLosses` takes its curvature as any chain of levels does, and `NarrowRisk` from one sample.
`EnvelopeOfLosses` is solved by the band method, which needs `gradients` and `hessian`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distcomp.core.arrays import Vector, namespace
from distcomp.core.batch import Batch
from distcomp.core.snapshot import Hessian, HessianRequest, Snapshot
from distcomp.core.tasks import MeanTask, Reader
from distcomp.losses.rows import RowLosses
from distcomp.problems.risk.envelope import EnvelopeOfLosses
from distcomp.problems.risk.risk import RiskOfLosses, moments_of, shape_terms
from distcomp.risks.measure import RiskMeasure

__all__ = ["EnvelopeOfLosses", "NarrowRisk", "RiskOfLosses", "RowLosses"]


@dataclass(frozen=True)
class RiskHessian(MeanTask):
    """It finds what a `RiskGram` does."""

    row_losses: RowLosses
    risk: RiskMeasure
    x: Vector
    centre: float
    mean_slope: float
    outer_slope: float

    block_bytes = 8 << 20

    def means(self, batch: Batch) -> tuple[Any, ...]:
        batch = self.row_losses.placed(batch)
        (losses, pullback), shares = self.row_losses.linearized(batch, self.x), batch.shares
        duals, terms = shape_terms(
            self.risk, losses - self.centre, self.mean_slope, self.outer_slope
        )
        matrix = self.row_losses.hessian(batch, self.x, duals * shares, terms[2] * shares)
        multiples = namespace(losses).stack([0.0 * losses + 1.0, terms[2], terms[1]]) * shares
        numbers = np.array(list(map(batch.mean, terms)))
        return matrix, np.abs(matrix.diagonal()), pullback(multiples), numbers


class NarrowRisk(RiskOfLosses):
    """For so few variables that a whole Hessian is cheap."""

    def hessian(self, reader: Reader, at: Snapshot, request: HessianRequest) -> Hessian:
        exact, slope = moments_of(at), self.outer_slope(at, request)
        task = RiskHessian(self.row_losses, self.risk, at.x, exact.centre, exact.slope, slope)
        sums = reader.reduce(self.source, task, request.sample).arrays
        found = self.hessian_from(at, request._replace(full=True), sums)
        return found if request.full else Hessian(np.abs(found.matrix.diagonal()), found.diagonal)
