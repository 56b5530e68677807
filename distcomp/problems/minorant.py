"""Planes that lie below a convex objective, from which its optimum is bounded."""

from dataclasses import dataclass

import numpy as np

from distcomp.core.arrays import LONG_ROUNDING, Vector
from distcomp.losses.extents import Extents
from distcomp.losses.linear import LinearLoss


@dataclass(frozen=True)
class Minorant:
    """At an optimal `y`, the objective without its regulariser is at least
    `value + gradient . (y - x) - error . |y - x|`, unless `x` itself is no worse.
    """

    x: Vector
    value: float
    gradient: Vector
    error: Vector

    @classmethod
    def level(cls, x: Vector, value: float) -> "Minorant":
        return cls(x, value, np.zeros(x.size), np.zeros(x.size))

    def mixed(self, other: "Minorant", share: float) -> "Minorant":
        """The weighted mean of the two, which is one too."""
        move = self.x - other.x
        there = other.value + other.gradient @ move - other.error @ np.abs(move)
        pairs = (self.value, there), (self.gradient, other.gradient), (self.error, other.error)
        value, gradient, error = ((1 - share) * mine + share * theirs for mine, theirs in pairs)
        return Minorant(self.x, float(value), np.asarray(gradient), np.asarray(error))


def of_linear_loss(
    linear: LinearLoss,
    x: Vector,
    tangent: tuple[float, Vector, float],
    extents: Extents,
    scores_reached: tuple[float, float],
) -> Minorant:
    """From a tangent's value, its gradient, and a bound on the mean size of the rows' factors in
    that gradient; and from `Loss.scores_reached` at the optimum.
    """
    assert extents.data is not None
    (value, gradient, factors), sizes = tangent, extents.data.column_sizes
    if linear.centring.centres is not None:
        sizes = sizes + np.abs(linear.centring.centres)
    # Each sum's rounding error is allowed for as if all its terms were as large as the largest.
    models = linear.scores_per_row
    terms = np.tile(np.append(sizes, 1.0)[: x.size // models], models)
    error = LONG_ROUNDING * factors * extents.steepest * terms
    value -= LONG_ROUNDING * abs(value) + float(error @ np.abs(x))
    if not linear.intercept:
        return Minorant(x, value, gradient, error)
    # No penalty holds the intercept, but the scores do: it moves by at most `reach`, plus what the
    # other entries' moves can do to a score.
    at_least, at_most = scores_reached
    reach = max(at_most - extents.least_score, extents.greatest_score - at_least, 0.0)
    is_weight = np.tile(np.append(np.ones(len(sizes)), 0.0), models)
    slope = (np.abs(gradient) + error)[is_weight == 0].sum()
    error = is_weight * (error + slope * terms)
    return Minorant(x, float(value - slope * reach), is_weight * gradient, error)
