"""`mean(l) + a sqrt(mean((l - mean(l))^2))`."""

from distcomp.risks.measure import RootOfSpread
from distcomp.risks.variance import Variance


class Deviation(RootOfSpread, Variance):
    name = "deviation"
    is_quadratic = False
