"""What is asked of the rows' losses: an objective and caps, each a weighted sum of risk terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from distcomp.core.arrays import ROUNDING, Matrix, Vector
from distcomp.problems.regions.region import Region
from distcomp.problems.risk.rates import Members, Rates
from distcomp.risks import ENVELOPE_RISKS, MEAN, RISKS
from distcomp.risks.envelope import DEFAULT_CONFIDENCE, EnvelopeRisk
from distcomp.risks.measure import RiskMeasure
from distcomp.risks.terms import Cap, Risk, RiskTerm

Measure: TypeAlias = RiskMeasure | EnvelopeRisk
# A risk below this share of the held assets' sizes is none, and no ratio is taken to it.
RISKLESS = 1e-9
# The least ratio that a step is built on, over the usual one. With 0 it would ignore risk.
LEAST_RATIO = 1e-9


@dataclass(frozen=True, eq=False)
class Ratio:
    """Minus the mean return, after the risk-free `rate` and the costs, over the risk."""

    rate: float
    # Each asset's mean return, and its usual size.
    mean: Vector
    sizes: Vector

    def excess_return(self, x: Vector, region: Region) -> float:
        return float(self.mean @ x) - region.trading_costs(x) - self.rate

    def least_risk(self, x: Vector) -> float:
        return RISKLESS * (float(self.sizes @ np.abs(x)) or float(self.sizes.max()))

    def linearised(self, x: Vector, region: Region, risk: float) -> tuple[float, float, float]:
        """The value, and the weights of the mean loss and of the risk in Dinkelbach's function."""
        excess, largest = self.excess_return(x, region), float(self.sizes.max())
        # A loss is not divided by its risk, which would reward more of that.
        weight = 1 / (max(risk, self.least_risk(x)) if excess > 0 else largest)
        ratio = max(weight * excess, LEAST_RATIO * np.abs(self.mean).max() / largest)
        return -weight * excess, weight, ratio * weight


@dataclass(frozen=True, eq=False)
class Goal:
    """Its outputs are the objective, the constraints of any `rates`, and then the caps.

    Without terms, the objective is the first of the rates, or the largest if they are `is_minimax`.
    """

    terms: tuple[Measure, ...]
    # A row for the objective and for each cap; a column for the mean loss and for each term.
    weights: Matrix
    caps: tuple[Cap, ...] = ()
    # The objective's row is then its denominator.
    ratio: Ratio | None = None
    rates: Rates | None = None
    # Where the terms are of one class's losses alone.
    members: Members | None = None
    # What tells the objective's smooth terms and its tails from others in a checkpoint.
    settings: tuple[tuple[Any, ...], tuple[Any, ...]] = ((), ())

    @cached_property
    def smooth(self) -> dict[int, RiskMeasure]:
        """By their columns."""
        return {k: each for k, each in enumerate(self.terms, 1) if isinstance(each, RiskMeasure)}

    @cached_property
    def tails(self) -> dict[int, EnvelopeRisk]:
        return {k: each for k, each in enumerate(self.terms, 1) if isinstance(each, EnvelopeRisk)}

    @cached_property
    def bounds(self) -> Vector:
        """For each row of the weights."""
        return np.array([0.0, *(each.bound for each in self.caps)])

    @property
    def is_minimax(self) -> bool:
        return self.rates is not None and self.rates.is_minimax

    @property
    def is_constrained(self) -> bool:
        return bool(self.caps) or (self.rates is not None and not self.is_minimax)

    @cached_property
    def root_weights(self) -> Vector:
        """For each column, `a` where its term is `a sqrt(spread)`, and 0 for the others."""
        weights = np.zeros(1 + len(self.terms))
        weights[list(self.smooth)] = [each.root_weight or 0.0 for each in self.smooth.values()]
        return weights

    @cached_property
    def means(self) -> Vector:
        """For each column, the multiple of the mean loss that a chain of levels adds for it."""
        means = np.eye(1, 1 + len(self.terms))[0]
        means[list(self.smooth)] = [not each.has_term for each in self.smooth.values()]
        return np.asarray(means)

    @property
    def multiple_of_mean(self) -> float:
        """A convex objective is at least this many times the mean loss."""
        whole = [k for k, each in self.tails.items() if not each.about_mean]
        return float(self.weights[0] @ self.means + self.weights[0, whole].sum() + (not self.terms))

    def split(self, multipliers: Vector | None, weights: Matrix) -> tuple[Vector, Vector]:
        """From multipliers of the outputs to those of the columns, and of the rates' outputs."""
        rates = 0 if self.rates is None else len(self.rates.bounds)
        if multipliers is None:
            multipliers = np.eye(1, max(rates, 1) + len(self.caps))[0]
        of_rates = multipliers[:rates].copy()
        of_rates[:1] *= not self.terms
        rows = np.append(multipliers[0], multipliers[len(multipliers) - len(self.caps) :])
        return rows @ weights, of_rates

    def why_not_convex(self, row: int, of_linear_losses: bool) -> str | None:
        """For a row of the weights, and losses that are convex."""
        used = [(k, each) for k, each in enumerate(self.terms, 1) if self.weights[row, k]]
        for k, each in self.smooth.items():
            if self.weights[row, k] and not each.is_convex(of_linear_losses=True):
                return f"{each.name} risk is not known to be convex"
        needed = sum(self.weights[row, k] * each.mean_needed for k, each in used)
        if of_linear_losses or needed <= self.weights[row, 0] + ROUNDING:
            return None
        if row:
            return f"the cap {self.caps[row - 1]} is not convex in x, as one on cvar or evar is"
        names = " and ".join(each.name for _, each in used if each.mean_needed)
        return (
            f"{names} risk {'at this risk_aversion' if self.weights[0, 0] else 'alone'} is not "
            "convex in x. Use entropic risk, cvar, semideviation with risk_aversion at most 1, or "
            "risk_aversion=0"
        )

    def least_of(self, cap: int | None, others: Sequence[int]) -> "Goal":
        """The goal of the least risk that a cap limits, under these other caps.

        None stands for the objective's own row, as a ratio's denominator.
        """
        rows = [0 if cap is None else cap + 1, *(each + 1 for each in others)]
        return self.weighted(self.weights[rows], tuple(self.caps[each] for each in others))

    def weighted(self, weights: Matrix, caps: tuple[Cap, ...]) -> "Goal":
        """With other weights, no ratio, and only the terms that are then needed."""
        used = 1 + np.flatnonzero(weights[:, 1:].any(axis=0))
        terms = tuple(self.terms[k - 1] for k in used)
        return Goal(terms, weights[:, [0, *used]], caps, None, self.rates, self.members)


@dataclass(frozen=True)
class Aim:
    """A model's objective in the user's terms. The risk has its confidences."""

    risk: Risk
    aversion: float = 1.0
    objective: str = "utility"

    def goal(self, caps: Sequence[Cap] = ()) -> Goal:
        """A ratio is left to the model, which knows the assets."""
        rows = [self._objective(shared=bool(caps)), *(unit_terms(each.risk) for each in caps)]
        # With no term, a pass still has to find the mean.
        terms = tuple(dict.fromkeys(term for row in rows for term in row)) or (MEAN,)
        weights = np.array([[0.0, *(row.get(each, 0.0) for each in terms)] for row in rows])
        goal = Goal(terms, weights, tuple(caps), settings=self._settings(bool(caps)))
        weights[0, 0] = self.objective in ("utility", "max-return")
        weights[0, 0] -= weights[0, 1:] @ goal.means[1:]
        return goal

    def _objective(self, shared: bool) -> dict[Measure, float]:
        """Where caps may share a term, its aversion goes into its weight."""
        if self.objective == "max-return" or not self.aversion:
            return {}
        if self.objective == "max-ratio":
            return unit_terms(_as_norm(self.risk))
        found: dict[Measure, float] = {}
        for term, weight in unit_terms(self.risk).items():
            if isinstance(term, RiskMeasure) and not (shared and term.has_term):
                found[replace(term, aversion=self.aversion)] = weight
            else:
                found[term] = self.aversion * weight
        return found

    def _settings(self, has_caps: bool) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        if not self.aversion or (self.objective == "max-return" and not has_caps):
            return (MEAN.name, *MEAN.parameters), ()
        smooth, tails, mean_weight = list[Any](), list[Any](), float(self.objective != "min-risk")
        for term in (_as_norm(self.risk) if self.objective == "max-ratio" else self.risk).terms:
            if term.name in RISKS:
                smooth += [term.name, *RISKS[term.name](self.aversion).parameters]
                smooth += [term.weight] * (term.weight != 1) + ["min-risk"] * (not mean_weight)
            else:
                confidence = term.confidence or DEFAULT_CONFIDENCE
                tails += [term.name, self.aversion * term.weight, confidence, mean_weight]
        return tuple(smooth), tuple(tails)


def unit_terms(risk: Risk) -> dict[Measure, float]:
    """Each term's measure at an aversion of 1, and its weight."""

    def measure(term: RiskTerm) -> Measure:
        if term.name in RISKS:
            return RISKS[term.name]()
        return ENVELOPE_RISKS[term.name](term.confidence or DEFAULT_CONFIDENCE)

    return {measure(each): each.weight for each in risk.terms}


def _as_norm(risk: Risk) -> Risk:
    """A ratio is taken to a variance's root."""
    term, *others = risk.terms
    norm = RISKS[term.name].as_norm if term.name in RISKS else None
    return (
        risk
        if others or norm in (None, term.name)
        else Risk((RiskTerm(norm or "", None, term.weight**0.5),))
    )
