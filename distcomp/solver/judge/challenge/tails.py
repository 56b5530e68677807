"""The challenge to a claim about a tail risk, whose model is exact in the kinks alone."""

import numpy as np
from scipy import linalg

from distcomp.core.snapshot import Snapshot
from distcomp.solver.judge.challenge.few_rows import lowest_deciles, outlying_columns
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


def between_collinear_columns(probe: Prober) -> Snapshot | None:
    """The trust region is in each column's own units, in which their difference is next to none."""
    model, problem = probe.relaxation, probe.run.problem
    ridge = problem.regularizer.split_ridge(problem.dimension)[0]
    for direction in collinear_directions(probe, model.scaling, ridge)[:MOST_LINES]:
        scores = probe.scores(direction)
        if scores and (lower := probe.either_way(direction / scores)):
            return lower
    return None
