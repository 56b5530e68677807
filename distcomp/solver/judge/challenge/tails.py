"""The challenge to a claim about a tail risk, whose model is exact in the kinks alone."""

import numpy as np
from scipy import linalg

from distcomp.core.snapshot import Snapshot
from distcomp.solver.judge.challenge.few_rows import FAR, OUTLIER, lowest_deciles, outlying_columns
from distcomp.solver.judge.challenge.flat import collinear_directions
from distcomp.solver.judge.challenge.probe import Prober
from distcomp.solver.judge.challenge.saddle import along_least_curvature

# Of many outlying columns or flat directions, so many are tried.
MOST_LINES = 8


def off_a_kinked_saddle(probe: Prober) -> Snapshot | None:
    """Along the kinks, where the Lagrangian's curvature decides."""
    model = probe.relaxation
    if model.hessian is None:
        return None
    lengths = np.sqrt(model.scaling)
    basis = linalg.null_space(model.normals / lengths).T
    matrix = basis @ (model.hessian / np.outer(lengths, lengths)) @ basis.T
    return along_least_curvature(probe, matrix, basis, lengths)


def past_huge_cells(probe: Prober) -> Snapshot | None:
    """One row can set a column's units, and so keep every step from mattering to the others."""
    for column in np.flatnonzero(outlying_columns(probe))[:MOST_LINES]:
        move = np.eye(1, probe.origin.x.size, column)[0]
        lower = probe.either_way(move / lowest_deciles(probe.typical_features)[column])
        if lower is not None:
            return lower
    return None


def beyond_vanishing_losses(probe: Prober) -> Snapshot | None:
    """A point that is no higher, where steps were still pushing a huge cell's loss towards 0.

    Until it is there, its curvature hides what the other rows would gain, and at a kink they gain
    only if several variables move together.
    """
    outlying, x = outlying_columns(probe), probe.origin.x
    if not outlying.any():
        return None
    own, step = x[: len(outlying)], (probe.relaxation.x - x)[: len(outlying)]
    is_idle = OUTLIER * np.abs(own) * lowest_deciles(probe.typical_features) < 1
    is_creeping = outlying & is_idle & (FAR * step * own > own**2)
    if not is_creeping.any():
        return None
    there = probe.at(np.append(np.where(is_creeping, FAR * own, own), x[len(own) :]))
    is_level = probe.merit(there) <= probe.merit(probe.origin) + probe.rounding(probe.origin)
    return there if is_level and not np.array_equal(there.x, x) else None


def between_collinear_columns(probe: Prober) -> Snapshot | None:
    """The trust region is in each column's own units, in which their difference is next to none."""
    model, problem = probe.relaxation, probe.run.problem
    ridge = problem.regularizer.split_ridge(problem.dimension)[0]
    for direction in collinear_directions(probe, model.scaling, ridge)[:MOST_LINES]:
        scores = probe.scores(direction)
        if scores and (lower := probe.either_way(direction / scores)):
            return lower
    return None
