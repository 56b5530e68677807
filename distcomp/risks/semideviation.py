"""`mean(l) + a sqrt(mean(max(l - mean(l), 0)^2))`."""

from distcomp.risks.measure import RootOfSpread
from distcomp.risks.semivariance import Semivariance


class Semideviation(RootOfSpread, Semivariance):
    name = "semideviation"

    def is_convex(self, of_linear_losses: bool) -> bool:
        return of_linear_losses or self.aversion <= 1

    @property
    def mean_needed(self) -> float:
        return self.aversion
