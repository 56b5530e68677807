"""Newton's steps where the Hessian has lost directions in rounding, as in high powers of a year.

In variables that whiten the damped Hessian, those directions are the only ones whose curvature is
not 1. Changes of the gradient along them give it again, with twelve more digits. This is the second
round of Fukaya and others' "Shifted Cholesky QR for Computing the QR Factorization of
Ill-Conditioned Matrices".
"""

import math

import numpy as np

from distcomp.core.arrays import EPSILON, Vector
from distcomp.core.findings import Stuck
from distcomp.core.snapshot import Snapshot
from distcomp.solver.judge.challenge.probe import UNEXPLAINED, Prober
from distcomp.solver.judge.challenge.tangent import tangent_projection
from distcomp.solver.linalg.metric import FLAT, RIDGE, DenseMetric

# Each lost direction takes a pass. More than these are categories that repeat each other.
MOST_LOST = 12
# In the whitened variables, less curvature than this is the gradients' rounding error.
LEAST_CURVATURE = 1e-10
# A predicted gain below this share of the objective may be that error too.
NOISE = 1e-6
STEPS = 4


def in_whitened_variables(probe: Prober) -> Snapshot | None:
    model, problem, at = probe.model, probe.run.problem, probe.origin
    # An outer function's step does not square its Jacobian.
    if not (isinstance(model.metric, DenseMetric) and problem.smooth and problem.outer is None):
        return None
    lengths, project = np.sqrt(model.metric.scaling), tangent_projection(probe)
    identity, scaled = np.eye(at.x.size), model.metric.matrix / np.outer(lengths, lengths)
    values, vectors = np.linalg.eigh(identity + project(project(scaled - identity).T))
    lost, moves = np.flatnonzero(values < FLAT), project(vectors.T)
    basis = moves / np.sqrt(np.maximum(values, RIDGE))[:, None] / lengths
    ridge, sets = model.merit.split_ridge(problem)[0], problem.regularizer.polyhedron()
    pull = 0.0 if sets is None else sets.l1 * np.sign(at.x)

    def slopes(there: Snapshot) -> Vector:
        return np.asarray(basis @ (model.merit.view(there).gradient + ridge * there.x + pull))

    unit, first = math.sqrt(abs(at.objective)), slopes(at)
    has_slope = np.linalg.norm(first[lost]) > EPSILON * unit / math.sqrt(RIDGE)
    if not (has_slope and unit and len(lost) <= MOST_LOST and problem.region.is_plain):
        return None
    hessian = identity.copy()
    for each in lost:
        target = at.x + unit * basis[each]
        there = probe.at(target)
        # A bound or a wall that is near holds the direction, and other tests deal with those.
        if not (there.finite and np.allclose(there.x, target, rtol=1e-9, atol=0.0)):
            return None
        hessian[each] = hessian[:, each] = (slopes(there) - first) / unit
    values, vectors = np.linalg.eigh(hessian)
    inverse = vectors / np.maximum(np.abs(values), LEAST_CURVATURE) @ vectors.T
    for _ in range(STEPS):
        step = -inverse @ (gradient := slopes(at))
        predicted = -float(gradient @ step) / 2
        if predicted <= probe.threshold:
            return at
        if (lower := probe.lowest(at, step @ basis, 2 * predicted, 1.0)) is at:
            break
        at = lower
    if probe.refutes(at) or predicted <= UNEXPLAINED * probe.threshold + NOISE * unit**2:
        return at
    parts = np.abs(moves[lost]).max(axis=0)
    raise Stuck(probe.collinear(parts))
