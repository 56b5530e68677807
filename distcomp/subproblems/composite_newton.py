"""The method of multipliers, with exact Newton solves, for a quadratic plus convex terms.

Newton systems are factored by QR from square roots, never formed, so a metric far below the
Jacobian's rounding still decides the step in the directions where nothing else does.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from distcomp.arrays import EPSILON, Matrix, Vector
from distcomp.subproblems.composite_terms import Term

MAX_ROUNDS = 60
PATIENCE = 15
# A penalty times the rounding of its row stays this far below the multipliers.
MAX_STIFFNESS = 1e-4 / EPSILON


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
        self.steps_left = 400 + 10 * len(linear)
        self._rows, self._factor = root[:0], root

    def solve(self) -> None:
        self._soften()
        last = np.inf
        for _ in range(MAX_ROUNDS):
            for term, multipliers in zip(self.terms, self.multipliers, strict=True):
                term.restart(multipliers)
            steps = self._minimise(self.steps_left)
            reach = np.abs(self.s) + self.lengths
            sizes = [np.abs(term.offset) + term.magnitudes @ reach + 1e-150 for term in self.terms]
            residual = max(
                float((term.residual(multipliers) / size).max())
                for term, multipliers, size in zip(self.terms, self.multipliers, sizes, strict=True)
            )
            settled = not residual > 2 * EPSILON or last / 2 < residual < 100 * EPSILON
            if settled or not self.steps_left:
                return
            scale = max(self.scale, float(np.sum((self.root @ self.s) ** 2)))
            # Few steps mean that the same kinks are active as before.
            growth = 1000.0 if steps <= 2 else 10.0
            for term, size in zip(self.terms, sizes, strict=True):
                term.stiffen(growth, MAX_STIFFNESS * scale / size**2)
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

    def _soften(self) -> None:
        """A step far longer than its scales suggest crawls from kink to kink under stiff terms."""
        for _ in range(8):
            for term in self.terms:
                term.restart(term.previous)
            if self._minimise(PATIENCE) < PATIENCE:
                return
            for term in self.terms:
                term.soften(100.0)

    def _minimise(self, most: int) -> int:
        """Newton's method at the present penalties. It returns the number of steps taken."""
        last, steps, damped, caution = np.inf, 0, False, 0.0
        while True:
            self.multipliers = [term.after() for term in self.terms]
            gradient = self._gradient()
            noise = np.abs(self.linear) + (np.abs(self.root) @ np.abs(self.s)) @ np.abs(self.root)
            for term, multipliers in zip(self.terms, self.multipliers, strict=True):
                noise += term.noise(multipliers) @ term.magnitudes
            if (np.abs(gradient) <= 4 * EPSILON * noise).all() or steps == most:
                return steps
            factor = self._factorise(damped, caution)
            direction = lapack.dpotrs(factor, -gradient)[0]
            decrement = -float(gradient @ direction)
            if not 0 < decrement < np.inf:
                return steps
            rounding = float(np.sum((8 * EPSILON * noise / factor.diagonal()) ** 2))
            if not caution and last / 2 < decrement < max(EPSILON * self.scale, rounding):
                if damped:
                    return steps
                # Rounding drives the steps along flat directions, which hides the stiff ones.
                damped, last = True, np.inf
                continue
            last, steps, self.steps_left = decrement, steps + 1, self.steps_left - 1
            length = self._advance(direction, decrement)
            # Steps that are cut very short run into kinks that the Newton matrix does not know.
            if length < 0.1:
                caution = min(max(10 * caution, length * 1e-2), 0.1)
            elif length == 1:
                caution = caution / 100 if caution > 1e-8 else 0.0

    def _factorise(self, damped: bool, caution: float) -> Matrix:
        rows = np.concatenate([term.root() for term in self.terms])
        if caution:
            rows = np.concatenate([rows, *(caution**0.5 * term.stiffest() for term in self.terms)])
        if damped:
            rows = np.concatenate([rows, np.diag(np.sqrt(EPSILON * np.sum(rows**2, axis=0)))])
        if not np.array_equal(rows, self._rows):
            self._rows, self._factor = rows, self.root
            if len(rows):
                self._factor = lapack.dtpqrt(0, min(32, len(self.s)), self.root, rows)[0]
        return self._factor

    def _advance(self, direction: Vector, decrement: float) -> float:
        changes = [term.matrix @ direction for term in self.terms]
        bend = float(np.sum((self.root @ direction) ** 2))

        def slope(length: float) -> float:
            total = length * bend - decrement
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
    if at_high <= 1e-3:
        return 1.0
    for attempt in range(150):
        # The secant is exact on one piece; the other two find that piece among the kinks.
        if attempt % 2 == 0:
            length = low + (high - low) * at_low / (at_low - at_high)
        else:
            length = float(np.sqrt(low * high)) if low else high / 100
        if not low < length < high:
            continue
        here = slope(length)
        if abs(here) <= 1e-3:
            return length
        if here < 0:
            low, at_low = length, here
        else:
            high, at_high = length, here
    return high
