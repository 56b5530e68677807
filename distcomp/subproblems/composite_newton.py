"""The method of multipliers, with exact Newton solves, for a quadratic plus convex terms.

Newton systems are factored by QR from square roots, never formed, so a metric far below the
Jacobian's rounding still decides the step in the directions where nothing else does.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from distcomp.core.arrays import EPSILON, Matrix, Vector
from distcomp.subproblems.composite_terms import Term

# Updates of the multipliers; and Newton steps in all, which is a number plus some for each
# variable.
MAX_ROUNDS, MAX_STEPS, STEPS_PER_VARIABLE = 60, 400, 10
# While a first solve takes PATIENCE steps, the penalties are divided by RELAXATION, so many times.
PATIENCE, RELAXATION, MAX_RELAXATIONS = 15, 100.0, 8
# The penalties' growth in a round, and in one whose few steps show the same kinks to be active.
GROWTH, FAST_GROWTH = 10.0, 1000.0
# A penalty times the rounding of its row stays this far below the multipliers.
MAX_PENALTY = 1e-4 / EPSILON
# A relative residual below this that has stopped halving is rounding error.
STAGNANT = 100 * EPSILON
# The least size of a row, whose square must not underflow.
LEAST_SIZE = 1e-150
# A gradient within this share of its terms' size is zero.
GRADIENT_ROUNDING = 4 * EPSILON
# A step cut below SHORT_STEP has met kinks that the Newton matrix lacks, so a share of all kinks'
# curvature is added. That share starts at FIRST_SHARE of the step's length and grows by GROWTH up
# to SHORT_STEP. Each full step divides it by RELAXATION, until it is below LEAST_SHARE.
SHORT_STEP, FIRST_SHARE, LEAST_SHARE = 0.1, 1e-2, 1e-8
# LAPACK's block size for the QR update.
QR_BLOCK = 32
# The line search ends at this share of the first slope. Its bracket shrinks by BRACKET until it has
# a lower end, and SEARCH_STEPS suffice to cross the range of floats that way.
SLOPE_TOLERANCE, BRACKET, SEARCH_STEPS = 1e-3, 100.0, 150


class MultiplierMethod:
    """Minimises `|root @ s|^2 / 2 + linear @ s` plus the terms; `root` is upper triangular.

    `scale` is the size of the objective's changes and `lengths` that of the entries of `s`.
    """

    def __init__(
        self, root: Matrix, linear: Vector, terms: list[Term], scale: float, lengths: Vector
    ) -> None:
        self.root, self.linear, self.terms = root, linear, terms
        self.scale, self.lengths = scale, lengths
        self.s = np.zeros(len(linear))
        self.multipliers = [np.zeros(len(term.u)) for term in terms]
        self.steps_left = MAX_STEPS + STEPS_PER_VARIABLE * len(linear)
        self._rows, self._factor = root[:0], root

    def solve(self) -> None:
        self._relax()
        last = np.inf
        for _ in range(MAX_ROUNDS):
            for term, multipliers in zip(self.terms, self.multipliers, strict=True):
                term.restart(multipliers)
            steps = self._minimise(self.steps_left)
            reach = np.abs(self.s) + self.lengths
            sizes = [
                np.abs(term.offset) + term.magnitudes @ reach + LEAST_SIZE for term in self.terms
            ]
            residual = max(
                float((term.residual(multipliers) / size).max())
                for term, multipliers, size in zip(self.terms, self.multipliers, sizes, strict=True)
            )
            settled = not residual > 2 * EPSILON or last / 2 < residual < STAGNANT
            if settled or not self.steps_left:
                return
            scale = max(self.scale, float(np.sum((self.root @ self.s) ** 2)))
            growth = FAST_GROWTH if steps <= 2 else GROWTH
            for term, size in zip(self.terms, sizes, strict=True):
                term.raise_penalty(growth, MAX_PENALTY * scale / size**2)
            last = residual

    def lower_bound(self) -> float:
        """The dual value of the multipliers."""
        pairs = zip(self.terms, self.multipliers, strict=True)
        lagrangian = sum(term.minorant(multipliers) for term, multipliers in pairs)
        whitened, slope = self.root @ self.s, lapack.dtrtrs(self.root, self._gradient(), trans=1)[0]
        return lagrangian + float(self.linear @ self.s + (whitened @ whitened - slope @ slope) / 2)

    def _gradient(self) -> Vector:
        gradient: Vector = self.linear + self.root.T @ (self.root @ self.s)
        for term, multipliers in zip(self.terms, self.multipliers, strict=True):
            gradient += multipliers @ term.matrix
        return gradient

    def _relax(self) -> None:
        """Under large penalties, a step far longer than expected crawls from kink to kink."""
        for _ in range(MAX_RELAXATIONS):
            for term in self.terms:
                term.restart(term.previous)
            if self._minimise(PATIENCE) < PATIENCE:
                return
            for term in self.terms:
                term.lower_penalty(RELAXATION)

    def _minimise(self, most: int) -> int:
        """Newton's method at the present penalties. It returns the number of steps taken."""
        last, steps, damped, kink_share = np.inf, 0, False, 0.0
        while True:
            self.multipliers = [term.after() for term in self.terms]
            gradient = self._gradient()
            noise = np.abs(self.linear) + (np.abs(self.root) @ np.abs(self.s)) @ np.abs(self.root)
            for term, multipliers in zip(self.terms, self.multipliers, strict=True):
                noise += term.noise(multipliers) @ term.magnitudes
            if (np.abs(gradient) <= GRADIENT_ROUNDING * noise).all() or steps == most:
                return steps
            factor = self._factorise(damped, kink_share)
            direction = lapack.dpotrs(factor, -gradient)[0]
            decrement = -float(gradient @ direction)
            if not 0 < decrement < np.inf:
                return steps
            rounding = float(np.sum((2 * GRADIENT_ROUNDING * noise / factor.diagonal()) ** 2))
            if not kink_share and last / 2 < decrement < max(EPSILON * self.scale, rounding):
                if damped:
                    return steps
                # Rounding drives the steps along flat directions, which hides the curved ones.
                damped, last = True, np.inf
                continue
            last, steps, self.steps_left = decrement, steps + 1, self.steps_left - 1
            length = self._advance(direction, decrement)
            if length < SHORT_STEP:
                kink_share = min(max(GROWTH * kink_share, length * FIRST_SHARE), SHORT_STEP)
            elif length == 1:
                kink_share = kink_share / RELAXATION if kink_share > LEAST_SHARE else 0.0

    def _factorise(self, damped: bool, kink_share: float) -> Matrix:
        rows = np.concatenate([term.root() for term in self.terms])
        if kink_share:
            rows = np.concatenate(
                [rows, *(kink_share**0.5 * term.root_at_all_kinks() for term in self.terms)]
            )
        if damped:
            rows = np.concatenate([rows, np.diag(np.sqrt(EPSILON * np.sum(rows**2, axis=0)))])
        if not np.array_equal(rows, self._rows):
            self._rows, self._factor = rows, self.root
            if len(rows):
                self._factor = lapack.dtpqrt(0, min(QR_BLOCK, len(self.s)), self.root, rows)[0]
        return self._factor

    def _advance(self, direction: Vector, decrement: float) -> float:
        changes = [term.matrix @ direction for term in self.terms]
        curvature = float(np.sum((self.root @ direction) ** 2))

        def slope(length: float) -> float:
            total = length * curvature - decrement
            for term, change, now in zip(self.terms, changes, self.multipliers, strict=True):
                total += float(change @ (term.after(length * change) - now))
            return total / decrement

        length = _line_minimum(slope)
        self.s = self.s + length * direction
        for term, change in zip(self.terms, changes, strict=True):
            term.move(length * change)
        return length


def _line_minimum(slope: Callable[[float], float]) -> float:
    """Where a rising slope that starts at -1 is about 0, or 1 if it is still negative there."""
    low, high, at_low, at_high = 0.0, 1.0, -1.0, slope(1.0)
    if at_high <= SLOPE_TOLERANCE:
        return 1.0
    for attempt in range(SEARCH_STEPS):
        # The secant is exact on one piece; the other two find that piece among the kinks.
        if attempt % 2 == 0:
            length = low + (high - low) * at_low / (at_low - at_high)
        else:
            length = float(np.sqrt(low * high)) if low else high / BRACKET
        if not low < length < high:
            continue
        here = slope(length)
        if abs(here) <= SLOPE_TOLERANCE:
            return length
        if here < 0:
            low, at_low = length, here
        else:
            high, at_high = length, here
    return high
