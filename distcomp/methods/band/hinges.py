"""A primal-dual interior-point method for a quadratic plus many hinges of few variables.

    minimise  c.y + y.Hy / 2 + sum_k w_k max(e_k(y), 0)    subject to  E y = b

Each `e_k` is affine. A hard hinge is the constraint `e_k <= 0`. With the hinges' slacks eliminated,
a step is one system in `y`, as in Portnoy and Koenker's "The Gaussian Hare and the Laplacian
Tortoise". The steps are Mehrotra's.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distcomp.core.arrays import TINY, Array, Indices, Matrix, Vector, is_sparse
from distcomp.methods.band.hinge_sums import Coupling, Sums
from distcomp.solver.linalg.cholesky import dense_solver

MOST_STEPS = 150
# A step goes this share of the way to the boundary.
TO_BOUNDARY = 0.995
# Mehrotra's power for the centring parameter.
CENTRING_POWER = 3
# A predictor is short if less than this share of it can be taken.
SHORT = 0.05
# The gap is kept above this share of the infeasibility, as steps lose their digits with it.
LEAD = 1e-4
# Once the error is below NEAR, this many steps without a lower one show that rounding is left.
NEAR, IDLE_STEPS = 1e-9, 3
# Steps are refined below this gap.
REFINED = 1e-7
# A central point's products are within this share of their mean, after at most so many steps.
CENTRAL, CENTRING_STEPS = 0.05, 20
# A limit is loosened by this share of its smoothing. Its dual weight stays near the inverse.
SHIFT = 0.1


class Entries(NamedTuple):
    """Hinges of one variable each."""

    variables: Indices
    signs: Vector


class Exponentials(NamedTuple):
    """The terms of these rows are `z exp(e / z + log_weights)`, where `z` is that variable."""

    rows: slice
    z: int
    log_weights: Vector


@dataclass(frozen=True)
class Program:
    """The hinges of `rows` come first, then those of `limits`, and then those of `entries`."""

    linear: Vector
    # A vector for a diagonal one.
    hessian: Array
    equations: Matrix
    targets: Vector
    rows: Array
    entries: Entries
    offsets: Vector
    # A hard hinge's weight only scales its dual.
    weights: Vector
    hard: NDArray[np.bool_]
    # Each hinge's weight in the barrier. Equal ones take the fewest steps.
    barriers: Vector
    exponentials: tuple[Exponentials, ...] = ()
    limits: Matrix | None = None
    sums: Sums | None = None

    @cached_property
    def first_entry(self) -> int:
        return len(self.offsets) - len(self.entries.variables)

    @cached_property
    def count(self) -> int:
        return int(self.rows.shape[0])

    @cached_property
    def soft(self) -> Vector:
        return np.where(self.hard, 0.0, 1.0)

    @cached_property
    def barrier_weight(self) -> float:
        return float(self.barriers @ (1 + self.soft))

    @cached_property
    def smoothings(self) -> Vector:
        """Over what range of its excess each hinge is smoothed, for a barrier parameter of 1."""
        return self.barriers / self.weights

    @cached_property
    def shifts(self) -> Vector:
        """Limits may leave no interior, as a leverage of 1 does with a budget of 1, and then their
        dual weights would grow without end. So the central path loosens them with the barrier.
        """
        shifts = SHIFT * self.hard * (self.limits is not None)
        shifts[: self.count] = 0.0
        return shifts

    def times(self, y: Vector) -> Vector:
        limits = y[:0] if self.limits is None else self.limits @ y
        entries = self.entries.signs * y[self.entries.variables]
        return np.concatenate([self.rows @ y, limits, entries])

    def transposed(self, multiples: Vector) -> Vector:
        own = self.entries.signs * multiples[self.first_entry :]
        total: Vector = self.rows.T @ multiples[: self.count]
        if self.limits is not None:
            total += multiples[self.count : self.first_entry] @ self.limits
        return total + np.bincount(self.entries.variables, own, len(self.linear))

    def curved(self, y: Vector) -> Vector:
        product: Vector = self.hessian * y if self.hessian.ndim == 1 else self.hessian @ y
        return product

    def gram(self, weights: Vector) -> Matrix:
        roots = np.sqrt(weights[: self.count])[:, None]
        scaled = self.rows.multiply(roots).tocsr() if is_sparse(self.rows) else self.rows * roots
        gram = scaled.T @ scaled
        matrix: Matrix = gram.toarray() if is_sparse(gram) else gram
        if self.limits is not None:
            matrix += (self.limits.T * weights[self.count : self.first_entry]) @ self.limits
        diagonal = np.bincount(self.entries.variables, weights[self.first_entry :], len(matrix))
        if self.hessian.ndim == 1:
            diagonal += self.hessian
        else:
            matrix += self.hessian
        matrix[np.diag_indices_from(matrix)] += diagonal
        return matrix


class Point(NamedTuple):
    y: Vector
    # Each excess is `above - below`.
    below: Vector
    above: Vector
    multipliers: Vector
    # Each hinge's dual weight over its own, and what that leaves of its total, which is 1 unless it
    # is in a sum. A hard hinge's rest stays 1.
    shares: Vector
    rests: Vector

    def moved(self, step: "Point", primal: float, dual: float) -> "Point":
        lengths = primal, primal, primal, dual, dual, dual
        return Point(*(a + length * b for a, b, length in zip(self, step, lengths, strict=True)))

    def gap(self, program: Program) -> float:
        return float(program.weights @ (self.shares * self.below + self.rests * self.above))


def starting_point(program: Program, y: Vector, gap: float) -> Point:
    """Soft hinges are on the central path for this `y`, and hard ones have ample slack."""
    excess, hard, sums = program.times(y) + program.offsets, program.hard, program.sums
    totals = 1.0 if sums is None else np.where(hard, 1.0, sums.totals(sums.first))
    products = gap / program.barrier_weight * program.smoothings
    barrier = products / totals
    root = np.hypot(excess, 2 * barrier)
    near, far = barrier + 2 * barrier**2 / (root + abs(excess)), barrier + (root + abs(excess)) / 2
    below = np.where(hard, np.maximum(-excess, 0.0) + barrier, np.where(excess > 0, near, far))
    above = np.where(excess > 0, far, near)
    if sums is not None:
        shares = sums.first / program.weights[sums.places]
        below[sums.places] = products[sums.places] / shares
        above[sums.places] = products[sums.places] / (1 - shares)
    rests, multipliers = np.where(hard, 1.0, products / above), np.zeros(len(program.targets))
    return Point(y, below, above * program.soft, multipliers, products / below, rests)


class Linearised:
    """The conditions of optimality around a point."""

    def __init__(self, program: Program, point: Point) -> None:
        self.program, self.point, sums = program, point, program.sums
        self.duals = duals = program.weights * point.shares
        self.gap = point.gap(program)
        self.dual = program.linear + program.curved(point.y) + program.transposed(duals)
        self.dual += point.multipliers @ program.equations
        self.excess = program.times(point.y) + program.offsets
        self.equations = program.equations @ point.y - program.targets
        self.resistance = point.below / point.shares + point.above / point.rests
        self.totals = np.ones(len(duals)) if sums is None else sums.totals(duals[sums.places])
        # The exponential terms' conditions have a column for `z`.
        self.columns: dict[int, Vector] = {}
        for rows, place, log_weights in program.exponentials:
            logs, z = (
                np.log(duals[rows] / self.totals[rows]) - log_weights,
                max(point.y[place], 0.0),
            )
            self.columns[place] = np.zeros(len(duals))
            self.columns[place][rows] = -logs
            self.excess[rows] -= z * logs
            self.dual[place] += duals[rows] @ (1 - logs)
            self.resistance[rows] += z / point.shares[rows]
        self.primal = self.excess + point.below - point.above
        self.coupling = None if sums is None else self._couple(sums)

    def _couple(self, sums: Sums) -> Coupling:
        """It adds the sums' terms to the residuals."""
        program, point = self.program, self.point
        quadratic, gradients = sums.quadratic(point.y)
        self.dual += self.duals[sums.places] @ gradients
        values, by_share = point.above.copy(), point.above / point.rests
        by_total = by_share * point.below / point.shares / self.resistance
        for rows, place, _ in program.exponentials:
            # An exponential term is `z` times its share over its total.
            ratios, z = (point.shares / self.totals)[rows], max(point.y[place], 0.0)
            values[rows], by_share[rows] = z * ratios, z / self.totals[rows]
            by_total[rows] = (by_share * point.below / self.totals / self.resistance)[rows]
            gradients[:, place] += sums.multiples[:, rows] @ (program.weights[rows] * ratios)
        self.excess[sums.places] += quadratic
        self.primal[sums.places] += quadratic + sums.multiples @ (program.weights * values)
        return Coupling(sums, program.weights, self.resistance, by_share, by_total, gradients)

    @cached_property
    def infeasibility(self) -> float:
        """In the objective's units, for variables of about the size 1."""
        duals = self.duals
        # A hard hinge's residual matters by its dual alone while its slack covers it.
        slack, weights = self.program.hard * self.point.below, self.program.weights
        uncovered = np.maximum(abs(self.primal) - slack, 0.0)
        if (sums := self.program.sums) is not None:
            # So does that of a hinge in a sum, while the sum's slack covers it.
            inside = sums.multiples @ (weights * uncovered) + abs(self.primal[sums.places])
            uncovered *= sums.in_objective
            uncovered[sums.places] = np.maximum(inside - self.point.below[sums.places], 0.0)
        primal = duals @ abs(self.primal) + weights @ uncovered
        dual = abs(self.dual)
        for z in self.columns:
            # Near z = 0, the dual of its sign takes up what is left of its condition.
            spare = duals[self.program.first_entry :][self.program.entries.variables == z]
            dual[z] = max(dual[z] - spare.sum(), dual[z] * min(abs(self.point.y[z]), 1.0))
        return float(primal + abs(self.equations).sum() + dual.max())

    @cached_property
    def value(self) -> float:
        """The Lagrangian's, which lies below the optimum by about the gap."""
        program, y, duals = self.program, self.point.y, self.duals
        value = (program.linear + program.curved(y) / 2) @ y
        value += self.point.multipliers @ self.equations
        for rows, z, _ in program.exponentials:
            value += y[z] * duals[rows].sum()
        return float(value + duals @ self.excess)

    @property
    def error(self) -> float:
        return self.gap + self.infeasibility

    def step(self, barrier: float, predictor: Point | None = None, share: float = 1.0) -> Point:
        """Newton's step to the central path's point for this barrier parameter."""
        program, point = self.program, self.point
        barriers = barrier * program.smoothings
        lower = barriers / point.shares - point.below
        upper = barriers * program.soft / point.rests - point.above
        if predictor is not None:
            lower -= share * predictor.shares * predictor.below / point.shares
            upper -= share * predictor.rests * predictor.above / point.rests
        y, multipliers = np.zeros_like(point.y), np.zeros_like(point.multipliers)
        primal, coupling = self.primal - program.shifts * barriers, self.coupling
        alone = (primal + lower - upper) / self.resistance
        shares = alone if coupling is None else coupling.step(alone, y, upper)
        # Near the end the matrix is ill-conditioned, and a step is refined.
        for _ in range(1 if predictor is None or self.gap > REFINED else 2):
            right = -self.dual - self._transposed(program.weights * shares)
            right -= program.curved(y) + multipliers @ program.equations
            if coupling is not None:
                right -= (program.weights * shares)[coupling.sums.places] @ coupling.gradients
                right -= self.duals[coupling.sums.places] @ coupling.sums.quadratic(y)[1]
            move, more = self._solve(right, self.equations + program.equations @ y)
            change = program.times(move)
            for z, column in self.columns.items():
                change += column * move[z]
            change /= self.resistance
            y, multipliers, alone = y + move, multipliers + more, alone + change
            shares = shares + (change if coupling is None else coupling.step(change, move))
        rests = -shares
        if (sums := program.sums) is not None:
            # It is the total's step less the share's, in a form in which those do not cancel.
            totals = (program.weights * shares)[sums.places] @ sums.multiples
            rests = totals * point.below / point.shares / self.resistance - alone
            rests[sums.places] = -shares[sums.places]
        below = lower - point.below / point.shares * shares
        above = upper - point.above / point.rests * rests
        return Point(y, below, above, multipliers, shares, rests * program.soft)

    def _transposed(self, multiples: Vector) -> Vector:
        total = self.program.transposed(multiples)
        for z, column in self.columns.items():
            total[z] += column @ multiples
        return total

    def lengths(self, step: Point, share: float) -> tuple[float, float]:
        point, program = self.point, self.program

        def length(*pairs: tuple[Vector, Vector]) -> float:
            return share / max(share, *(-float(np.min(b / (a + TINY))) for a, b in pairs))

        primal = length((point.below, step.below), (point.above, step.above))
        dual = length((point.shares, step.shares), (point.rests, step.rests))
        # Only a linear program's two sides can move apart.
        coupled = (
            self.columns or program.hessian.any() or (program.sums and program.sums.curvatures)
        )
        return (min(primal, dual),) * 2 if coupled else (primal, dual)

    @cached_property
    def _solve(self) -> Callable[[Vector, Vector], tuple[Vector, Vector]]:
        program, equations = self.program, self.program.equations
        weights = program.weights / self.resistance
        if (sums := program.sums) is not None:
            weights[sums.places] = 0.0
        matrix = program.gram(weights)
        if sums is not None and self.coupling is not None:
            matrix += self.coupling.matrix(self._transposed)
            matrix += sums.curvature(self.duals[sums.places])
        for z, column in self.columns.items():
            border = program.transposed(weights * column)
            matrix[z] += border
            matrix[:, z] += border
            matrix[z, z] += weights @ column**2
        # Where only the equations hold the variables, they must be in the matrix too.
        pull = 1 / (equations**2 @ (1 / matrix.diagonal()))
        matrix += (equations.T * pull) @ equations
        if not np.isfinite(matrix).all():
            raise np.linalg.LinAlgError
        inverse = dense_solver(matrix.T)
        across = inverse(equations.T)
        schur = np.linalg.inv(equations @ across)

        def solve(right: Vector, off: Vector) -> tuple[Vector, Vector]:
            y = inverse(right - (pull * off) @ equations)
            multipliers = schur @ (equations @ y + off)
            return y - across @ multipliers, multipliers

        return solve


def iterates(program: Program, point: Point, least_gap: float) -> Iterator[Linearised]:
    while True:
        here = Linearised(program, point)
        yield here
        try:
            predictor = here.step(0.0)
        except np.linalg.LinAlgError:
            return
        lengths = here.lengths(predictor, 1.0)
        reached = point.moved(predictor, *lengths).gap(program)
        # The second-order term of a step that is cut very short would mislead.
        trusted = min(1.0, min(lengths) / SHORT)
        centring = min(max(reached / here.gap, 0.0), 1.0) ** CENTRING_POWER
        gap = max(centring * here.gap, least_gap, min(LEAD * here.infeasibility, here.gap))
        step = here.step(gap / program.barrier_weight, predictor, trusted)
        point = point.moved(step, *here.lengths(step, TO_BOUNDARY))


def solved(
    program: Program,
    point: Point,
    enough: Callable[[Linearised], bool],
    most: int = MOST_STEPS,
    least_gap: float = 0.0,
) -> Linearised:
    """The first point that is `enough`, or else the best. No step aims below `least_gap`."""
    best, idle = None, 0
    for here in islice(iterates(program, point, least_gap), most):
        if best is None or here.error < best.error:
            best, idle = here, 0
        else:
            idle += best.error < NEAR
        if enough(here):
            return here
        if idle == IDLE_STEPS:
            break
    assert best is not None
    return best


def centred(here: Linearised) -> Linearised:
    """The central path's point with the same gap."""
    program, barrier = here.program, here.gap / here.program.barrier_weight
    barriers = barrier * program.smoothings
    for _ in range(CENTRING_STEPS):
        point = here.point
        off = abs(point.shares * point.below / barriers - 1)
        off += program.soft * abs(point.rests * point.above / barriers - 1)
        if off.max() < CENTRAL:
            break
        try:
            step = here.step(barrier)
        except np.linalg.LinAlgError:
            break
        here = Linearised(program, point.moved(step, *here.lengths(step, TO_BOUNDARY)))
    return here
