"""The risk measures, one a file. Nothing outside this folder knows them apart."""

from distcomp.core import checks
from distcomp.core.errors import InputError, unknown_name
from distcomp.core.registry import Registry
from distcomp.risks.cvar import CVaR
from distcomp.risks.deviation import Deviation
from distcomp.risks.entropic import Entropic
from distcomp.risks.envelope import DEFAULT_CONFIDENCE, EnvelopeRisk
from distcomp.risks.evar import EVaR
from distcomp.risks.mad import MAD
from distcomp.risks.measure import RiskMeasure, check_measure
from distcomp.risks.semideviation import Semideviation
from distcomp.risks.semivariance import Semivariance
from distcomp.risks.variance import Variance
from distcomp.risks.worst import Worst

RISKS: Registry[RiskMeasure] = Registry(
    "risk", check_measure, Variance, Deviation, Semideviation, Entropic, Semivariance
)
ENVELOPE_RISKS: Registry[EnvelopeRisk] = Registry("risk", None, CVaR, EVaR, MAD, Worst)
# With no aversion, every measure is the mean.
MEAN = Variance(0.0)
OBJECTIVES = ("utility", "min-risk")


def risk_names() -> tuple[str, ...]:
    return *RISKS, *ENVELOPE_RISKS


def risk_named(
    name: object,
    risk_aversion: float,
    confidence: float = DEFAULT_CONFIDENCE,
    objective: object = "utility",
) -> RiskMeasure | EnvelopeRisk:
    if not isinstance(name, str) or name not in risk_names():
        raise unknown_name("risk", name, risk_names())
    if not isinstance(objective, str) or objective not in OBJECTIVES:
        raise unknown_name("objective", objective, OBJECTIVES)
    aversion = checks.non_negative("risk_aversion", risk_aversion)
    confidence, mean_weight = checked_confidence(confidence), float(objective == "utility")
    if not mean_weight and name in RISKS and not RISKS[name].has_term:
        raise InputError(
            f'objective "min-risk" does not apply to {name} risk, which has no risk term apart '
            'from the mean. Use "utility", or the risk "evar"'
        )
    if not mean_weight and aversion != 1:
        raise InputError(
            f'objective "min-risk" would ignore risk_aversion={aversion:g}; leave one of them out'
        )
    if not aversion:
        return MEAN
    if name in RISKS:
        return RISKS[name](aversion, mean_weight=mean_weight)
    return ENVELOPE_RISKS[name](aversion, confidence, mean_weight)


def checked_confidence(confidence: object) -> float:
    number = checks.finite("confidence", confidence)
    if not 0 < number < 1:
        hint = f"; for {number:g}% write {number / 100:.12g}" if 1 < number < 100 else ""
        hint = '; the largest loss is the risk "worst"' if number in (1, 100) else hint
        raise InputError(f"confidence must lie strictly between 0 and 1, not {number:g}{hint}")
    return number
