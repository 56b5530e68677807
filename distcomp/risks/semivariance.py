"""`mean(l) + a mean(max(l - mean(l), 0)^2)`."""

import numpy as np

from distcomp.core.arrays import Array
from distcomp.risks.measure import RiskMeasure


class Semivariance(RiskMeasure):
    name = "semivariance"
    plotted_as = as_norm = "semideviation"

    @staticmethod
    def shape(excess: Array, aversion: float) -> tuple[Array, Array, Array]:
        above = np.maximum(excess, 0.0)
        # Where all losses are equal, as at a start of 0, half of them are about to lie above.
        return above * above, 2 * above, 1.0 + np.sign(excess)

    def is_convex(self, of_linear_losses: bool) -> bool:
        return of_linear_losses
