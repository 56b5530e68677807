"""What a loss must offer: a function of one row's score and target."""

import math
from abc import ABC, abstractmethod
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from distcomp.core.arrays import Array
from distcomp.core.registry import check_derivatives_agree
from distcomp.kernels.sums import RowFunction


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
    # Whether the mean loss is linear in x, so that one pass tells it everywhere.
    is_linear: ClassVar[bool] = False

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
