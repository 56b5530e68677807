"""The problem around a snapshot, from its bands: a program of hinges on the bands' rows.

Rows outside a band keep their dual weights, and so enter as one linear term. If each row of the
band has its own weight, that gives a relaxation, whose optimum is a lower bound. If it also stands
for the rows that were left out, as it was taken by chance, that gives SVRG's unbiased estimate.
Smooth terms enter by their tangents and by the curvature of the Lagrangian.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from scipy import sparse

from distcomp.core.arrays import Array, Indices, Matrix, Vector, is_sparse
from distcomp.core.batch import Batch
from distcomp.core.errors import InputError
from distcomp.core.snapshot import HessianRequest, Snapshot
from distcomp.core.tasks import TYPICAL_ROWS
from distcomp.methods.band.rows import Curvature
from distcomp.methods.band.tail import KnownDuals, TailModel
from distcomp.methods.newton.refresh import is_small, sample_size
from distcomp.problems.regions.region import RegionDuals
from distcomp.problems.risk.hessian import Lagrangian
from distcomp.problems.risk.problem import RiskProblem, as_risk_problem
from distcomp.problems.risk.snapshot import RiskSnapshot
from distcomp.solver.run import Run

# A mean return is often this share of the returns' size, and it is what an l2 penalty resists.
RIDGE_SHARE = 1e-2
# Each step factors a matrix of this size at most, which takes half a gigabyte.
MOST_VARIABLES = 8000
# A step may break a constraint at this many times its foreseen multiplier, so that there always is
# one. Its merit charges for that by the second multiple of its own multiplier.
ELASTIC, MERIT = 10.0, 2.0


@dataclass(frozen=True)
class Multipliers:
    """A step's dual point, in the objective's units."""

    # Of the constraints, and the most that the step allowed them.
    constraints: Vector
    most: Vector
    region: RegionDuals
    budget: float

    @property
    def outputs(self) -> Vector:
        return np.append(1.0, self.constraints)

    @property
    def penalties(self) -> Vector:
        """For each unit by which a constraint is broken."""
        return np.minimum(MERIT * self.constraints, self.most)

    def merit(self, at: Snapshot) -> float:
        return at.objective + float(self.penalties @ np.maximum(at.constraints, 0.0))


class BandModel:
    """The variables are the step, and then each tail's own. They are scaled to move a score by
    about `unit`, and the objective by about `scale`.
    """

    free: Indices

    def __init__(
        self,
        run: Run,
        at: RiskSnapshot,
        known: Sequence[KnownDuals],
        damping: float,
        last: Multipliers | None,
    ) -> None:
        """`at` has its roots smoothed. `damping` moves the losses' curvature this share of the way
        to its bound. `last` are the multipliers of the step before.
        """
        problem = as_risk_problem(run.problem)
        self.problem, self.region, self.at = problem, problem.region, at
        self.damping, self.last, self.is_linear = damping, last, problem.row_losses.is_linear
        self.tails = [
            TailModel(problem, at, number, *each)
            for number, each in enumerate(zip(_gathered(run, problem, at), known, strict=True))
        ]
        # Where each tail's variables begin, after those of the step.
        *self.firsts, self.extra = np.cumsum([0, *(each.extra for each in self.tails)]).tolist()
        sets = problem.regularizer.polyhedron()
        assert sets is not None
        self.sets, self.ridge = sets, problem.regularizer.split_ridge(at.x.size)[0]
        self.columns = [each.column for each in self.tails]
        self.multiple = float(np.abs(at.weights[0, [0, *self.columns]]).sum()) or 1.0
        self._find_units()
        self._find_weights()
        self.curvature = self._curvature(run)

    def on(self, free: Indices) -> "BandModel":
        """The model in which only these variables move. Call it before any other use."""
        if len(free) > MOST_VARIABLES:
            raise InputError(
                f"{self.tails[0].risk.name} risk takes at most {MOST_VARIABLES:,} variables that "
                f"are not zero or on a bound, and this needs {len(free):,}. Add an l1 penalty or "
                "bounds, or use entropic risk or semideviation, which take any number"
            )
        other = copy(self)
        other.free = free
        return other

    def corrected(self, x: Vector) -> "BandModel":
        """The model in which each row's linearised loss is right at `x`."""
        other = copy(self)
        other.tails = [each.corrected(x, x - self.at.x) for each in self.tails]
        return other

    @property
    def is_complete(self) -> bool:
        return all(each.band.is_complete for each in self.tails)

    @cached_property
    def steps(self) -> Vector:
        """What a unit of each variable that moves is in `x`."""
        return self.unit / self.sizes[self.free]

    def row(self, gradient: Vector) -> Vector:
        """A gradient in `x` as one in the program's variables."""
        return np.append(gradient[self.free] * self.steps, np.zeros(self.extra))

    @cached_property
    def spans(self) -> list[slice]:
        """Of each tail's rows among all."""
        ends = np.cumsum([0, *(len(each.shares) for each in self.tails)]).tolist()
        return [slice(*each) for each in pairwise(ends)]

    @cached_property
    def rows(self) -> Array:
        """The gradients of the rows' excesses over their thresholds."""
        blocks = []
        for tail, first in zip(self.tails, self.firsts, strict=True):
            rows = tail.rows.scaled(tail.rows.slopes / self.loss_unit, self.free, self.steps)
            last = np.tile(-np.eye(1, self.extra, first), (rows.shape[0], 1))
            stack = partial(sparse.hstack, format="csr") if is_sparse(rows) else np.hstack
            blocks.append(stack([rows, last]))
        if len(blocks) > 1 and any(map(is_sparse, blocks)):
            return sparse.vstack(list(map(sparse.csr_array, blocks)), format="csr")
        return blocks[0] if len(blocks) == 1 else np.vstack(blocks)

    @cached_property
    def hessian(self) -> Array:
        """A vector where it is diagonal."""
        ridge = np.append(self.ridge[self.free] * self.steps**2, np.zeros(self.extra)) / self.scale
        if not self.curvature:
            return ridge
        matrix = sum(each.matrix(self.free, self.steps) for each in self.curvature) / self.scale
        return np.pad(matrix, (0, self.extra)) + np.diag(ridge)

    def measured_hessian(self) -> Matrix:
        """Of the Lagrangian, with any negative curvature."""
        every, units = np.arange(self.at.x.size), np.ones(self.at.x.size)
        parts = (
            k.matrix(every, units) if k.measured is None else k.measured for k in self.curvature
        )
        return sum(parts, np.diag(self.ridge))

    def curved(self, move: Vector) -> Vector:
        """The Hessian without the ridge, times a move of `x`."""
        return sum((each.times(move) for each in self.curvature), 0 * move)

    @cached_property
    def tangents(self) -> tuple[Vector, Matrix]:
        """Each output without its tails, and its gradient."""
        at, values, jacobian = self.at, self.at.values.copy(), self.at.jacobian.copy()
        weights = at.weights.copy()
        weights[:, self.columns] = 0.0
        values[at.rows] = (values[at.rows] - at.weights @ at.terms) + weights @ at.terms
        jacobian[at.rows] = weights * at.shares @ at.gradients
        return values, jacobian

    def scale_at(self, x: Vector) -> float:
        """The size of the objective's usual terms. An outlier must not pass for that."""
        if not self.is_linear:
            return self.scale
        tail = self.tails[0]
        rows = tail.rows.features[:: max(1, len(tail.shares) // TYPICAL_ROWS)]
        usual = np.median(np.abs(rows.toarray() if is_sparse(rows) else rows), axis=0)
        return self.multiple * self._held_size(x, np.where(usual > 0, usual, self.column_sizes))

    @cached_property
    def holding(self) -> float:
        """A size for a portfolio's weights, also where they are 0."""
        sets, ridge = self.sets, self.ridge.max()
        ends = np.abs([sets.lower, sets.upper])
        size = abs(sets.budget or 0.0) or ends.max(where=np.isfinite(ends), initial=0.0) or math.inf
        if ridge and not sets.budget:
            size = min(size, RIDGE_SHARE * self.multiple * np.median(self.column_sizes) / ridge)
        return float(size) if size < math.inf else 1.0

    def _held_size(self, x: Vector, sizes: Vector) -> float:
        return float(max(sizes @ np.abs(x), sizes.min() * self.holding))

    def _find_units(self) -> None:
        """A column that the bands miss has its largest size."""
        x, first = self.at.x, self.tails[0]
        self.largest = np.max([each.rows.largest for each in self.tails], axis=0)
        sizes = np.max([each.sizes(self.damping) for each in self.tails], axis=0)
        sizes = np.where(sizes > 0, sizes, self.largest)
        sizes = np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1.0)
        self.sizes = self.column_sizes = sizes
        slope = max(each.slope for each in self.tails) or 1.0
        if self.is_linear:
            self.unit = self._held_size(x, sizes)
            # An asset with small returns still moves by no more than the portfolio's own size.
            self.sizes = np.maximum(sizes, self.unit / max(np.abs(x).sum(), self.holding))
        else:
            size = np.average(np.abs(first.band.losses), weights=first.sampled)
            self.unit = float(size) / slope or 1.0
        self.loss_unit = slope * self.unit

    def _find_weights(self) -> None:
        """A constraint's usual multiplier makes it count as much as the objective."""
        at, costs, natural = self.at, self.region.costs, self.unit / self.sizes
        sizes = np.maximum(np.abs(at.terms), np.abs(at.gradients * natural).max(axis=1))
        sizes[self.columns] = self.loss_unit
        sizes[0] = sizes[0] if self.is_linear else self.loss_unit
        outputs = np.maximum(np.abs(at.values), np.abs(at.jacobian * natural).max(axis=1))
        outputs[at.rows] = np.abs(at.weights) @ sizes
        slopes = self.sets.l1 + (0.0 if costs is None else at.cost_weight * costs.rates)
        objective = outputs[0] + float((slopes * natural).max()) or self.loss_unit
        usual = objective / np.where(outputs[1:] > 0, outputs[1:], self.loss_unit)
        self.foreseen = usual if self.last is None else np.maximum(usual, self.last.constraints)
        weights = np.append(1.0, self.foreseen)[at.rows] @ at.weights
        for tail in self.tails:
            tail.weight = float(weights[tail.column])
        sizes[0] = self.loss_unit
        self.multiple = float(np.abs(weights) @ (sizes / self.loss_unit))
        self.scale = self.multiple * self.loss_unit

    def _curvature(self, run: Run) -> list[Curvature]:
        """The Lagrangian's, in parts. Each is convex, as it has the mean loss that it needs."""
        at, goal, last = self.at, self.problem.goal, self.last
        outputs = np.append(1.0, self.foreseen) if last is None else last.outputs
        weights, of_rates = goal.split(outputs, at.weights)
        is_smooth = bool(goal.smooth) or goal.rates is not None
        means = [weights[each.column] * each.risk.mean_needed for each in self.tails]
        weights[0] -= sum(means)
        means[0] += weights[0] * (not is_smooth)
        found = []
        for tail, of_mean in () if self.is_linear else zip(self.tails, means, strict=True):
            rows = weights[tail.column] * tail.row_weights() + of_mean * tail.sampled
            found.append(tail.rows.curvature(rows, self.damping, self.sizes))
        if is_smooth:
            found.append(
                smooth_curvature(run, at, Lagrangian.of(goal, at, weights, of_rates), self.sizes)
            )
        return found


def smooth_curvature(
    run: Run, at: RiskSnapshot, lagrangian: Lagrangian, sizes: Vector
) -> Curvature:
    problem = as_risk_problem(run.problem)
    request = HessianRequest(sample=None if is_small(run) else sample_size(run))
    hessian = problem.hessian_of(run, at, lagrangian, request)
    if not hessian.representative:
        hessian = problem.hessian_of(run, at, lagrangian, HessianRequest())
    return Curvature.of(hessian.matrix, sizes)


def _gathered(run: Run, problem: RiskProblem, at: RiskSnapshot) -> list[Batch]:
    """A row that is in several bands is read once."""
    places = [each.band.places for each in at.tails]
    if len(places) == 1:
        return [run.gather(problem.source, places[0])]
    union = np.unique(np.concatenate(places))
    rows = run.gather(problem.source, union)
    return [rows.taken(np.searchsorted(union, each)) for each in places]
