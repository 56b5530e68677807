"""From an interior-point solution of a cone program to the exact one, by Newton's method.

The duals and the slacks are the two signs of one vector, `duals - slacks`, so they are always in
their cones and complementary. Newton's method solves the equations that remain (Robinson's normal
map). A step ends where a constraint changes sides, which mends a wrong guess of the active set.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from distcomp.core.arrays import EPSILON, LONG_ROUNDING, TINY, Indices, Vector
from distcomp.solver.linalg.triplets import Triplets, joined

# A proximal term on the variables and the duals. Where redundant rows or a singular Hessian leave a
# choice, it keeps the interior point's, which is far from the other constraints.
PROXIMAL = 1e-12
# Each factorisation costs about an interior-point iteration, and this is as many as a solve takes.
MAX_FACTORISATIONS = 30
# Steps with one factorisation. A residual that halves each time crosses all digits in these.
MAX_STEPS = 50
# A residual that has stopped falling is rounding error if it is below this share of its terms.
ACCEPTED = 1e-12
# A dense factorisation is the quicker up to this size, or above this share of entries.
DENSE_SIZE, DENSE_SHARE = 200, 0.1
# A diagonal pivot, which keeps the ordering, is taken if it is this share of its column's largest.
PIVOT_SHARE = 0.01


class StandardForm(NamedTuple):
    """Minimise `y' quadratic y / 2 + linear . y` with `rows y + offsets` in a product of cones."""

    quadratic: Triplets
    linear: Vector
    rows: Triplets
    offsets: Vector
    # Each cone's first row, and whether it is an equation. A linear row is a cone of its own.
    heads: Indices
    equations: Any

    def slacks(self, y: Vector) -> Vector:
        return self.rows.times(y) + self.offsets

    def gradient(self, y: Vector, duals: Vector) -> Vector:
        """That of the Lagrangian."""
        return self.quadratic.times(y) + self.linear - self.rows.transposed_times(duals)


def polished(form: StandardForm, y: Vector, duals: Vector) -> tuple[Vector, Vector] | None:
    """Variables and duals that meet the optimality conditions to rounding, if they are found."""
    point = _Point(form, y, duals)
    for _ in range(MAX_FACTORISATIONS):
        if point.converge():
            return point.on_bounds(), point.duals / point.norms
        if not np.isfinite(point.residual):
            break
    return None


class _Point:
    """In each cone, `duals - slacks` is `(spectrum[0] (1, axis) + spectrum[1] (1, -axis)) / 2`.

    An `active` value of the spectrum is positive and belongs to the duals. A cone with none is
    inactive, one with both is at its apex, and one with the first alone is on its boundary.
    """

    def __init__(self, form: StandardForm, y: Vector, duals: Vector) -> None:
        rows, self.heads, self.given = form.rows, form.heads, form
        self.head = np.zeros(len(duals))
        self.head[self.heads] = 1.0
        self.cone = np.cumsum(self.head, dtype=np.int64) - 1
        # With rows of length 1, a slack and its dual can be compared.
        longest = np.zeros(len(self.heads))
        np.maximum.at(longest, self.cone, np.bincount(rows.rows, rows.values**2, len(duals)))
        self.norms = np.sqrt(np.where(longest > 0, longest, 1.0))[self.cone]
        self.form = form._replace(
            rows=rows._replace(values=rows.values / self.norms[rows.rows]),
            offsets=form.offsets / self.norms,
        )
        slacks = np.where(form.equations[self.cone], 0.0, self.form.slacks(y))
        difference = duals * self.norms - slacks
        self.y, self.tails = y, difference * (1 - self.head)
        self.spectrum = difference[self.heads] + np.outer([1, -1], self._lengths(self.tails))
        self.active = (self.spectrum > 0) | form.equations
        self.first_size = max(_largest(y), EPSILON)
        self._measure()

    def converge(self) -> bool:
        """Steps with one factorisation, until the active set changes or they gain no more."""
        newton_step = self._factorise()
        for _ in range(MAX_STEPS):
            last = self.residual
            if not self._advance(*newton_step()):
                return False
            if self.residual <= EPSILON or not self.residual < last / 2:
                break
        return self.residual <= ACCEPTED

    def on_bounds(self) -> Vector:
        """A variable that a tight row holds, alone or with others so held, is put on that row."""
        rows, y = self.given.rows, self.y.copy()
        linear = np.bincount(self.cone)[self.cone] == 1
        held = self.active[1, self.cone]
        tight = held | (linear & (self.slacks <= LONG_ROUNDING * self.primal_size))
        free = np.ones(len(y), dtype=bool)
        while True:
            unknown = free[rows.columns] & tight[rows.rows]
            alone = unknown & (np.bincount(rows.rows[unknown], minlength=len(held)) == 1)[rows.rows]
            values = -self.given.slacks(y * ~free)[rows.rows[alone]] / rows.values[alone]
            # A row says little about a variable whose coefficient is near its rounding error.
            columns = rows.columns[alone]
            near = np.abs(values - y[columns]) <= ACCEPTED * self.primal_size[rows.rows[alone]]
            if not near.any():
                return y
            y[columns[near]], free[columns[near]] = values[near] + 0.0, False

    def _lengths(self, tails: Vector) -> Vector:
        return np.sqrt(np.bincount(self.cone, tails * tails))

    def _measure(self) -> None:
        form, self.lengths = self.form, self._lengths(self.tails)
        self.axis = self.tails / np.maximum(self.lengths, TINY)[self.cone]
        frame = np.array([self.head + self.axis, self.head - self.axis]) / 2
        parts, active = self.spectrum[:, self.cone] * frame, self.active[:, self.cone]
        self.duals, self.slacks = (parts * active).sum(axis=0), -(parts * ~active).sum(axis=0)
        self.gradient = form.gradient(self.y, self.duals)
        self.mismatch = form.slacks(self.y) - self.slacks
        offsets = np.bincount(self.cone, np.abs(form.offsets))[self.cone]
        self.primal_size = offsets + max(_largest(self.y), self.first_size)
        curvature = _largest(form.quadratic.values) * max(_largest(self.y), self.first_size)
        self.dual_size = max(_largest(form.linear), _largest(self.duals), curvature, EPSILON)
        self.residual = _largest(
            np.append(self.gradient / self.dual_size, self.mismatch / self.primal_size)
        )

    def _factorise(self) -> Callable[[], tuple[Vector, Vector]]:
        """A function for the changes of `y` and of `duals - slacks` that clear the residuals."""
        form, size = self.form, len(self.y)
        kept, curved = self.active[0, self.cone], self.active[0] & ~self.active[1]
        place, on_boundary = size + np.cumsum(kept) - 1, curved[self.cone]
        end = size + int(kept.sum())
        total = end + int(curved.sum())
        # On a cone the dual turns with the slack, at the ratio of their lengths. One more
        # unknown lets the slack move along its ray, and one more equation keeps the dual on it.
        ratio = -self.spectrum[1] / np.maximum(self.spectrum[0], PROXIMAL * self.dual_size)
        turning = np.where(on_boundary, ratio[self.cone] * (2 * self.head - 1), 0.0)
        ray, border = (self.head - self.axis)[on_boundary], end + np.cumsum(curved) - 1
        borders, entries = border[self.cone[on_boundary]], kept[form.rows.rows]
        rows, columns = place[form.rows.rows[entries]], form.rows.columns[entries]
        diagonal = np.append(np.full(size, PROXIMAL), turning[kept] - PROXIMAL)
        blocks = [
            (form.quadratic.rows, form.quadratic.columns, form.quadratic.values),
            (np.arange(end), np.arange(end), diagonal),
            (rows, columns, -form.rows.values[entries]),
            (columns, rows, -form.rows.values[entries]),
            (place[on_boundary], borders, ray),
            (borders, place[on_boundary], ray),
        ]
        # The symmetric ordering fills far less, unless a cone takes the pivots off the diagonal.
        solve = _solver(joined(blocks, total, total), "COLAMD" if curved.any() else "MMD_AT_PLUS_A")

        def newton_step() -> tuple[Vector, Vector]:
            target = np.concatenate([-self.gradient, self.mismatch[kept], np.zeros(total - end)])
            solution = solve(target)
            change = -(form.rows.times(solution[:size]) + self.mismatch)
            change[self.active[1, self.cone]] = 0.0
            change[kept] += solution[size:end]
            return solution[:size], change

        return newton_step

    def _advance(self, move: Vector, change: Vector) -> bool:
        """Whether the whole step was taken, or only up to a change of the active set."""
        slopes = self._spectrum_change(change)
        signs = np.where(self.active, 1.0, -1.0)
        before, after = signs * self.spectrum, signs * (self.spectrum + slopes)
        sizes = np.where(self.active, self.dual_size, self.primal_size[self.heads])
        crossed = (after < -LONG_ROUNDING * sizes) & ~self.form.equations
        share = 1.0
        if crossed.any():
            room = np.maximum(before, 0.0)
            shares = np.where(crossed, room / np.maximum(room - after, TINY), np.inf)
            share = float(shares.min())
            slopes = self._spectrum_change(share * change)
            slopes[shares == share] = -self.spectrum[shares == share]
            self.active ^= shares == share
        self.y, self.spectrum = self.y + share * move, self.spectrum + slopes
        self.tails = self.tails + share * change * (1 - self.head)
        self._measure()
        return not crossed.any()

    def _spectrum_change(self, change: Vector) -> Vector:
        """Without cancellation, since a slack may be below the rounding error of its dual."""
        tails = change * (1 - self.head)
        squares = np.bincount(self.cone, tails * (2 * self.tails + tails))
        lengthening = squares / np.maximum(self.lengths + self._lengths(self.tails + tails), TINY)
        return np.array([change[self.heads] + lengthening, change[self.heads] - lengthening])


def _largest(vector: Vector) -> float:
    return float(np.abs(vector).max(initial=0.0))


def _solver(matrix: Triplets, ordering: str) -> Callable[[Vector], Any]:
    """A singular matrix gives solutions that are not finite."""
    size = matrix.shape[0]
    if size <= DENSE_SIZE or len(matrix.values) >= DENSE_SHARE * size**2:
        dense = np.bincount(matrix.rows * size + matrix.columns, matrix.values, size**2)
        factor, pivots, singular = lapack.dgetrf(dense.reshape(size, size).T, overwrite_a=True)
        if not singular:
            return lambda target: lapack.dgetrs(factor, pivots, target)[0]
    else:
        with suppress(RuntimeError):
            return splu(matrix.compressed(), ordering, PIVOT_SHARE).solve  # type: ignore[no-any-return]
    return lambda target: np.full(size, np.nan)
