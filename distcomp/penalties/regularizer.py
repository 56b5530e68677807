"""What solvers ask of a regulariser. A value and a prox suffice; the rest makes steps exact."""

from abc import ABC, abstractmethod
from dataclasses import is_dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from distcomp.core.arrays import ROUNDING, Indices, Vector
from distcomp.core.errors import InputError

Built = TypeVar("Built", covariant=True)


class Polyhedron(NamedTuple):
    """`l1 |x|` entry by entry, within bounds, and with `sum(x) = budget` unless that is None."""

    l1: Any
    lower: Any
    upper: Any
    budget: float | None

    def implied_bounds(self) -> tuple[Vector, Vector]:
        """With a budget, an entry holds what the others' bounds leave."""
        if self.budget is None:
            return self.lower, self.upper
        most = self.budget - _sum_of_others(self.lower)
        least = _sum_of_others(-self.upper) + self.budget
        return np.maximum(self.lower, least), np.minimum(self.upper, most)


def _sum_of_others(lower: Vector) -> Vector:
    """For each entry, at most the sum of the rest. They may be minus infinity."""
    endless = np.isinf(lower)
    finite = np.where(endless, 0.0, lower)
    sums = finite.sum() - finite - ROUNDING * np.abs(finite).sum()
    return np.where(endless.sum() > endless, -np.inf, sums)


class PenaltyBuilder(Protocol[Built]):
    """A step solver's own form of each kind of penalty."""

    def polyhedron(self, sets: Polyhedron) -> Built: ...

    def group_norms(self, members: Indices, groups: Indices, weight: float) -> Built: ...

    def ball(self, radius: float) -> Built: ...

    def by_prox(self, regularizer: "Regularizer") -> Built: ...


class Regularizer(ABC):
    @abstractmethod
    def value(self, x: Vector) -> float:
        """The penalty at a feasible `x`. Methods keep `x` feasible, so sets add nothing."""

    @abstractmethod
    def prox(self, x: Vector, step: float) -> Vector:
        """The minimiser of `step * r(y) + |y - x|^2 / 2`."""

    def project(self, x: Vector) -> Vector:
        """The nearest feasible point."""
        return self.prox(x, 0.0)

    def sized(self, dimension: int) -> "Regularizer":
        """This regulariser, checked against the number of variables."""
        return self

    def split_ridge(self, dimension: int) -> tuple[Vector, "Regularizer"]:
        """The weights of its l2 part, which belong in a metric, and the rest."""
        return np.zeros(dimension), self

    def is_ridge(self) -> bool:
        """Whether it has nothing but that l2 part."""
        return False

    def polyhedron(self) -> Polyhedron | None:
        """The rest, if it has this form. The prox then takes a step for each entry."""
        return None

    def tangent(self, direction: Vector) -> Vector:
        """The part of `direction` that keeps the regulariser's equations."""
        return direction

    def describe(self, builder: PenaltyBuilder[Built]) -> Built:
        """All but the l2 part, in the builder's form."""
        return builder.by_prox(self)

    def known_by_fields(self) -> bool:
        """Whether a checkpoint can tell it from others by its fields, or has to try its prox."""
        return is_dataclass(self)

    def __add__(self, other: "Regularizer") -> "Regularizer":
        raise InputError(
            "only l1, l2, elastic_net, box, budget and simplex can be added to each other; "
            "give the prox of any other sum to regularizers.custom"
        )
