"""Risks as users write them: sums of multiples of named terms, and caps on such sums.

Pickled estimators hold these classes, so their names and fields stay as they are.
"""

from dataclasses import dataclass, replace

from distcomp.core import checks
from distcomp.core.errors import InputError
from distcomp.risks import ENVELOPE_RISKS, checked_confidence, risk_named


@dataclass(frozen=True)
class RiskTerm:
    name: str
    # None takes the model's.
    confidence: float | None = None
    weight: float = 1.0

    @property
    def label(self) -> str:
        return self.name + ("" if self.confidence is None else f"({100 * self.confidence:.12g}%)")

    def __str__(self) -> str:
        return self.label if self.weight == 1 else f"{self.weight:.12g} * {self.label}"


@dataclass(frozen=True, repr=False)
class Risk:
    """A sum of multiples of risk terms. It prints as text that is accepted in its place."""

    terms: tuple[RiskTerm, ...]

    # NumPy then leaves `number * risk` to this class.
    __array_ufunc__ = None

    def __add__(self, other: "Risk") -> "Risk":
        if isinstance(other, int) and other == 0:
            # What `sum` starts from.
            return self
        if not isinstance(other, Risk):
            raise InputError(f"only a risk can be added to a risk, not {other!r:.60}")
        weights: dict[RiskTerm, float] = {}
        for term in (*self.terms, *other.terms):
            unit = replace(term, weight=1.0)
            weights[unit] = weights.get(unit, 0.0) + term.weight
        return Risk(tuple(replace(unit, weight=each) for unit, each in weights.items()))

    __radd__ = __add__

    def __mul__(self, factor: float) -> "Risk":
        factor = checks.non_negative("the multiple of a risk", factor)
        return Risk(tuple(replace(each, weight=factor * each.weight) for each in self.terms))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Risk":
        return self * (1 / checks.positive("the divisor of a risk", divisor))

    def __le__(self, bound: float) -> "Cap":
        bound = checks.finite("the cap on a risk", bound)
        return Cap(f"{self} <= {bound:.12g}", self, bound)

    def __ge__(self, bound: float) -> "Cap":
        raise InputError(f"a floor on {self} is not convex; only <= can limit a risk")

    def __repr__(self) -> str:
        return " + ".join(map(str, self.terms))

    def at(self, confidence: float) -> "Risk":
        """With a model's confidence in the terms that have none, and without multiples of zero."""

        def settled(term: RiskTerm) -> "Risk":
            is_open = term.confidence is None and _uses_confidence(term.name)
            return Risk((replace(term, confidence=confidence) if is_open else term,))

        if not (terms := [each for each in self.terms if each.weight]):
            raise InputError(f"the risk {self} has no term left; for none, use risk_aversion=0")
        return sum(map(settled, terms), Risk(()))


@dataclass(frozen=True, repr=False)
class Cap:
    """`risk <= bound`, for a model's `constraints`. The name is in the user's own words."""

    name: str
    risk: Risk
    bound: float

    def __bool__(self) -> bool:
        raise InputError(f"the cap {self.name} is neither true nor false: put it in constraints")

    def __repr__(self) -> str:
        return self.name


@checks.keywords
def risk(name: str, confidence: float | None = None) -> Risk:
    """A risk term of a model's losses, to add to others, to multiply by a number, or to cap.

    A sum such as `0.7 * risk("cvar") + 0.3 * risk("mad")` is accepted wherever a risk's name is.
    A cap such as `risk("cvar", 0.99) <= 0.05` goes in a model's `constraints`.

    Args:
        name: one of the names that `models.portfolio` lists.
        confidence: for "cvar" and "evar". None takes the model's own `confidence`.
    """
    name = risk_named(name).name
    if confidence is not None and not _uses_confidence(name):
        raise InputError(f"{name} risk takes no confidence")
    return Risk((RiskTerm(name, None if confidence is None else checked_confidence(confidence)),))


def _uses_confidence(name: str) -> bool:
    return name in ENVELOPE_RISKS and ENVELOPE_RISKS[name].uses_confidence
