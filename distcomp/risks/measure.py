"""What a risk measure must offer, as `mean(l) + outer(mean(shape(l - mean(l))))`."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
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
    has_term: ClassVar[bool] = True

    aversion: float = 1.0
    # 0 leaves the risk term alone. It is no parameter of `shape`.
    mean_weight: float = field(default=1.0, kw_only=True)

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

    def smoothing_range(self, moments: Moments) -> tuple[float, float] | None:
        """A smoothing parameter that is easy to solve for from here, and this measure's own."""
        return None

    def smoothed(self, smoothing: float) -> "RiskMeasure":
        """A measure with less curvature. The parameter has the losses' units."""
        return self

    @cached_property
    def parameters(self) -> tuple[float, ...]:
        return tuple(getattr(self, each.name) for each in fields(self) if not each.kw_only)

    def settings(self) -> tuple[Any, ...]:
        """What tells it from other measures in a checkpoint."""
        return self.name, *self.parameters, *(() if self.mean_weight else ("min-risk",))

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
        value, slope, _ = self.outer_at(moments.spread)
        through_shape = moments.gradient - moments.slope * moments.mean_gradient
        mean, gradient = self.of_mean(moments)
        return float(mean + value), gradient + slope * through_shape

    def of_mean(self, moments: Moments) -> tuple[float, Vector]:
        """The mean loss's part in the value and in the gradient."""
        return self.mean_weight * moments.mean, self.mean_weight * moments.mean_gradient

    def tangent(self, moments: Moments, slope: float | None) -> tuple[float, Vector, float]:
        """A plane below a convex measure: its value and gradient, and a bound on the mean size of
        the rows' factors in that gradient. `slope` is that of a smoothed outer function.
        """
        factors = 1 + 2 * self.outer_at(moments.spread)[1] * self.mean_size_of_slopes(moments)
        return *self.value_and_gradient(moments), factors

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

    def tangent(self, moments: Moments, slope: float | None) -> tuple[float, Vector, float]:
        """The root is a norm, so any share of its tangent lies below it."""
        value, gradient, factors = super().tangent(moments, None)
        own = self.outer_at(moments.spread)[1]
        share = slope / own if slope is not None and slope < own else 1.0
        mean, slopes = self.of_mean(moments)
        return mean + share * (value - mean), slopes + share * (gradient - slopes), factors


def check_measure(measure: RiskMeasure) -> None:
    # Off zero and the round numbers, where measures have their kinks.
    shape = lambda excess: measure.shape(excess, *measure.parameters)  # noqa: E731
    check_derivatives_agree("the shape", shape, np.array([[-1.37], [0.41], [2.23]]))
    check_derivatives_agree("the outer function", measure.outer_at, (0.41, 2.23))
