"""A classifier under constraints on its rates, with its snapshot in one pass."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distcomp.core.arrays import Array, Matrix, Vector
from distcomp.core.batch import NO_ROWS, Batch
from distcomp.core.snapshot import Hessian, HessianRequest, Snapshot
from distcomp.core.source import Source
from distcomp.core.tasks import MeanTask, Reader
from distcomp.levels.constraints import Constrained
from distcomp.losses.linear import LinearLoss, worth_fusing
from distcomp.objectives.gram import GramTask, RowTerms
from distcomp.objectives.learning import SEPARABLE
from distcomp.objectives.problem import Problem
from distcomp.objectives.rates import Rates
from distcomp.objectives.targets import Counts, CountValues, over_targets
from distcomp.penalties.regularizer import Regularizer

# With the constraints met to `FEASIBLE`, a loss below `VANISHED` shows that classes are separable.
VANISHED, FEASIBLE = 1e-10, 1e-6


@dataclass(frozen=True)
class RatesPass(MeanTask):
    level: Rates
    x: Vector
    fused: bool

    def means(self, batch: Batch) -> tuple[Vector, Matrix]:
        return self.level.means(self.x, batch, self.fused)


@dataclass(frozen=True)
class RatesGram(GramTask):
    level: Rates
    of_means: Vector

    def factors(
        self, batch: Batch, terms: RowTerms
    ) -> tuple[Array, Array, list[Array], list[Array]]:
        return *self.level.curvatures(self.of_means, batch, terms), [], []


class ConstrainedClassifier(Problem):
    array_names = ("X", "y", "groups")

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
        counts = over_targets(reader, source, CountValues()) or [{0: 1.0, 1: 1.0}] * 2
        self.rates = build(linear, counts)
        self.rates.source, dimension = source, source.shapes[0][0] + linear.intercept
        super().__init__([self.rates, Constrained()], dimension, regularizer, names=names)

    def prepare(self, reader: Reader, presolve: bool) -> Problem:
        source, linear = self.source, self.rates.linear
        linear = linear.presolved(reader, source) if presolve else linear
        return ConstrainedClassifier(
            source, self.build, linear, self.regularizer, self.names, reader
        )

    def evaluate(self, reader: Reader, x: Vector, near: Snapshot | None) -> Snapshot:
        task = RatesPass(self.rates, x, worth_fusing(self.source))
        first = self.rates.mixed(x, *reader.reduce(self.source, task).arrays)
        return self.snapshot(x, [first, self.levels[-1].linearize(x, first.value, NO_ROWS)])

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

    def report(self, reader: Reader, x: Vector) -> dict[str, Any]:
        return self.rates.report(reader, self.source, x)
