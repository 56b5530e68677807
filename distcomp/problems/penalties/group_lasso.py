"""The sum of the Euclidean lengths of groups of entries."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from distcomp.core.arrays import Indices, Vector
from distcomp.core.errors import InputError
from distcomp.problems.penalties.regularizer import Built, PenaltyBuilder, Regularizer, Term


@dataclass(frozen=True, eq=False)
class GroupLasso(Regularizer):
    stored_name: ClassVar[str] = "group lasso"

    members: Any
    group_of_member: Any
    weight: float

    def value(self, x: Vector) -> float:
        return self.weight * float(self._norms(x).sum())

    def prox(self, x: Vector, step: float) -> Vector:
        norms = self._norms(x)
        kept = np.maximum(norms - step * self.weight, 0.0) / np.where(norms > 0, norms, 1.0)
        shrunk = x.copy()
        shrunk[self.members] *= kept[self.group_of_member]
        return shrunk

    def sized(self, dimension: int) -> "GroupLasso":
        if self.members.max() >= dimension:
            raise InputError(f"a group holds entry {self.members.max()} of {dimension} variables")
        return self

    def placed(self, entries: Indices, dimension: int) -> Term:
        return Term(entries[self.members], replace(self, members=np.arange(len(self.members))))

    def describe(self, builder: PenaltyBuilder[Built]) -> Built:
        return builder.group_norms(self.members, self.group_of_member, self.weight)

    def _norms(self, x: Vector) -> Vector:
        return np.sqrt(np.bincount(self.group_of_member, x[self.members] ** 2))
