"""A mandate as the user states it, once it is checked. Vectors have an entry for each asset."""

from dataclasses import dataclass, field

import numpy as np

from distcomp.core.arrays import Vector


@dataclass(frozen=True, eq=False)
class LinearLimit:
    """`lower <= row . x <= upper`. The name is in the user's own words."""

    name: str
    row: Vector
    lower: float = -np.inf
    upper: float = np.inf


@dataclass(frozen=True, eq=False)
class Mandate:
    objective: str = "utility"
    constraints: tuple[LinearLimit, ...] = ()
    # For the report: 1 for each member, and 0 for other assets.
    groups: dict[str, Vector] = field(default_factory=dict)
    previous_weights: Vector | None = None
    transaction_costs: Vector | None = None
    max_turnover: float | None = None
    max_leverage: float | None = None
    max_tracking_error: float | None = None
    # With neither of these, the benchmark's returns are the source's second array.
    benchmark_weights: Vector | None = None
    benchmark_returns: Vector | None = None
    min_return: float | None = None
    max_risk: float | None = None
    risk_free_rate: float = 0.0
