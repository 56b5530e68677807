"""A model's limits as the user states them, once checked. Vectors have an entry for each variable.

Checkpoints know a mandate by these classes' names and fields.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from distcomp.core.arrays import Vector
from distcomp.problems.penalties.regularizer import Regularizer
from distcomp.problems.regions.limits import Distance, Limit, Linear
from distcomp.problems.regions.region import Region, TradingCosts
from distcomp.risks.terms import Cap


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
    caps: tuple[Cap, ...] = ()

    @property
    def has_limits(self) -> bool:
        """Whether any needs no pass over the rows. Caps on risk do, and groups only report."""
        given = self.max_turnover, self.max_leverage, self.max_tracking_error, self.min_return
        return bool(self.constraints) or any(each is not None for each in given)

    @property
    def has_costs(self) -> bool:
        return self.transaction_costs is not None and bool(self.transaction_costs.any())

    def region(self, penalty: Regularizer, names: Sequence[str], *measured: Limit) -> Region:
        """The `measured` limits are those that the rows define: on return and tracking error."""
        limits: list[Limit] = []
        for each in self.constraints:
            if each.upper < np.inf:
                limits.append(Linear(each.name, each.upper, each.row, each.lower == each.upper))
            if -np.inf < each.lower != each.upper:
                limits.append(Linear(each.name, -each.lower, -each.row, sign=-1.0))
        if (most := self.max_turnover) is not None:
            assert self.previous_weights is not None
            limits.append(Distance(f"max_turnover={most:.12g}", most, self.previous_weights))
        if (most := self.max_leverage) is not None:
            limits.append(Distance(f"max_leverage={most:.12g}", most, np.zeros(len(names))))
        costs = None
        if self.has_costs:
            assert self.transaction_costs is not None and self.previous_weights is not None
            costs = TradingCosts(self.transaction_costs, self.previous_weights)
        return Region(penalty, (*limits, *measured), costs, names)
