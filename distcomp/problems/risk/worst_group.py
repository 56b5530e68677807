"""The largest of the groups' mean losses."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distcomp.core.arrays import LONG_ROUNDING, Vector
from distcomp.core.snapshot import HessianRequest, Snapshot
from distcomp.core.tasks import Reader
from distcomp.losses.softmax_gram import SoftmaxGram
from distcomp.losses.targets import CountValues, over_targets
from distcomp.problems.levels.outers import Maximum
from distcomp.problems.minorant import Minorant, of_linear_loss
from distcomp.problems.problem import Problem
from distcomp.problems.risk.classifier import RatesGram, RatesProblem, rates_extents
from distcomp.problems.risk.learning import LinearModel, adopt
from distcomp.problems.risk.rates import GroupLosses


@dataclass(frozen=True)
class SoftmaxRatesGram(SoftmaxGram, RatesGram):
    pass


class WorstGroup(RatesProblem):
    rates: GroupLosses
    is_minimax = True

    def __init__(
        self, asked: LinearModel, reader: Reader | None = None, presolve: bool = False
    ) -> None:
        self.asked, self.source, linear = asked, asked.source, asked.loss(reader, presolve)
        adopt(self, linear)
        # Until the workers have counted the groups, the level only gives the problem its shape.
        counts = over_targets(reader, self.source, CountValues(first=2))
        self.rates = GroupLosses(linear, counts or [{0: 1.0, 1: 1.0}])
        self.rates.source, (penalty, names) = self.source, asked.for_scores(linear)
        levels = [self.rates, Maximum(absolute=False)]
        super().__init__(levels, linear.dimension(self.source), penalty, names=names)

    def prepare(self, reader: Reader, presolve: bool) -> Problem:
        return WorstGroup(self.asked, reader, presolve)

    def gram(self, at: Snapshot, request: HessianRequest) -> RatesGram:
        gram = super().gram(at, request)
        return gram if self.scores_per_row == 1 else SoftmaxRatesGram(**vars(gram))

    def why_no_bound(self) -> str | None:
        if not self.rates.linear.loss.is_convex:
            return f"the {self.rates.linear.loss.name} loss is not known to be convex"
        penalised = self.regularizer.value(np.ones(self.dimension))
        return None if penalised else "nothing limits the weights. Add an l2 or l1 penalty"

    def minorant(self, at: Snapshot, multipliers: Vector | None) -> Minorant:
        """Any weighted mean of the groups' losses is at most their largest."""
        (values, jacobian), linear, extents = at.inner(), self.rates.linear, rates_extents(at)
        shares = np.maximum(at.outer_slopes() if multipliers is None else multipliers, 0.0)
        shares /= shares.sum()
        value = float(shares @ (values - LONG_ROUNDING * np.abs(values)))
        # That holds for the mean loss of all rows too.
        reached = linear.scores_reached(extents, at.objective)
        return of_linear_loss(linear, at.x, (value, shares @ jacobian, 1.0), extents, reached)

    def least_value(self, at: Snapshot) -> float:
        data = rates_extents(at).data
        assert data is not None
        return self.rates.linear.loss.least_mean(data.targets)

    def report(self, reader: Reader, at: Snapshot) -> dict[str, Any]:
        losses = dict(zip(self.rates.names(self.source), at.levels[0].value.tolist(), strict=True))
        return {"group_losses": losses} | self.rates.linear.report()
