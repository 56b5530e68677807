"""The risk measures, one a file. Nothing outside this folder knows them apart."""

from distcomp.core import checks
from distcomp.core.registry import Registry
from distcomp.risks.deviation import Deviation
from distcomp.risks.entropic import Entropic
from distcomp.risks.measure import RiskMeasure, check_measure
from distcomp.risks.semideviation import Semideviation
from distcomp.risks.semivariance import Semivariance
from distcomp.risks.variance import Variance

RISKS: Registry[RiskMeasure] = Registry(
    "risk", check_measure, Variance, Deviation, Semideviation, Entropic, Semivariance
)
# With no aversion, every measure is the mean.
MEAN = Variance(0.0)


def risk_named(name: object, risk_aversion: float) -> RiskMeasure:
    kind, aversion = RISKS.named(name), checks.non_negative("risk_aversion", risk_aversion)
    return kind(aversion) if aversion else MEAN
