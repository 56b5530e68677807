"""A bound on the Euclidean length."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.problems.penalties.regularizer import Built, PenaltyBuilder, Regularizer


@dataclass(frozen=True)
class Ball(Regularizer):
    stored_name: ClassVar[str] = "ball"

    radius: float

    def value(self, x: Vector) -> float:
        return 0.0

    def prox(self, x: Vector, step: float) -> Vector:
        norm = float(np.linalg.norm(x))
        return x if norm <= self.radius else x * (self.radius / norm)

    def describe(self, builder: PenaltyBuilder[Built]) -> Built:
        return builder.ball(self.radius)
