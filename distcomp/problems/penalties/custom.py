"""A regulariser from a user's callables, checked at every call."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.core.errors import OracleError
from distcomp.problems.penalties.regularizer import Regularizer


@dataclass(frozen=True)
class Custom(Regularizer):
    user_prox: Callable[[Vector, float], Any]
    user_value: Callable[[Vector], float]

    def value(self, x: Vector) -> float:
        try:
            return float(self.user_value(x.copy()))
        except Exception as error:
            raise OracleError(f"the regulariser's value raised {error!r}") from error

    def prox(self, x: Vector, step: float) -> Vector:
        try:
            point = np.array(self.user_prox(x.copy(), step), dtype=np.float64)
        except Exception as error:
            raise OracleError(f"the regulariser's prox raised {error!r}") from error
        if point.shape != x.shape:
            raise OracleError(f"the regulariser's prox gave shape {point.shape}, not {x.shape}")
        return point

    def known_by_fields(self) -> bool:
        return False
