"""A function of a linear model's rates, with its snapshot in one pass."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distcomp.core.arrays import LONG_ROUNDING, Array, Vector
from distcomp.core.batch import NO_ROWS, Batch
from distcomp.core.snapshot import Hessian, HessianRequest, Snapshot
from distcomp.core.source import Source
from distcomp.core.tasks import Means, Reader, Task
from distcomp.losses.extents import Extents
from distcomp.losses.gram import GramTask, RowTerms
from distcomp.losses.linear import LinearLoss, worth_fusing
from distcomp.losses.targets import Counts, CountValues, over_targets
from distcomp.problems.levels.constraints import Constrained
from distcomp.problems.minorant import Minorant, of_linear_loss
from distcomp.problems.penalties.regularizer import Regularizer
from distcomp.problems.problem import Problem
from distcomp.problems.risk.learning import SEPARABLE
from distcomp.problems.risk.rates import Rates

# With the constraints met to `FEASIBLE`, a loss below `VANISHED` shows that classes are separable.
VANISHED, FEASIBLE = 1e-10, 1e-6


@dataclass(frozen=True, kw_only=True)
class RatesSnapshot(Snapshot):
    extents: Extents


@dataclass(frozen=True)
class RatesPass(Task[tuple[Means, Extents]]):
    level: Rates
    x: Vector
    fused: bool
    finds_ranges: bool

    @property
    def has_kernel(self) -> bool:
        return self.level.linear.has_kernel()

    def compute(self, batch: Batch) -> tuple[Means, Extents]:
        means, gradients, sums = self.level.means(self.x, batch, self.fused, self.finds_ranges)
        return Means(batch.total, (means, gradients)), self.level.linear.extents(sums, batch)

    def merge(
        self, earlier: tuple[Means, Extents], later: tuple[Means, Extents]
    ) -> tuple[Means, Extents]:
        return earlier[0].merged(later[0]), earlier[1].merged(later[1])


@dataclass(frozen=True)
class RatesGram(GramTask):
    level: Rates
    of_means: Vector

    def factors(
        self, batch: Batch, terms: RowTerms
    ) -> tuple[Array, Array, list[Array], list[Array]]:
        return *self.level.curvatures(self.of_means, batch, terms), [], []


class RatesProblem(Problem):
    """A level of rates, and an outer function."""

    array_names = ("X", "y", "groups")
    source: Source
    rates: Rates

    def evaluate(self, reader: Reader, x: Vector, near: Snapshot | None) -> Snapshot:
        task = RatesPass(self.rates, x, worth_fusing(self.source), near is None)
        means, extents = reader.reduce(self.source, task)
        first = self.rates.mixed(x, *means.arrays)
        plain = self.snapshot(x, [first, self.levels[-1].linearize(x, first.value, NO_ROWS)])
        extents = extents if near is None else replace(extents, data=rates_extents(near).data)
        return RatesSnapshot(**vars(plain), extents=extents)

    def column_sizes(self, at: Snapshot) -> Vector | None:
        data = rates_extents(at).data
        return None if data is None else data.column_sizes

    def gram(self, at: Snapshot, request: HessianRequest) -> RatesGram:
        assert request.multipliers is not None
        of_means = request.multipliers @ self.rates.mix
        return RatesGram(self.rates.linear, at.x, request.full, self.rates, of_means)

    def hessian(self, reader: Reader, at: Snapshot, request: HessianRequest) -> Hessian:
        matrix, sizes = reader.reduce(self.source, self.gram(at, request), request.sample).arrays
        return Hessian(matrix if request.full else np.abs(matrix), sizes)

    def no_minimum(self, at: Snapshot) -> str | None:
        free = not self.regularizer.value(np.ones(self.dimension))
        vanished = self.rates.linear.loss.never_vanishes and at.objective < VANISHED
        return SEPARABLE if free and vanished and at.violation < FEASIBLE else None


class ConstrainedClassifier(RatesProblem):
    def __init__(
        self,
        source: Source,
        build: Callable[[LinearLoss, Counts], Rates],
        linear: LinearLoss,
        regularizer: Regularizer,
        names: Sequence[str] | None,
        reader: Reader | None = None,
    ) -> None:
        self.source, self.build, self.centring = source, build, linear.centring
        # Until the workers have counted the labels, the level only gives the problem its shape.
        counts = over_targets(reader, source, CountValues())
        self.rates = build(
            linear if counts else replace(linear, positive=None), counts or [{0: 1.0, 1: 1.0}] * 2
        )
        self.rates.linear = replace(self.rates.linear, positive=linear.positive)
        self.rates.source, dimension = source, source.shapes[0][0] + linear.intercept
        super().__init__([self.rates, Constrained()], dimension, regularizer, names=names)

    def prepare(self, reader: Reader, presolve: bool) -> Problem:
        source, linear = self.source, self.rates.linear
        linear = linear.presolved(reader, source) if presolve else linear
        return ConstrainedClassifier(
            source, self.build, linear, self.regularizer, self.names, reader
        )

    def why_no_bound(self) -> str | None:
        if not self.rates.are_class_losses:
            return "a limit on the groups' mean probabilities is not convex"
        if not self.rates.linear.loss.is_convex:
            return f"the {self.rates.linear.loss.name} loss is not known to be convex"
        penalised = self.regularizer.value(np.ones(self.dimension))
        return None if penalised else "nothing limits the weights. Add an l2 penalty"

    def minorant(self, at: Snapshot, multipliers: Vector | None) -> Minorant:
        """Of the Lagrangian, which is at most the objective wherever the constraint holds."""
        (values, jacobian), rates = at.inner(), self.rates
        factors = np.array([1.0, 0.0]) if multipliers is None else np.maximum(multipliers, 0.0)
        value = factors @ values - LONG_ROUNDING * (factors @ rates.bounds)
        # The heavier class's sums are found from those of all rows, which are at most twice as
        # many.
        tangent = float(value), factors @ jacobian, 2 * float(factors.sum())
        reached = rates.linear.loss.scores_of_classes(at.objective, rates.bounds[1])
        return of_linear_loss(rates.linear, at.x, tangent, rates_extents(at), reached)

    def least_value(self, at: Snapshot) -> float:
        return 0.0

    def report(self, reader: Reader, at: Snapshot) -> dict[str, Any]:
        return self.rates.report(reader, self.source, at.x)


def rates_extents(at: Snapshot) -> Extents:
    assert isinstance(at, RatesSnapshot)
    return at.extents
