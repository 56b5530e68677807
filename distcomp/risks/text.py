"""Read text such as "0.7 * cvar(90%) + 0.3 * mad" or "cvar(99%) <= 0.05"."""

import re
from collections.abc import Collection
from decimal import Decimal
from typing import cast

from distcomp.core.aliases import UNCLEAR_RISKS, bare
from distcomp.core.errors import InputError
from distcomp.risks import risk_named, risk_names
from distcomp.risks.terms import Cap, Risk, risk

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,4})?(?:\s*%)?"
_TERM = re.compile(
    rf"\s*(?:({_NUMBER})\s*[*\u00d7]\s*)?([^\W\d](?:[\w-]| (?=\w))*)\s*"
    rf"(?:\(\s*({_NUMBER})?\s*\))?\s*"
    rf"(?:[*\u00d7]\s*({_NUMBER})\s*)?(?:\+(?=.)|$)"
)
_COMPARISON = re.compile("(<=|>=|==|=<|=>|[<>=\u2264\u2265])")
_SIGNED = re.compile(rf"\s*([-+]?)\s*({_NUMBER})\s*")
FORM = '"cvar(99%) <= 0.05" or "0.7 * cvar + 0.3 * mad <= 0.02"'


def as_risk(given: object) -> Risk:
    """From a name, the text of a sum, or what `distcomp.risk` returns."""
    if isinstance(given, Risk):
        return given
    if isinstance(given, Cap):
        raise InputError(f"the cap {given} belongs in constraints, not in risk")
    terms = _terms(given) if isinstance(given, str) and given not in risk_names() else None
    return _sum(terms) if terms else risk(cast(str, given))


def cap_in(text: str, taken: Collection[str]) -> Cap | None:
    """The cap that a constraint's text states, or None if it speaks of no risk.

    A name that is `taken` by a variable or a group is a risk only where brackets follow it.
    """
    sides = _COMPARISON.split(text.strip())
    named = (
        found
        for found in re.finditer(r"([^\W\d][\w-]*)\s*(\()?", text)
        if (is_risk(found[1]) or bare(found[1]) in UNCLEAR_RISKS)
        and (found[2] or not (found[1] in taken or _may_be_ticker(found[1])))
    )
    # A variable's name may hold a risk's, as "worst radius" does.
    longer = [each for each in taken if each in text and not (is_risk(each) and each.isalpha())]
    spans = [each.span() for name in longer for each in re.finditer(re.escape(name), text)]
    if all(any(a <= each.start(1) and each.end(1) <= b for a, b in spans) for each in named):
        return None
    if len(sides) == 3:
        left, sign, right = sides
        if _SIGNED.fullmatch(left):
            left, right, sign = right, left, {">=": "<=", "\u2265": "<="}.get(sign, ">=")
        terms, bound = _terms(left), _SIGNED.fullmatch(right)
        if terms and bound and all(is_risk(k[2]) or bare(k[2]) in UNCLEAR_RISKS for k in terms):
            if sign not in ("<=", "\u2264"):
                raise InputError(f"constraint {text!r}: only <= can limit a risk, as in {FORM}")
            return Cap(text.strip(), _sum(terms), _value(bound[1] + bound[2]))
    raise InputError(
        f"constraint {text!r}: a cap has risks on one side and a number on the other, as in {FORM}"
    )


def is_risk(name: str) -> bool:
    try:
        return bool(risk_named(name))
    except InputError:
        return False


def _may_be_ticker(name: str) -> bool:
    """As ES and VOL are. Where such an asset is absent, its limit must not become a cap."""
    return name.isupper() and len(name) <= len("CVAR") and name not in ("CVAR", "EVAR", "MAD")


def _terms(text: str) -> list[re.Match[str]] | None:
    terms, at = [], 0
    while at < len(text):
        if (found := _TERM.match(text, at)) is None:
            return None
        terms.append(found)
        at = found.end()
    return terms


def _sum(terms: list[re.Match[str]]) -> Risk:
    def multiple(before: str | None, name: str, confidence: str | None, after: str | None) -> Risk:
        term = risk(name, None if confidence is None else _value(confidence))
        return _value(before or "1") * _value(after or "1") * term

    return sum((multiple(*each.groups()) for each in terms), Risk(()))


def _value(number: str) -> float:
    """Exact, so that 7% is the same number as 0.07."""
    return float(Decimal(number.rstrip("% ")).scaleb(-2 * number.endswith("%")))
