"""The risk measures, one a file. Nothing outside this folder knows them apart."""

from distcomp.core import checks
from distcomp.core.aliases import matched
from distcomp.core.errors import InputError, warn_of_data
from distcomp.core.registry import Registry
from distcomp.risks.cvar import CVaR
from distcomp.risks.deviation import Deviation
from distcomp.risks.entropic import Entropic
from distcomp.risks.envelope import EnvelopeRisk, check_envelope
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
ENVELOPE_RISKS: Registry[EnvelopeRisk] = Registry("risk", check_envelope)
# The tests check these, which spares each import a part of SciPy.
ENVELOPE_RISKS.update({each.name: each for each in (CVaR, EVaR, MAD, Worst)})
# With no aversion, every measure is the mean.
MEAN = Variance(0.0)
# Below this the tail is most of the rows, so the number is probably the tail's own share.
LEAST_USUAL_CONFIDENCE = 0.5


def risk_names() -> tuple[str, ...]:
    return *RISKS, *ENVELOPE_RISKS


def risk_named(name: object) -> type[RiskMeasure] | type[EnvelopeRisk]:
    name = matched("risk", name, risk_names())
    return RISKS.get(name) or ENVELOPE_RISKS[name]


def checked_confidence(confidence: object) -> float:
    number = checks.finite("confidence", confidence)
    if not 0 < number < 1:
        hint = f"; for {number:g}% write {number / 100:.12g}" if 1 < number < 100 else ""
        hint = '; the largest loss is the risk "worst"' if number in (1, 100) else hint
        raise InputError(f"confidence must lie strictly between 0 and 1, not {number:g}{hint}")
    if number < LEAST_USUAL_CONFIDENCE:
        warn_of_data(
            f"a confidence of {number:g} takes the worst {100 * (1 - number):.12g}% of the losses; "
            f"for the worst {100 * number:.12g}%, write {1 - number:.12g}"
        )
    return number
