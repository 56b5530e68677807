"""The names of risks, losses, objectives and methods, as people and other libraries write them."""

import re
from collections.abc import Collection

from distcomp.core.errors import InputError, unknown_name

_OTHER_NAMES = {
    "deviation": "std stdev stddev sd standard-deviation volatility vol",
    "semideviation": "semistd semi-standard-deviation downside-deviation",
    "cvar": "es expected-shortfall conditional-value-at-risk avar average-value-at-risk tvar etl",
    "evar": "entropic-value-at-risk",
    "mad": "mean-absolute-deviation",
    "worst": "worst-case worst-loss worst-realization worst-realisation max-loss minimax",
    "entropic": "entropic-risk entropic-risk-measure",
    "logistic": "log log-loss logit cross-entropy binary-cross-entropy bce",
    "squared": "mse squared-error mean-squared-error least-squares square quadratic",
    "poisson": "poisson-deviance",
    "utility": "max-utility maximize-utility maximise-utility",
    "min-risk": "minimum-risk minimize-risk minimise-risk",
    "max-return": "maximum-return maximize-return maximise-return",
    "max-ratio": "maximum-ratio maximize-ratio maximise-ratio sharpe max-sharpe",
    "augmented-lagrangian": "alm auglag",
    "equalized-odds": "equalised-odds",
}
_NO_VALUE_AT_RISK = 'value at risk is not convex, so use "cvar", the mean loss beyond it'
# Risks for which any guess could be wrong.
UNCLEAR_RISKS = {
    "var": 'do you mean variance or value at risk? For the first write "variance"; '
    + _NO_VALUE_AT_RISK,
    "valueatrisk": _NO_VALUE_AT_RISK,
}


def bare(name: str) -> str:
    """Without case, spaces, hyphens or underscores."""
    return re.sub(r"[\s_-]", "", name.casefold())


_ALIASES = {bare(each): name for name, others in _OTHER_NAMES.items() for each in others.split()}


def found_among(name: object, valid: Collection[str]) -> str | None:
    if not isinstance(name, str):
        return None
    alike = [each for each in valid if bare(each) == bare(name)]
    alike.sort(key=lambda each: each != name)
    return next((each for each in (*alike, _ALIASES.get(bare(name))) if each in valid), None)


def matched(kind: str, name: object, valid: Collection[str]) -> str:
    """The valid name that is meant."""
    if (found := found_among(name, valid)) is not None:
        return found
    if kind == "risk" and (question := UNCLEAR_RISKS.get(bare(str(name)))):
        raise InputError(f"unknown risk {name!r}: {question}")
    raise unknown_name(kind, name, valid)
