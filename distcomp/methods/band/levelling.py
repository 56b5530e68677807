"""A proof for weights that nothing limits, where a plane must be exactly level to bound anything.

Rounding leaves a slope. If the band's dual weights have room to cancel any slope of that size, then
a level plane exists nearby, and it is lower by no more than those changes can cost.
"""

import math

import numpy as np
from scipy import linalg

from distcomp.core.arrays import TINY, Matrix, Vector, is_sparse
from distcomp.methods.band.model import MOST_VARIABLES, BandModel
from distcomp.methods.band.solution import TailSolution
from distcomp.problems.minorant import Minorant
from distcomp.problems.risk.tail import DualSums

# The changes are found to a few digits up to this condition number, and are then doubled.
CONDITION = 1e12
# An entropy this far below its limit stays below it.
SLACK = 1e-6
# A slope of this share of its column's size is far more than the changes can take away.
PRESSING = 1e-7


def levelled(
    model: BandModel, x: Vector, plane: Minorant, solved: TailSolution, sums: DualSums
) -> Minorant:
    """From a plane that is optimal at `x`, by changing one tail's dual weights. It is the same
    plane where that fails.
    """
    tail, ratios, sets = solved.tail, solved.ratios, model.sets
    risk, features = tail.risk, tail.rows.features
    endless = np.isinf(sets.implied_bounds()).any(axis=0) & (model.ridge == 0) & (sets.l1 == 0)
    if not (model.is_linear and 0 < endless.sum() <= MOST_VARIABLES and sums.mass > 0):
        return plane
    rows = -(features.toarray() if is_sparse(features) else features)
    losses, slopes, errors, tested = tail.excess, plane.gradient, plane.error, endless.copy()
    if risk.about_mean:
        rows, losses = rows - tail.band.mean_gradient, tail.band.losses - tail.band.mean
    if sets.budget is not None:
        # The budget makes one weight a function of the others.
        room = np.minimum(x - sets.lower, sets.upper - x)
        pivot = np.lexsort((model.largest, -room, ~endless))[0]
        rows, slopes, errors = (
            rows - rows[:, [pivot]],
            slopes - slopes[pivot],
            errors + errors[pivot],
        )
        tested[pivot] = False
    # A slope that presses a weight against its one bound needs no change.
    pressed = np.where(slopes > 0, np.isfinite(sets.lower), np.isfinite(sets.upper))
    pressed &= abs(slopes) > PRESSING * model.multiple * model.sizes
    endless, tested = endless & ~pressed, tested & ~pressed
    # The changes must keep the dual weights' sum, and their entropy if that is on its limit.
    kept = [] if risk.about_mean else [np.ones(len(ratios))]
    if sums.entropy / sums.mass - math.log(sums.mass) > (risk.entropy_limit or math.inf) - SLACK:
        kept.append(np.log(ratios + TINY))
    multiple = solved.total * tail.weight * risk.feasible(sums.mass, sums.entropy)[0]
    room = multiple * tail.shares * solved.room
    most = np.append((abs(slopes) + errors)[tested], np.zeros(len(kept)))
    changes = _largest_changes(np.column_stack([rows[:, tested], *kept]), room, most)
    if changes is None:
        return plane
    errors = np.where(endless, 0.0, errors + changes @ np.abs(rows))
    value = plane.value - float(changes @ np.abs(losses))
    if sets.budget is not None:
        value -= abs(plane.gradient[pivot] * (plane.x.sum() - sets.budget))
    return Minorant(plane.x, value, np.where(endless, 0.0, slopes), errors)


def _largest_changes(columns: Matrix, room: Vector, most: Vector) -> Vector | None:
    """Of the dual weights, to give the columns any sums up to `most`. None without the room."""
    scaled = columns * room[:, None]
    lengths = np.linalg.norm(scaled, axis=0)
    if not len(most):
        return np.zeros(len(room))
    if not lengths.all():
        return None
    scaled /= lengths
    values, vectors = linalg.eigh(scaled.T @ scaled)
    if not values[0] * CONDITION > values[-1]:
        return None
    shares: Vector = 2 * np.abs(scaled @ (vectors / values @ vectors.T)) @ (most / lengths)
    return shares * room if shares.max() < 1 else None
