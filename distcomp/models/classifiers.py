"""Classifiers under a constraint that is itself a mean over rows."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import permutations
from typing import Any

import numpy as np

from distcomp import checks
from distcomp.arrays import EPSILON, Array, Matrix, Rows, Vector, namespace, row_count
from distcomp.constraints import Constrained
from distcomp.data.source import Source
from distcomp.errors import InputError
from distcomp.kernels import losses
from distcomp.kernels.linear import LinearLoss
from distcomp.kernels.losses import Weighting
from distcomp.levels import NO_INPUT, Level, Linear
from distcomp.models import labels
from distcomp.models.centring import LinearModel, centred_loss
from distcomp.models.learning import SEPARABLE, feature_penalty
from distcomp.models.passes import GramTask, RowTerms, worth_fusing
from distcomp.problem import Curvature, Problem, Snapshot
from distcomp.tasks import MeanTask, Reader


class Rates(Level, ABC):
    """The objective and the constraints, as `mix @ means - bounds` of some means over all rows."""

    loss: LinearLoss
    mix: Matrix
    bounds: Vector

    @abstractmethod
    def means(self, x: Vector, rows: Rows, fused: bool) -> tuple[Vector, Matrix]:
        """The means and their gradients."""

    @abstractmethod
    def bends(self, shares: Vector, rows: Rows, terms: RowTerms) -> tuple[Array, Array]:
        """Each row's second derivative of `shares @ means`, and a bound on its size."""

    def report(self, reader: Reader, source: Source, x: Vector) -> dict[str, Any]:
        return {}

    def mixed(self, means: Array) -> Array:
        """Groups that are equal but for rounding must meet a bound of 0."""
        mixed = self.mix @ means
        return mixed * (np.abs(mixed) > 256 * EPSILON * (np.abs(self.mix) @ np.abs(means)))

    def value(self, x: Vector, u: Vector, rows: Rows) -> Vector:
        return np.asarray(self.mixed(self.means(x, rows, fused=False)[0]) - self.bounds)

    def jacobian(self, x: Vector, u: Vector, rows: Rows) -> Matrix:
        return np.asarray(self.mixed(self.means(x, rows, fused=False)[1]))

    def settings(self) -> tuple[float, ...]:
        return self.loss.kind, float(self.bounds[-1])


class ClassLosses(Rates):
    name = "losses of the classes"

    def __init__(self, bound: float, loss: LinearLoss, counts: list[Counter[Any]]) -> None:
        negative, positive = labels.two_classes(counts[0])
        self.loss, self.bounds = replace(loss, threshold=negative), np.array([0.0, bound])
        self.mix = np.diag([counts[0].total() / counts[0][each] for each in (positive, negative)])

    def means(self, x: Vector, rows: Rows, fused: bool) -> tuple[Vector, Matrix]:
        sums = self.loss.sums(rows, x, Weighting(losses.NEGATIVES), fused)
        values = [float(sums.losses @ chosen) for chosen in (1 - sums.weights, sums.weights)]
        everyone, negatives = sums.gradients / row_count(rows)
        return np.array(values) / row_count(rows), np.stack([everyone - negatives, negatives])

    def bends(self, shares: Vector, rows: Rows, terms: RowTerms) -> tuple[Array, Array]:
        share = namespace(rows[0]).where(terms.targets > 0, float(shares[0]), float(shares[1]))
        return share * terms.bends, share * terms.bend_bounds


class GroupProbabilities(Rates):
    name = "loss and disparities"

    def __init__(self, bound: float, loss: LinearLoss, counts: list[Counter[Any]]) -> None:
        self.loss = replace(loss, threshold=labels.two_classes(counts[0])[0])
        self.groups = labels.distinct(counts[1], "groups")
        if not 2 <= len(self.groups) <= labels.MOST_VALUES:
            found = "one" if len(self.groups) == 1 else "more"
            raise InputError(f"groups must hold 2 to {labels.MOST_VALUES} values, not {found}")
        self.shares = np.array([counts[1][each] for each in self.groups]) / counts[1].total()
        rows = np.diag(np.append(1.0, 1 / self.shares))
        self.mix = np.stack([rows[0], *(one - other for one, other in permutations(rows[1:], 2))])
        self.bounds = np.append(0.0, np.full(len(self.mix) - 1, bound))

    def codes(self, rows: Rows) -> Array:
        # Text stays on the host, also beside features on a GPU.
        groups = namespace(rows[2]).asarray(self.groups, dtype=rows[2].dtype)
        return namespace(rows[0]).asarray(groups.searchsorted(rows[2]))

    def by_group(self, codes: Array, numbers: Array) -> list[float]:
        return [float(numbers[codes == code].sum()) for code in range(len(self.groups))]

    def means(self, x: Vector, rows: Rows, fused: bool) -> tuple[Vector, Matrix]:
        codes, weighting = self.codes(rows), Weighting(losses.PROBABILITY, groups=len(self.groups))
        sums = self.loss.sums((*rows[:2], codes), x, weighting, fused)
        values = np.array([float(sums.losses.sum()), *self.by_group(codes, sums.weights)])
        return values / row_count(rows), sums.gradients / row_count(rows)

    def bends(self, shares: Vector, rows: Rows, terms: RowTerms) -> tuple[Array, Array]:
        share = namespace(rows[0]).asarray(shares[1:])[self.codes(rows)]
        # The probability's second derivative is the loss's times 1 - 2 p.
        skew, own = -terms.targets - 2 * terms.slopes, float(shares[0])
        return (own + share * skew) * terms.bends, (own + abs(share)) * terms.bend_bounds

    def report(self, reader: Reader, source: Source, x: Vector) -> dict[str, Any]:
        means = reader.reduce(source, GroupRates(self, x)).arrays
        probabilities, rates = (each / self.shares for each in means)
        names = list(map(str, self.groups))
        return {
            "mean_probabilities": dict(zip(names, probabilities.tolist(), strict=True)),
            "positive_rates": dict(zip(names, rates.tolist(), strict=True)),
            "disparity": float(np.ptp(probabilities)),
            "rate_disparity": float(np.ptp(rates)),
        }


@dataclass(frozen=True)
class GroupRates(MeanTask):
    level: GroupProbabilities
    x: Vector

    def means(self, rows: Rows) -> tuple[Vector, ...]:
        scores, codes = self.level.loss.scores(rows[0], self.x), self.level.codes(rows)
        decisions = 0.5 + 0.5 * np.tanh(scores / 2), scores > 0
        return tuple(np.array(self.level.by_group(codes, each)) / len(codes) for each in decisions)


@dataclass(frozen=True)
class RatesPass(MeanTask):
    level: Rates
    x: Vector
    fused: bool

    def means(self, rows: Rows) -> tuple[Vector, Matrix]:
        return self.level.means(self.x, rows, self.fused)


@dataclass(frozen=True)
class RatesGram(GramTask):
    level: Rates
    shares: Vector

    def weights(self, rows: Rows, terms: RowTerms) -> tuple[Array, Array, tuple[Any, ...]]:
        return *self.level.bends(self.shares, rows, terms), ()


class ConstrainedClassifier(LinearModel):
    array_names = ("X", "y", "groups")

    def __init__(
        self,
        source: Source,
        build: Callable[[list[Counter[Any]]], Rates],
        l2: float,
        intercept: bool,
        counts: list[Counter[Any]] | None,
    ) -> None:
        self.source = source
        self._with_counts = partial(ConstrainedClassifier, source, build, l2, intercept)
        # Until the workers have counted the labels, the level only gives the problem its shape.
        self.rates = build(counts or [Counter((0, 1)), Counter((0, 1))])
        self.rates.source, self.loss = source, self.rates.loss
        super().__init__(
            [self.rates, Constrained()],
            source.shapes[0][0] + bool(intercept),
            feature_penalty(source, 0.0, l2, intercept),
            names=labels.variable_names(source, intercept),
        )

    def prepare(self, reader: Reader) -> Problem:
        return self._with_counts(labels.current_counts(reader, self.source))

    def conditioned(self, reader: Reader) -> Problem:
        problem, rates = copy(self), copy(self.rates)
        problem.loss = rates.loss = centred_loss(reader, self.source, self.loss)
        problem.rates, problem.levels = rates, [rates, self.levels[-1]]
        return problem

    def evaluate(self, reader: Reader, x: Vector, near: Snapshot | None) -> Snapshot:
        rates, last = self.rates, self.levels[-1]
        task = RatesPass(rates, x, worth_fusing(self.source))
        means, gradients = reader.reduce(self.source, task).arrays
        values = rates.mixed(means) - rates.bounds
        first = Linear(x, NO_INPUT, values, rates.mixed(gradients))
        return self.snapshot(
            x, [first, Linear(x, values, values[:1], last.jacobian(x, values, ()))]
        )

    def curvature(
        self, reader: Reader, at: Snapshot, weights: Vector | None, sample: int | None, full: bool
    ) -> Curvature:
        assert weights is not None
        task = RatesGram(self.rates.loss, at.x, full, self.rates, weights @ self.rates.mix)
        matrix, sizes = reader.reduce(self.source, task, sample).arrays
        return Curvature(matrix if full else np.abs(matrix), sizes)

    def no_minimum(self, at: Snapshot) -> str | None:
        free = not self.regularizer.value(np.ones(self.dimension))
        vanishes = self.rates.loss.kind == losses.LOGISTIC and at.objective < 1e-10
        return SEPARABLE if free and vanishes and at.violation < 1e-6 else None

    def report(self, reader: Reader, x: Vector) -> dict[str, Any]:
        return self.rates.report(reader, self.source, x)


@checks.keywords
def neyman_pearson(
    X: Any,
    y: Any,
    max_negative_loss: float,
    loss: str = "logistic",
    l2: float = 0.0,
    intercept: bool = True,
) -> Problem:
    """The least mean loss on the positives, with that on the negatives at most the bound."""
    bound = checks.positive("max_negative_loss", max_negative_loss)
    build = partial(ClassLosses, bound, LinearLoss(labels.loss_named(loss), bool(intercept)))
    source = labels.labelled_source(X, True, y=y)
    return ConstrainedClassifier(source, build, l2, intercept, labels.counts_in_memory(source))


@checks.keywords
def fair_classifier(
    X: Any, y: Any, groups: Any, max_disparity: float, l2: float = 0.0, intercept: bool = True
) -> Problem:
    """The least logistic loss, with any two groups' mean probabilities within the bound.

    The result's `report` also gives each group's real rate of positive decisions.
    """
    bound = checks.non_negative("max_disparity", max_disparity)
    build = partial(GroupProbabilities, bound, LinearLoss(losses.LOGISTIC, bool(intercept)))
    source = labels.labelled_source(X, True, y=y, groups=groups)
    return ConstrainedClassifier(source, build, l2, intercept, labels.counts_in_memory(source))
