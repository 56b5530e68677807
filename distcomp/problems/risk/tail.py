"""What a pass tells of a tail risk, which has a kink wherever a row's loss meets a threshold."""

import math
from dataclasses import dataclass, replace

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.source import Source
from distcomp.problems.risk.band import BandSums, Selection
from distcomp.problems.risk.distribution import Losses
from distcomp.risks.distribution import Distribution, InMemory
from distcomp.risks.envelope import EnvelopeRisk, Threshold

# A band has this many rows for each variable, or ROOT times the root of rows times variables.
LEAST_ROWS, ROWS_PER_VARIABLE, ROOT = 1000, 12, 0.8
# Sparse rows count as more variables by their sparsity, up to this many times.
SPARSE = 25
# A sample is too small to show that EVaR's z is less than this share of the losses' spread.
LEAST_GUESS = 0.1
# With less than this many times as many rows, all are taken, which saves the later passes.
TAKE_ALL = 1.5


@dataclass(frozen=True)
class DualSums:
    """Of dual weights `q`, and of `q` times: the loss less the band's centre, the logarithm of `q`
    over the row's own weight, and the loss's gradient.
    """

    mass: float
    excess: float
    entropy: float
    gradient: Vector

    def plus(self, other: "DualSums", sign: float = 1.0) -> "DualSums":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return DualSums(*(mine + sign * theirs for mine, theirs in pairs))


@dataclass(frozen=True)
class Tail:
    band: BandSums
    selection: Selection
    # The risk term, and the threshold that attains it. None where the term is an upper bound.
    term: float
    exact: Threshold | None

    @classmethod
    def of(cls, risk: EnvelopeRisk, band: BandSums, selection: Selection) -> "Tail":
        if band.is_complete and math.isfinite(band.mean):
            return cls(band, selection, *risk.term(band.distribution(), selection.threshold))
        term = risk.estimate(band.duals, selection.threshold, band.summary)
        return cls(band, selection, term, None)

    def distribution(self, losses: Losses) -> Distribution:
        """The same as `losses`, but quicker."""
        if self.band.is_complete:
            return self.band.distribution()
        return KnownLosses(**vars(losses), known=self)

    def dual_sums(self, risk: EnvelopeRisk) -> DualSums:
        """Those of the pass. Exponential dual weights are scaled to sum to 1."""
        duals, rate = self.band.duals, risk.transform(self.selection.threshold).rate
        if not rate:
            return DualSums(duals.mass, duals.excess, 0.0, duals.gradient)
        excess = duals.excess / duals.mass
        entropy = rate * excess - np.log(duals.mass)
        return DualSums(1.0, excess, entropy, duals.gradient / duals.mass)

    def tangent(self, risk: EnvelopeRisk, sums: DualSums) -> tuple[float, Vector, float]:
        """A plane below the term, from any dual weights within their cap: its value and gradient,
        and the mean size of the rows' factors in that gradient.
        """
        band, (of_duals, of_mean) = self.band, risk.feasible(sums.mass, sums.entropy)
        return (
            of_duals * (sums.excess + sums.mass * band.duals.centre) + of_mean * band.mean,
            of_duals * sums.gradient + of_mean * band.mean_gradient,
            of_duals * sums.mass + abs(of_mean),
        )


def term_of(risk: EnvelopeRisk, losses: Vector, weights: Vector) -> tuple[float, Threshold]:
    return risk.term(InMemory(losses, weights), None)


def band_size(source: Source, dimension: int, variables: int | None = None) -> int:
    """For so many variables that move. A sparse row tells less, and costs less."""
    rows, variables = source.n_rows, variables or dimension
    variables *= min(dimension // math.ceil(source.nonzeros or dimension), SPARSE)
    size = max(LEAST_ROWS, ROWS_PER_VARIABLE * variables, ROOT * math.sqrt(rows * variables))
    return rows if rows <= TAKE_ALL * size else int(size)


def first_selection(risk: EnvelopeRisk, losses: Losses) -> Selection:
    """From a few rows."""
    sample = InMemory(losses.sample())
    guess, spread = risk.term(sample, None)[1], float(sample.losses.std()) or 1.0
    if guess.smoothing:
        guess = replace(guess, smoothing=max(guess.smoothing, LEAST_GUESS * spread))
    return Selection(guess, band_size(losses.source, losses.x.size), spread)


@dataclass(frozen=True, kw_only=True)
class KnownLosses(Losses):
    """It reads no rows for what a snapshot's band tells already."""

    known: Tail

    def mean(self) -> float:
        return self.known.band.mean

    def largest(self) -> float:
        return self.known.band.summary.largest

    def mean_excess(self, threshold: float) -> float:
        near = self._near() if self._holds(threshold) else None
        return super().mean_excess(threshold) if near is None else near.mean_excess(threshold)

    def tail(self, confidence: float) -> tuple[float, float]:
        found = self._near().tail(confidence)
        return found if self._holds(found[0]) else super().tail(confidence)

    def _holds(self, loss: float) -> bool:
        return abs(loss - self.known.selection.threshold.loss) < self.known.band.clearance / 2

    def _near(self) -> InMemory:
        """The band, and the rows left out on each side of it as one."""
        band, threshold = self.known.band, self.known.selection.threshold.loss
        above = np.maximum(band.losses - threshold, 0.0)
        upper = band.summary.exceeding - band.shares @ (above > 0)
        beyond = (band.summary.above - band.shares @ above) / upper if upper > 0 else 0.0
        ends = threshold + np.array([-band.clearance, max(beyond, band.clearance)])
        weights = np.maximum([1 - band.shares.sum() - upper, upper], 0.0)
        return InMemory(np.append(band.losses, ends), np.append(band.shares, weights))
