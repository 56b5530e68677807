"""What a risk measure must offer, as `mean(l) + outer(mean(shape(l - mean(l))))`."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from distcomp.core.arrays import Array, Vector, floats
from distcomp.core.batch import Batch
from distcomp.core.registry import check_derivatives_agree
from distcomp.risks.moments import Moments
from distcomp.runtime.kernels.sums import RowFunction, Sums, Transform


@dataclass(frozen=True)
class RiskMeasure(ABC):
    """A frozen dataclass of its parameters, which are numbers and have defaults.

    `shape` and `outer` define it, and everything else follows from them.
    """

    name: ClassVar[str]
    # Whether it never exceeds the largest loss, so that a gain in every row can be scaled up.
    is_monotone: ClassVar[bool] = False
    # The measure whose risk term a frontier shows.
    plotted_as: ClassVar[str] = "deviation"
    # The measure whose term is a norm of the losses, where this one's is that or its square.
    as_norm: ClassVar[str | None] = None
    # False where a block's own centre will do, which saves a pass for the mean loss.
    needs_mean: ClassVar[bool] = True
    # Whether it is a quadratic function of the losses.
    is_quadratic: ClassVar[bool] = False
    # False where the aversion shapes the measure, so that it has no risk term to minimise alone.
    # The whole measure, with its mean, then stands in the term's place.
    has_term: ClassVar[bool] = True

    aversion: float = 1.0

    @staticmethod
    @abstractmethod
    def shape(excess: Array, *parameters: Any, **_: Any) -> tuple[Array, Array, Array]:
        """The value and two derivatives at a loss less the mean, in ufuncs. The fields follow."""

    @staticmethod
    def outer(spread: float, aversion: float) -> tuple[float, float, float]:
        """The value and two derivatives. An estimated spread can lie outside the true range."""
        return aversion * spread, aversion, 0.0

    def outer_at(self, spread: float) -> tuple[float, float, float]:
        return self.outer(spread, self.aversion)

    @property
    def has_linear_outer(self) -> bool:
        return type(self).outer is RiskMeasure.outer

    @property
    def root_weight(self) -> float | None:
        """`w` where `outer` is `w sqrt(spread)`, whose kink at 0 a solver must smooth."""
        return None

    def is_convex(self, of_linear_losses: bool) -> bool:
        """Whether it is convex in x. Of other convex losses, it must also rise with each."""
        return False

    @property
    def mean_needed(self) -> float:
        """The multiple of the mean loss with which the term rises with each loss."""
        return float(self.has_term) if self.is_convex(of_linear_losses=False) else math.inf

    def smoothing_range(self, moments: Moments) -> tuple[float, float] | None:
        """A smoothing parameter that is easy to solve for from here, and this measure's own."""
        return None

    def smoothed(self, smoothing: float) -> "RiskMeasure":
        """A measure with less curvature. The parameter has the losses' units."""
        return self

    @cached_property
    def parameters(self) -> tuple[float, ...]:
        return tuple(getattr(self, each.name) for each in fields(self))

    # A pass. Only a measure that does not need the mean overrides these.

    def transform(self, mean: float) -> Transform:
        function = RowFunction(self.shape, self.parameters, inputs=1)
        return Transform(function, mean if self.needs_mean else None)

    def summarise(self, sums: Sums, batch: Batch) -> Moments:
        return Moments.of(
            sums, batch.total, *floats(sums.losses.max(), batch.mean_in_place(sums.losses))
        )

    def merge(self, earlier: Moments, later: Moments) -> Moments:
        return earlier.blended(later)

    def about_mean(self, moments: Moments) -> Moments:
        """The same moments with the mean as their centre, as the chain of levels has them."""
        return moments

    def gradient_centre(self, moments: Moments) -> Vector:
        """The Hessian in the losses' gradients is about their covariance around this."""
        return moments.mean_gradient

    def value_and_gradient(self, moments: Moments) -> tuple[float, Vector]:
        """Of the term."""
        value, slope, _ = self.outer_at(moments.spread)
        gradient = slope * (moments.gradient - moments.slope * moments.mean_gradient)
        if self.has_term:
            return float(value), gradient
        return float(moments.mean + value), moments.mean_gradient + gradient

    def mean_factor(self, moments: Moments) -> float:
        """At least the mean size of the rows' factors in that gradient, to bound its rounding."""
        slope = self.outer_at(moments.spread)[1]
        return (not self.has_term) + 2 * slope * self.mean_size_of_slopes(moments)

    def mean_size_of_slopes(self, moments: Moments) -> float:
        """Of the shape, or more. This holds for one that only rises."""
        return moments.slope


class RootOfSpread(RiskMeasure):
    """A base for measures whose risk term is the square root of the mean shape."""

    @staticmethod
    def outer(spread: float, aversion: float) -> tuple[float, float, float]:
        if spread <= 0:
            return 0.0, 0.0, 0.0
        root = math.sqrt(spread)
        slope = aversion / (2 * root)
        return aversion * root, slope, -slope / (2 * spread)

    @property
    def root_weight(self) -> float:
        return self.aversion


def check_measure(measure: RiskMeasure) -> None:
    # Off zero and the round numbers, where measures have their kinks.
    shape = lambda excess: measure.shape(excess, *measure.parameters)  # noqa: E731
    check_derivatives_agree("the shape", shape, np.array([[-1.37], [0.41], [2.23]]))
    check_derivatives_agree("the outer function", measure.outer_at, (0.41, 2.23))
