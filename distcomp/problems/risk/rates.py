"""Means of a linear loss over classes or groups of rows, as the outputs of one level."""

import math
from abc import abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
from scipy import linalg

from distcomp.core.arrays import EPSILON, TINY, Array, Matrix, Vector, namespace, to_host
from distcomp.core.batch import Batch
from distcomp.core.errors import InputError
from distcomp.core.snapshot import NO_INPUT, Linearization
from distcomp.core.source import Source
from distcomp.core.tasks import Means, MeanTask, Reader
from distcomp.losses.gram import RowTerms
from distcomp.losses.linear import LinearLoss
from distcomp.losses.targets import Counts, groups_of, two_classes
from distcomp.problems.levels.level import Level
from distcomp.runtime.kernels.elementary import exp
from distcomp.runtime.kernels.sums import RowFunction, Sums, Transform

# Rates that differ by less than this share of their size are equal but for rounding.
RATE_ROUNDING = 256 * EPSILON
# A pass keeps a gradient for each combination of groups.
MOST_CELLS = 1000


@dataclass(frozen=True)
class Members:
    """The rows of the positive class, which have this share of all rows' weight."""

    linear: LinearLoss
    share: float

    def multiples(self, batch: Batch) -> Array:
        """What turns a mean over all rows into one over these."""
        return (self.linear.targets(batch) > 0) / self.share

    def reweighted(self, batch: Batch) -> Batch:
        other = copy(batch)
        other.weights = other.host_weights = other.shares = batch.shares * self.multiples(batch)
        return other

    def rows(self, batch: Batch) -> Batch:
        kept = np.flatnonzero(to_host(self.multiples(batch)))
        return batch.taken(kept)


class Rates(Level):
    """The objective and the constraints, as `mix @ means - bounds` of some means over all rows."""

    linear: LinearLoss
    mix: Matrix
    bounds: Vector
    # Whether they are mean losses, and whether the objective is the largest of them all.
    is_convex = is_minimax = False

    @abstractmethod
    def means(
        self, x: Vector, batch: Batch, fused: bool, sizes: bool
    ) -> tuple[Vector, Matrix, Sums]:
        """The means and their gradients, and the pass that they come from."""

    @abstractmethod
    def curvatures(self, factors: Vector, batch: Batch, terms: RowTerms) -> tuple[Array, Array]:
        """Each row's second derivative of `factors @ means`, and a bound on its size."""

    def report(self, reader: Reader, source: Source, at: Linearization) -> dict[str, Any]:
        return {}

    def mixed(self, x: Vector, means: Vector, gradients: Matrix) -> Linearization:
        return Linearization(x, NO_INPUT, self._mix(means) - self.bounds, self._mix(gradients))

    def linearize(self, x: Vector, u: Vector, batch: Batch) -> Linearization:
        return self.mixed(x, *self.means(x, batch, fused=False, sizes=False)[:2])

    def value(self, x: Vector, u: Vector, batch: Batch) -> Vector:
        return self.linearize(x, u, batch).value

    def jacobian(self, x: Vector, u: Vector, batch: Batch) -> Matrix:
        return np.asarray(self.linearize(x, u, batch).jacobian)

    @property
    def in_objective(self) -> Members | None:
        """The rows whose mean loss is the objective, unless they are all."""
        return None

    def settings(self) -> tuple[Any, ...]:
        return *self.linear.loss.settings(), float(self.bounds[-1])

    def _mix(self, means: Array) -> Array:
        """Groups that are equal but for rounding must meet a bound of 0."""
        mixed = self.mix @ means
        return mixed * (np.abs(mixed) > RATE_ROUNDING * (np.abs(self.mix) @ np.abs(means)))


def loss_of_class(loss: Array, target: Array, sign: float) -> tuple[Array, Array]:
    is_member = 0.5 + 0.5 * sign * target
    return is_member * loss, is_member


def own_loss(loss: Array, target: Array) -> tuple[Array, Array]:
    return loss, 0.0 * target + 1.0


def probability(loss: Array, target: Array) -> tuple[Array, Array]:
    """Of the positive class, from the negative logarithm of that of the row's own class."""
    own = exp(-loss)
    return 0.5 + target * (own - 0.5), -target * own


class ClassLosses(Rates):
    name = "losses of the classes"
    is_convex = True

    def __init__(self, bound: float, linear: LinearLoss, counts: Counts) -> None:
        classes = two_classes(counts[0])
        self.linear, self.bounds = linear.for_classes(*classes), np.array([0.0, bound])
        negative, positive = classes[::-1] if self.linear.is_reversed else classes
        self.mix = np.diag(
            [sum(counts[0].values()) / counts[0][each] for each in (positive, negative)]
        )

    @property
    def in_objective(self) -> Members:
        return Members(self.linear, 1 / self.mix[0, 0])

    def means(
        self, x: Vector, batch: Batch, fused: bool, sizes: bool
    ) -> tuple[Vector, Matrix, Sums]:
        # The heavier class is found as what the lighter leaves of all rows, which cannot cancel.
        sign = 1 if self.mix[0, 0] > self.mix[1, 1] else -1
        sums = self.linear.sums(
            batch, x, Transform(RowFunction(loss_of_class, (sign,))), fused, sizes
        )
        heavier = batch.mean(sums.losses * (self.linear.targets(batch) == -sign))
        everyone, lighter = sums.gradients
        gradients = np.stack([lighter, everyone - lighter])
        return np.append(sums.values, heavier)[::sign], gradients[::sign], sums

    def curvatures(self, factors: Vector, batch: Batch, terms: RowTerms) -> tuple[Array, Array]:
        factor = namespace(terms.targets).where(terms.targets > 0, *map(float, factors))
        return factor * terms.curvatures, factor * terms.curvature_bounds


class OfGroups(Rates):
    """With several columns of groups, a pass sums each cell of their cross-tabulation."""

    def __init__(self, linear: LinearLoss, counts: Counts) -> None:
        self.linear, self.groups = linear, [groups_of(each) for each in counts]
        sizes = [len(each) for each in self.groups]
        if math.prod(sizes) > MOST_CELLS:
            raise InputError(
                f"the columns of groups make {math.prod(sizes):,} combinations, over the limit of "
                f"{MOST_CELLS:,}; merge some groups"
            )
        cells = np.indices(sizes).reshape(len(sizes), -1)
        # For each column, the rows that add up its groups' cells, and the groups' shares.
        self.members = [np.eye(size)[codes].T for size, codes in zip(sizes, cells, strict=True)]
        self.shares = [
            np.array([weights[each] for each in groups]) / sum(weights.values())
            for groups, weights in zip(self.groups, counts, strict=True)
        ]
        self.means_of = [
            rows / shares[:, None] for rows, shares in zip(self.members, self.shares, strict=True)
        ]
        self.cells = cells.shape[1]

    def names(self, source: Source) -> list[str]:
        if len(self.groups) == 1:
            return list(map(str, self.groups[0]))
        columns = source.group_columns or range(len(self.groups))
        return [
            f"{k}={each}" for k, groups in zip(columns, self.groups, strict=True) for each in groups
        ]

    def codes(self, batch: Batch) -> Array:
        codes = None
        for column, groups in zip(batch.arrays[2:], self.groups, strict=True):
            # Text stays on the host, also beside features on a GPU.
            known = namespace(column).asarray(groups, dtype=column.dtype)
            own = namespace(batch.arrays[0]).asarray(known.searchsorted(column))
            codes = own if codes is None else codes * len(groups) + own
        return codes

    def sums(
        self, function: RowFunction, x: Vector, batch: Batch, fused: bool, sizes: bool
    ) -> Sums:
        coded = batch.with_arrays(*batch.arrays[:2], self.codes(batch))
        return self.linear.sums(coded, x, Transform(function, groups=self.cells), fused, sizes)

    def by_row(self, factors: Vector, batch: Batch) -> Array:
        return namespace(batch.arrays[0]).asarray(factors)[self.codes(batch)]


class GroupLosses(OfGroups):
    """Its outputs are the groups' mean losses, with no constraint."""

    name = "losses of the groups"
    is_convex = is_minimax = True

    def __init__(self, linear: LinearLoss, counts: Counts) -> None:
        super().__init__(linear, counts)
        self.mix = np.vstack(self.means_of)
        self.bounds = np.zeros(len(self.mix))

    def means(
        self, x: Vector, batch: Batch, fused: bool, sizes: bool
    ) -> tuple[Vector, Matrix, Sums]:
        sums = self.sums(RowFunction(own_loss), x, batch, fused, sizes)
        return sums.values, sums.gradients[1:], sums

    def curvatures(self, factors: Vector, batch: Batch, terms: RowTerms) -> tuple[Array, Array]:
        factor = self.by_row(factors, batch)
        return factor * terms.curvatures, factor * terms.curvature_bounds

    def report(self, reader: Reader, source: Source, at: Linearization) -> dict[str, Any]:
        return {"group_losses": dict(zip(self.names(source), at.value.tolist(), strict=True))}


class GroupProbabilities(OfGroups):
    """With `by_label`, groups are compared among the rows of each true label: equalized odds."""

    name = "loss and disparities"

    def __init__(
        self,
        bound: float,
        by_label: bool,
        linear: LinearLoss,
        counts: Counts,
        over_rows: Callable[[MeanTask], Means | None],
    ) -> None:
        classes = two_classes(counts[0])
        super().__init__(linear.for_classes(*classes), counts[1:])
        # The true labels in the order of a group's cells, where those tell them apart.
        self.labels = (classes[::-1] if self.linear.is_reversed else classes) * by_label
        self.compared: list[tuple[Any, list[Matrix]]] = [(None, self.means_of)]
        if by_label:
            self._split_cells(over_rows)
        apart = [
            one - other
            for _, columns in self.compared
            for rows in columns
            for one, other in permutations(rows[rows.any(axis=1)], 2)
        ]
        if not apart:
            raise InputError("no two groups share a true label, so there is nothing to compare")
        self.mix = linalg.block_diag(1.0, np.stack(apart))
        self.bounds = np.append(0.0, np.full(len(self.mix) - 1, bound))

    def _split_cells(self, over_rows: Callable[[MeanTask], Means | None]) -> None:
        self.cells *= 2
        self.means_of = [np.repeat(each, 2, axis=1) for each in self.means_of]
        found = over_rows(CellShares(self))
        shares, self.compared = np.ones(self.cells) if found is None else found.arrays[0], []
        for label, within in zip(self.labels, np.eye(2), strict=True):
            members = [np.kron(each, within) for each in self.members]
            # A group that has no row of this label has no mean, and a row of zeros.
            totals = [np.where(each @ shares > 0, each @ shares, np.inf) for each in members]
            rows = [each / total[:, None] for each, total in zip(members, totals, strict=True)]
            self.compared.append((label, rows))

    def codes(self, batch: Batch) -> Array:
        codes = super().codes(batch)
        return 2 * codes + (self.linear.targets(batch) > 0) if self.labels else codes

    def settings(self) -> tuple[Any, ...]:
        return *super().settings(), *["by label"] * bool(self.labels)

    def means(
        self, x: Vector, batch: Batch, fused: bool, sizes: bool
    ) -> tuple[Vector, Matrix, Sums]:
        sums = self.sums(RowFunction(probability), x, batch, fused, sizes)
        return np.append(batch.mean(sums.losses), sums.values), sums.gradients, sums

    def curvatures(self, factors: Vector, batch: Batch, terms: RowTerms) -> tuple[Array, Array]:
        factor = self.by_row(factors[1:], batch)
        # The probability's second derivative is the loss's times 1 - 2 p.
        skew, own = -terms.targets - 2 * terms.slopes, float(factors[0])
        return (own + factor * skew) * terms.curvatures, (
            own + abs(factor)
        ) * terms.curvature_bounds

    def report(self, reader: Reader, source: Source, at: Linearization) -> dict[str, Any]:
        means = reader.reduce(source, GroupRates(self, at.x)).arrays

        def by_group(columns: list[Matrix], shares: list[Vector]) -> dict[str, Any]:
            rows = zip(self.names(source), np.vstack(columns), np.concatenate(shares), strict=True)
            named = [(name, row > 0, share) for name, row, share in rows if row.any()]
            return {
                key: {name: float(cells @ each / share) for name, cells, share in named}
                for key, each in zip(("mean_probabilities", "positive_rates"), means, strict=True)
            }

        report = by_group(self.means_of, self.shares)
        compared = [rows[rows.any(axis=1)] for _, columns in self.compared for rows in columns]
        for key, each in zip(("disparity", "rate_disparity"), means, strict=True):
            report[key] = float(max(np.ptp(rows @ each) for rows in compared))
        if self.labels:
            report["by_label"] = {
                str(label): by_group(rows, [1 / (each.max(axis=1) + TINY) for each in rows])
                for label, rows in self.compared
            }
        return report


@dataclass(frozen=True)
class CellShares(MeanTask):
    level: OfGroups

    def means(self, batch: Batch) -> tuple[Vector]:
        codes = self.level.codes(batch)
        return (np.array([batch.mean(1.0 * (codes == k)) for k in range(self.level.cells)]),)


@dataclass(frozen=True)
class GroupRates(MeanTask):
    level: GroupProbabilities
    x: Vector

    def means(self, batch: Batch) -> tuple[Vector, ...]:
        linear, codes = self.level.linear, self.level.codes(batch)
        scores, groups = linear.scores(batch.arrays[0], self.x), range(self.level.cells)
        return tuple(
            np.array([batch.mean(decisions * (codes == code)) for code in groups])
            for decisions in (linear.loss.predict(scores), 1.0 * (scores > 0))
        )
