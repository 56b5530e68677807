"""An envelope risk of the rows' losses. It has a kink wherever a row's loss meets the threshold."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distcomp.core.arrays import TINY, Matrix, Vector
from distcomp.core.batch import NO_ROWS, Batch
from distcomp.core.snapshot import NO_INPUT, Linearization, Snapshot
from distcomp.core.source import Source
from distcomp.core.tasks import Reader, Reducer
from distcomp.losses.extents import DataRanges
from distcomp.losses.linear import LinearLoss, worth_fusing
from distcomp.losses.rows import RowLosses
from distcomp.problems.levels.level import Level
from distcomp.problems.minorant import Minorant, of_linear_loss
from distcomp.problems.penalties.regularizer import Regularizer
from distcomp.problems.problem import Problem
from distcomp.problems.risk.band import BandPass, BandSums, Selection
from distcomp.problems.risk.losses import Losses, tail_figures
from distcomp.problems.risk.mandate.goal import Goal
from distcomp.problems.risk.risk_levels import MeanLoss, OfLosses, Spread, spread_jacobian
from distcomp.risks.distribution import Distribution, InMemory
from distcomp.risks.entropic import Entropic
from distcomp.risks.envelope import EnvelopeRisk, Threshold

# A band has this many rows for each variable, or ROOT times the root of rows times variables.
LEAST_ROWS, ROWS_PER_VARIABLE, ROOT = 1000, 12, 0.8
# Sparse rows count as more variables by their sparsity, up to this many times.
SPARSE = 25
# A sample is too small to show that EVaR's z is less than this share of the losses' spread.
LEAST_GUESS = 0.1
# A z below this share of the threshold is 0 but for rounding.
NO_Z = 1e-12
# With less than this many times as many rows, all are taken, which saves the later passes.
TAKE_ALL = 1.5


@dataclass(frozen=True, kw_only=True)
class BandSnapshot(Snapshot):
    band: BandSums
    selection: Selection
    # The risk term, and the threshold that attains it. None where the term is an upper bound.
    term: float
    exact: Threshold | None


class Term(OfLosses):
    """Passes the mean loss on, with the risk term of a batch. That is no mean over its rows."""

    def __init__(self, row_losses: RowLosses, source: Source, risk: EnvelopeRisk) -> None:
        super().__init__(row_losses, source)
        self.risk, self.name = risk, risk.name
        # The mean loss's level stands for both in the check of the workers' code.
        self.has_hvp = self.runs_user_code = False

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        losses = InMemory(self.row_losses.linearized(batch, x)[0], batch.weights)
        return np.array([u[0], self.risk.term(losses, None)[0]])

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Matrix:
        losses, pullback = self.row_losses.linearized(batch, x)
        threshold = self.risk.term(InMemory(losses, batch.weights), None)[1]
        return spread_jacobian(
            pullback(self.risk.dual_weights(losses, batch.shares, threshold)), 0.0
        )

    def settings(self) -> tuple[Any, ...]:
        return self.risk.settings()


class WeightedSum(Level):
    name = "risk"

    def __init__(self, risk: EnvelopeRisk) -> None:
        self.weights = np.array([risk.mean_weight, risk.aversion])

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        return np.array([self.weights @ u])

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Matrix:
        return np.append(np.zeros(x.size), self.weights)[None]


class EntropicSum(Level):
    """EVaR's objective at a fixed `z`, from the mean loss and the mean exponential around it."""

    name = "risk"

    def __init__(self, risk: EnvelopeRisk, entropic: Entropic) -> None:
        self.risk, self.entropic = risk, entropic

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        limit = (self.risk.entropy_limit or 0.0) / self.entropic.aversion
        excess = self.entropic.outer_at(u[1])[0] + limit
        return np.array([self.risk.multiple_of_mean * u[0] + self.risk.aversion * excess])

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Matrix:
        slopes = self.risk.multiple_of_mean, self.risk.aversion * self.entropic.outer_at(u[1])[1]
        return np.append(np.zeros(x.size), slopes)[None]


class EnvelopeOfLosses(Problem):
    # Whether each loss is a function of a linear score. Any other model holds only nearby.
    has_scores = False

    def __init__(
        self,
        source: Source,
        row_losses: RowLosses,
        risk: EnvelopeRisk,
        dimension: int,
        regularizer: Regularizer,
        names: Sequence[str] | None,
        x0: Vector | None = None,
    ) -> None:
        self.source, self.row_losses, self.risk = source, row_losses, risk
        self.centring = row_losses.centring
        levels = [MeanLoss(row_losses, source), Term(row_losses, source, risk), WeightedSum(risk)]
        super().__init__(levels, dimension, regularizer, x0=x0, names=names)

    def why_not_smooth(self) -> str | None:
        if self.risk.entropy_limit is not None:
            return None
        return (
            f"needs a smooth mean over the rows, but {self.risk.name} risk has a kink in each "
            'row\'s loss. The risk "evar" is smooth'
        )

    def band_size(self, variables: int | None = None) -> int:
        """For so many variables that move. A sparse row tells less, and costs less."""
        rows, variables = self.source.n_rows, variables or self.dimension
        variables *= min(
            self.dimension // math.ceil(self.source.nonzeros or self.dimension), SPARSE
        )
        size = max(LEAST_ROWS, ROWS_PER_VARIABLE * variables, ROOT * math.sqrt(rows * variables))
        return rows if rows <= TAKE_ALL * size else int(size)

    def evaluate(self, reader: Reader, x: Vector, near: Snapshot | None) -> Snapshot:
        sample = InMemory(self.losses(reader, x).sample())
        guess, spread = self.risk.term(sample, None)[1], float(sample.losses.std()) or 1.0
        if guess.smoothing:
            guess = replace(guess, smoothing=max(guess.smoothing, LEAST_GUESS * spread))
        selection = Selection(guess, self.band_size(), spread)
        return self.exactly(reader, self.selecting(reader, x, near, selection))

    def selecting(
        self, reader: Reader, x: Vector, near: Snapshot | None, selection: Selection
    ) -> BandSnapshot:
        """In one pass. Unless the band holds all rows, the objective is an upper bound."""
        fused = worth_fusing(self.source)
        task = BandPass(self.row_losses, self.risk, x, selection, fused, finds_ranges=near is None)
        band = reader.reduce(self.source, task)
        if near is not None:
            band = replace(band, extents=replace(band.extents, data=self.ranges(near)))
        term, exact = self.risk.estimate(band.duals, selection.threshold, band.summary), None
        if band.is_complete and math.isfinite(band.mean):
            term, exact = self.risk.term(band.distribution(), selection.threshold)
        return self._snapshot(x, band, selection, term, exact)

    def exactly(self, reader: Reader, at: Snapshot) -> BandSnapshot:
        assert isinstance(at, BandSnapshot)
        if at.exact is not None or not at.finite:
            return at
        term, exact = self.risk.term(self.distribution(reader, at), at.selection.threshold)
        return self._snapshot(at.x, at.band, at.selection, term, exact)

    def check_ray(self, reader: Reader, at: BandSnapshot, move: Vector) -> None:
        """Raise `Stop` if the objective falls without limit in about this direction."""

    def report(self, reader: Reader, at: Snapshot) -> dict[str, Any]:
        assert isinstance(at, BandSnapshot)
        return {"risk": at.term} | tail_figures(self.distribution(reader, at), self.risk.confidence)

    def losses(self, reader: Reducer, x: Vector) -> Losses:
        return Losses(reader, self.source, self.row_losses, x)

    def distribution(self, reader: Reader, at: BandSnapshot) -> Distribution:
        if at.band.is_complete:
            return at.band.distribution()
        return KnownLosses(reader, self.source, self.row_losses, at.x, at)

    def smooth_part(self, at: Snapshot) -> Problem:
        """For EVaR: a smooth problem that lies above it, and touches it where `z` is not 0."""
        assert isinstance(at, BandSnapshot) and at.exact is not None
        z, loss = at.exact.smoothing, abs(at.exact.loss)
        # Where all losses tie, as at a start of 0, only a smoother problem can move on.
        entropic = Entropic(1 / (z if z > max(NO_Z * loss, math.sqrt(TINY)) else loss or 1.0))
        spread = Spread(self.row_losses, self.source, entropic)
        levels = [self.levels[0], spread, EntropicSum(self.risk, entropic)]
        return Problem(levels, self.dimension, self.regularizer, x0=at.x)

    def ranges(self, at: Snapshot) -> DataRanges:
        assert isinstance(at, BandSnapshot) and at.band.extents.data is not None
        return at.band.extents.data

    @property
    def has_exact_model(self) -> bool:
        """Whether a band's model is the objective itself, once the band has all rows."""
        return self.row_losses.is_linear

    def local_goal(self, at: Snapshot) -> Goal | None:
        """A mandate's, which takes the place of the risk's own weights."""
        return None

    def term_plane(self, at: BandSnapshot, sums: "DualSums") -> Minorant:
        return self.plane(at, sums, replace(self.risk, aversion=1.0, mean_weight=0.0))

    def plane(
        self, at: BandSnapshot, sums: "DualSums", risk: EnvelopeRisk | None = None
    ) -> Minorant:
        """Nothing is known to lie below losses of any kind."""
        return Minorant.level(at.x, -np.inf)

    def minorant(self, at: Snapshot, multipliers: Vector | None) -> Minorant:
        assert isinstance(at, BandSnapshot)
        return self.plane(at, self.dual_sums(at.band, at.selection))

    def dual_sums(self, band: BandSums, selection: Selection) -> "DualSums":
        """Exponential dual weights are scaled to sum to 1."""
        duals, rate = band.duals, self.risk.transform(selection.threshold).rate
        if not rate:
            return DualSums(duals.mass, duals.excess, 0.0, duals.gradient)
        excess = duals.excess / duals.mass
        return DualSums(
            1.0, excess, rate * excess - np.log(duals.mass), duals.gradient / duals.mass
        )

    def _snapshot(
        self, x: Vector, band: BandSums, selection: Selection, term: float, exact: Threshold | None
    ) -> BandSnapshot:
        sums, both = self.dual_sums(band, selection), np.array([band.mean, term])
        of_duals, of_mean = self.risk.feasible(sums.mass, sums.entropy)
        gradient = of_duals * sums.gradient + of_mean * band.mean_gradient
        levels = [
            Linearization(x, NO_INPUT, both[:1], band.mean_gradient[None]),
            Linearization(x, both[:1], both, spread_jacobian(gradient, 0.0)),
            self.levels[-1].linearize(x, both, NO_ROWS),
        ]
        plain = self.snapshot(x, levels)
        return BandSnapshot(**vars(plain), band=band, selection=selection, term=term, exact=exact)


class EnvelopeProblem(EnvelopeOfLosses):
    """For a loss of a linear score."""

    has_scores = True

    def __init__(
        self,
        source: Source,
        linear: LinearLoss,
        risk: EnvelopeRisk,
        regularizer: Regularizer,
        names: Sequence[str] | None,
        x0: Vector | None = None,
    ) -> None:
        self.linear, dimension = linear, linear.dimension(source)
        super().__init__(source, linear, risk, dimension, regularizer, names, x0)

    def plane(
        self, at: BandSnapshot, sums: "DualSums", risk: EnvelopeRisk | None = None
    ) -> Minorant:
        """Below the objective if it is convex, from any dual weights within their cap."""
        risk, band = risk or self.risk, at.band
        of_duals, of_mean = risk.feasible(sums.mass, sums.entropy)
        of_duals, of_mean = risk.aversion * of_duals, risk.aversion * of_mean + risk.mean_weight
        loss = sums.excess + sums.mass * band.duals.centre
        tangent = (
            of_duals * loss + of_mean * band.mean,
            of_duals * sums.gradient + of_mean * band.mean_gradient,
            of_duals * sums.mass + abs(of_mean),
        )
        most = at.objective / risk.multiple_of_mean if risk.multiple_of_mean else np.inf
        reached = self.linear.scores_reached(band.extents, most)
        return of_linear_loss(self.linear, at.x, tangent, band.extents, reached)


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
class KnownLosses(Losses):
    """It reads no rows for what a snapshot's band tells already."""

    at: BandSnapshot

    def mean(self) -> float:
        return self.at.band.mean

    def largest(self) -> float:
        return self.at.band.summary.largest

    def mean_excess(self, threshold: float) -> float:
        near = self._near() if self._holds(threshold) else None
        return super().mean_excess(threshold) if near is None else near.mean_excess(threshold)

    def tail(self, confidence: float) -> tuple[float, float]:
        found = self._near().tail(confidence)
        return found if self._holds(found[0]) else super().tail(confidence)

    def _holds(self, loss: float) -> bool:
        return abs(loss - self.at.selection.threshold.loss) < self.at.band.clearance / 2

    def _near(self) -> InMemory:
        """The band, and the rows left out on each side of it as one."""
        band, threshold = self.at.band, self.at.selection.threshold.loss
        above = np.maximum(band.losses - threshold, 0.0)
        upper = band.summary.exceeding - band.shares @ (above > 0)
        beyond = (band.summary.above - band.shares @ above) / upper if upper > 0 else 0.0
        ends = threshold + np.array([-band.clearance, max(beyond, band.clearance)])
        weights = np.maximum([1 - band.shares.sum() - upper, upper], 0.0)
        return InMemory(np.append(band.losses, ends), np.append(band.shares, weights))
