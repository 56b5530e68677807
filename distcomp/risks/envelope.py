"""Risk terms that are the largest mean of the losses under a set of reweightings, the envelope.

The rows' new weights are the dual weights. Each depends on its loss and on a `Threshold` alone.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from distcomp.core.arrays import TINY, Array, Vector
from distcomp.core.registry import TOLERANCE
from distcomp.risks.distribution import Distribution, InMemory
from distcomp.runtime.kernels.sums import RowFunction, Transform

DEFAULT_CONFIDENCE = 0.95
# A barrier leaves every row some dual weight. Within this share of the usual one from a limit, a
# row is put on the limit, so that rows far from the threshold have their exact weights.
NEGLIGIBLE = 0.01
# Importance that rises this much over one expected move simply takes the largest losses.
STEEP = 1e3


@dataclass(frozen=True)
class Threshold:
    """The loss near which dual weights change, and over what range of losses they do."""

    loss: float
    smoothing: float = 0.0
    # Whether so few rows lie above it that a band takes them all, and no other has a dual weight.
    is_extreme: bool = False


@dataclass(frozen=True)
class Summary:
    """Of some rows' losses."""

    mean: float
    largest: float
    # The share of them above the threshold, and the mean of what they have above it.
    exceeding: float
    above: float


@dataclass(frozen=True)
class Duals:
    """Means over some rows of `p`, their dual weights over their own, and of `p` times others."""

    mass: float
    # `loss - centre`.
    excess: float
    centre: float
    # The losses' gradients.
    gradient: Vector

    def around(self, centre: float, rate: float) -> "Duals":
        """With a `rate`, `p` is `exp(rate * (loss - centre))`."""
        factor = math.exp(rate * (self.centre - centre))
        excess = self.excess + (self.centre - centre) * self.mass
        return Duals(factor * self.mass, factor * excess, centre, factor * self.gradient)


@dataclass(frozen=True)
class EnvelopeRisk(ABC):
    """A risk term. The default envelope is all distributions."""

    name: ClassVar[str]
    # Whether the term is one of `l - mean(l)`, with dual weights that may have any sum.
    about_mean: ClassVar[bool] = False
    uses_confidence: ClassVar[bool] = True

    confidence: float = DEFAULT_CONFIDENCE

    @property
    def cap(self) -> float:
        """No row's dual weight is more than this many times its own."""
        return math.inf

    @property
    def entropy_limit(self) -> float | None:
        """The most that the dual weights' relative entropy may be."""
        return None

    @abstractmethod
    def term(self, losses: Distribution, near: Threshold | None) -> tuple[float, Threshold]:
        """The exact term, and the threshold of the dual weights that attain it."""

    def transform(self, threshold: Threshold) -> Transform:
        """Its function gives a row's `p` times its excess, and `p`."""
        cap = 0.0 if threshold.is_extreme else self.cap
        parameters = cap, threshold.smoothing, NEGLIGIBLE / self.cap
        return Transform(RowFunction(hinge, parameters, inputs=1), threshold.loss)

    @abstractmethod
    def estimate(self, duals: Duals, threshold: Threshold, losses: Summary) -> float:
        """At least the term, from one pass, and the term itself at the right threshold."""

    @abstractmethod
    def feasible(self, mass: float, entropy: float) -> tuple[float, float]:
        """Multiples of any dual weights and of the rows' own, whose sum is in the envelope.

        `mass` and `entropy` are the means of `p` and `p log p`. No `p` exceeds the cap.
        """

    def importance(self, excess: Vector, weights: Any, threshold: Threshold, move: float) -> Vector:
        """The logarithm of how much a row may matter, if losses change by about `move`."""
        if threshold.is_extreme:
            return STEEP / move * excess
        importance: Vector = np.log(weights) - np.log1p((excess / move) ** 2)
        return importance

    def dual_weights(self, losses: Vector, shares: Any, threshold: Threshold) -> Vector:
        """Those that attain the term, from its exact threshold."""
        excess = losses - threshold.loss
        duals: Vector = shares * self.transform(threshold).function(excess, None)[1]
        if self.about_mean:
            duals -= shares * duals.sum()
        else:
            duals[np.argmin(np.abs(excess))] += 1 - duals.sum()
        return duals

    @property
    def mean_needed(self) -> float:
        """The multiple of the mean loss with which the term rises with each loss."""
        return self.cap if self.about_mean else 0.0


def check_envelope(risk: EnvelopeRisk) -> None:
    """Steps and proofs use the envelope alone, so the term must be the largest mean within it."""
    from scipy import optimize, special

    losses = np.sinh(np.linspace(-2.0, 3.0, 200))
    if risk.entropy_limit is not None:
        found = optimize.minimize_scalar(
            lambda z: z * (special.logsumexp(losses / z, b=1 / len(losses)) + risk.entropy_limit),
            bounds=(TINY, np.ptp(losses)),
        ).fun
    elif risk.about_mean:
        found = risk.cap * np.maximum(losses - losses.mean(), 0.0).mean()
    else:
        filled = np.minimum(np.arange(1, len(losses) + 1) * risk.cap / len(losses), 1.0)
        found = np.diff(filled, prepend=0.0) @ losses[::-1]
    term = risk.term(InMemory(losses), None)[0]
    if not abs(term - found) <= TOLERANCE * abs(found):
        raise TypeError(
            f"its term is {term:.6g} on some losses where its cap and entropy_limit give "
            f"{found:.6g}. For a mixture, add up the terms that distcomp.risk returns"
        )


def hinge(excess: Array, cap: float, smoothing: float, least: float) -> tuple[Array, Array]:
    """`cap` above the threshold and 0 below, or with smoothing, as on a barrier's central path."""
    root = np.sqrt(excess * excess + 4 * smoothing * smoothing)
    share = 0.5 + excess / (2 * (2 * smoothing + root) + TINY)
    dual = cap * np.maximum(share * (share > least), 1.0 * (share > 1 - least))
    return dual * excess, dual
