"""What a loss must offer: a function of one row's score and target."""

import math
from abc import ABC, abstractmethod
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from distcomp.core.arrays import EPSILON, TINY, Array
from distcomp.core.registry import check_derivatives_agree
from distcomp.losses.extents import Targets
from distcomp.runtime.kernels.sums import RowFunction


@dataclass(frozen=True)
class Loss(ABC):
    """A frozen dataclass of its parameters, which are numbers and have defaults."""

    name: ClassVar[str]
    # Whether the targets are two classes, given to the loss as -1 and 1.
    is_classification: ClassVar[bool] = False
    # Smaller targets are refused.
    least_target: ClassVar[float] = -math.inf
    # Whether it only falls towards 0 as the margin grows, so that separable classes have no
    # minimum.
    never_vanishes: ClassVar[bool] = False
    # Whether it is a log-likelihood whose `predict` is the positive class's probability.
    gives_probabilities: ClassVar[bool] = False
    # Whether softmax extends it to more than two classes.
    has_softmax: ClassVar[bool] = False
    # Whether the mean loss is linear in x, so that one pass tells it everywhere.
    is_linear: ClassVar[bool] = False
    # Whether it is convex in the score, and `least_mean` and `scores_reached` hold for it.
    is_convex: ClassVar[bool] = False

    @staticmethod
    @abstractmethod
    def value_and_slope(
        score: Array, target: Array, *parameters: Any, **_: Any
    ) -> tuple[Array, Array]:
        """The loss and its derivative in the score, in ufuncs. The fields follow the target."""

    @abstractmethod
    def curvature(self, score: Array, target: Array) -> Array:
        """The second derivative in the score."""

    def curvature_bound(self, score: Array, target: Array) -> Array:
        """At least the curvature's size, and not zero where the loss is straight. For scaling."""
        return abs(self.curvature(score, target))

    def predict(self, score: Array) -> Array:
        """The target that a score stands for."""
        return score

    def least_mean(self, targets: Targets) -> float:
        """No scores give a lower mean loss."""
        return 0.0

    def scores_reached(self, targets: Targets, mean_loss: float) -> tuple[float, float]:
        """With the best intercept, and at most this mean loss, some row's score is at least the
        first number and some row's at most the second.

        A loss for numbers is taken to be least where the score is the target.
        """
        if not self.is_classification:
            return targets.least, targets.greatest
        positive = (1 + targets.mean) / 2
        shares = max(positive - EPSILON, TINY), max(1 - positive - EPSILON, TINY)
        return self.scores_of_classes(mean_loss / shares[0], mean_loss / shares[1])

    def scores_of_classes(self, positive_loss: float, negative_loss: float) -> tuple[float, float]:
        """The same from each class's mean loss: a convex loss lies above its tangent at 0."""
        values, slopes = self.row_function(np.zeros(2), np.array([1.0, -1.0]))
        least, greatest = (np.array([positive_loss, negative_loss]) - values) / slopes
        return float(least), float(greatest)

    def settings(self) -> tuple[Any, ...]:
        """What tells it from other losses in a checkpoint."""
        return self.name, *astuple(self)

    @cached_property
    def row_function(self) -> RowFunction:
        return RowFunction(self.value_and_slope, astuple(self))


def check_loss(loss: Loss) -> None:
    def terms(score: Array) -> tuple[Array, ...]:
        target = np.ones(1)
        return *loss.row_function(score, target), loss.curvature(score, target)

    # Off the round numbers, where losses have their kinks.
    check_derivatives_agree("the loss", terms, np.array([[-1.37], [0.41], [2.23]]))
