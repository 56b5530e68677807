"""Check a model's `risk`, `risk_aversion`, `confidence` and `objective` against each other."""

from collections.abc import Sequence

from distcomp.core import checks
from distcomp.core.aliases import matched
from distcomp.core.errors import InputError
from distcomp.problems.risk.goal import Aim
from distcomp.risks import RISKS, checked_confidence
from distcomp.risks.terms import Risk
from distcomp.risks.text import as_risk

# Every model of losses takes the first two.
PLAIN_OBJECTIVES = ("utility", "min-risk")
OBJECTIVES = (*PLAIN_OBJECTIVES, "max-return", "max-ratio")


def checked_aim(
    risk: object,
    risk_aversion: float,
    confidence: float,
    objective: object,
    objectives: Sequence[str] = PLAIN_OBJECTIVES,
) -> Aim:
    stated = as_risk(risk).at(checked_confidence(confidence))
    objective = matched("objective", objective, objectives)
    aversion = checks.non_negative("risk_aversion", risk_aversion)
    if objective in ("min-risk", "max-ratio"):
        check_has_term(stated, f'objective "{objective}"')
    if objective != "utility" and aversion != 1:
        raise InputError(
            f'objective "{objective}" would ignore risk_aversion={aversion:g}; '
            "leave one of them out"
        )
    for name in (each.name for each in stated.terms if objective == "max-ratio"):
        if name in RISKS and (norm := RISKS[name].as_norm) is None:
            raise InputError(f'"max-ratio" is not known to be convex with {name} risk')
        if name in RISKS and norm != name and len(stated.terms) > 1:
            raise InputError(f'"max-ratio" takes no {name} in a sum, as it is a square; use {norm}')
    return Aim(stated, aversion, objective)


def check_has_term(risk: Risk, what: str) -> None:
    for term in risk.terms:
        if term.name in RISKS and not RISKS[term.name].has_term:
            raise InputError(
                f"{what} does not apply to {term.name} risk, which has no risk term apart from the "
                'mean. Use it with the objective "utility", or use the risk "evar"'
            )
