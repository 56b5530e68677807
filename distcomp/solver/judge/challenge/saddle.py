"""A gradient also vanishes at a maximum or a saddle. There, some direction curves downwards."""

import math
from collections.abc import Callable

import numpy as np

from distcomp.core.arrays import Matrix, Vector, wave
from distcomp.core.snapshot import HessianRequest, Snapshot
from distcomp.solver.curvature.differences import RELATIVE_STEP, hessian_products
from distcomp.solver.judge.challenge.probe import NEARER_TRIALS, Prober, is_opaque
from distcomp.solver.judge.challenge.tangent import tangent_projection
from distcomp.solver.linalg.metric import DenseMetric
from distcomp.solver.model import is_indefinite, is_plainly_smooth

# Relative to the diagonal, less curvature than this may be the error of differences.
NO_CURVATURE = 1e-6
# The first trial predicts a gain of this share of the objective.
FIRST_GAIN = 0.1
# Without a full matrix, a Krylov space of this size is searched, at a pass for each direction.
KRYLOV = 10


def off_a_saddle(probe: Prober) -> Snapshot | None:
    model, problem = probe.model, probe.run.problem
    metric = model.metric
    if problem.why_no_bound() is None or not (is_indefinite(model) or is_opaque(problem)):
        return None
    lengths, tangent = np.sqrt(metric.scaling), tangent_projection(probe)
    if isinstance(metric, DenseMetric):
        basis, matrix = None, _on_tangent(probe, metric, tangent)
    elif probe.run.rows_left >= KRYLOV * probe.run.snapshot_rows:
        basis, matrix = _krylov(probe, tangent)
    else:
        return None
    return along_least_curvature(probe, matrix, basis, lengths)


def along_least_curvature(
    probe: Prober, matrix: Matrix, basis: Matrix | None, lengths: Vector
) -> Snapshot | None:
    """`matrix` is the Hessian in the rows of `basis`, for variables scaled by `lengths`."""
    x, objective = probe.origin.x, probe.origin.objective
    values, vectors = np.linalg.eigh(matrix)
    if not (values < NO_CURVATURE).any():
        return None
    downwards = values[0] < -NO_CURVATURE
    # With no curvature, higher derivatives decide: one line through all flat directions is tried.
    flat = vectors[:, values < NO_CURVATURE]
    vector = vectors[:, 0] if downwards else flat @ (wave(len(flat)) @ flat)
    direction = (vector if basis is None else vector @ basis) / lengths
    length = max(float(np.abs(x).max()), 1.0) / float(np.abs(direction).max())
    if not downwards and probe.run.rows_left < 2 * NEARER_TRIALS * probe.run.snapshot_rows:
        return None
    if not (downwards and objective):
        return probe.either_way(length * direction)
    predicted = math.sqrt(2 * FIRST_GAIN * abs(objective) / -values[0])
    lower = probe.either_way(min(length, predicted) * direction)
    if lower is None and predicted > length and not x.any():
        # Zero says nothing of the units, so the prediction is the better guess.
        return probe.either_way(predicted * direction)
    return lower


def _on_tangent(probe: Prober, metric: DenseMetric, tangent: Callable[[Matrix], Matrix]) -> Matrix:
    """The scaled Hessian, with a curvature of 1 in the directions that are ruled out."""
    outer, lengths = probe.run.problem.outer, np.sqrt(metric.scaling)
    matrix = metric.matrix if metric.indefinite is None else metric.indefinite
    if outer is not None and not is_plainly_smooth(probe.run.problem, probe.model.at):
        # The step problem, and not the metric, has these terms.
        jacobian = probe.model.at.inner()[1]
        ridge = (
            probe.run.problem.regularizer.split_ridge(len(lengths))[0]
            - probe.model.merit.split_ridge(probe.run.problem)[0]
        )
        matrix = matrix + np.diag(ridge) + outer.smooth * jacobian.T @ jacobian
    identity, at = np.eye(len(lengths)), probe.model.at
    if probe.run.problem.regularizer.polyhedron() is None and at.x.any():
        # A ball or a norm that holds the point against the gradient curves by this much.
        matrix = matrix + max(0.0, -float(at.gradient @ at.x / (at.x @ at.x))) * identity
    return identity + tangent(tangent(matrix / np.outer(lengths, lengths) - identity).T)


def _krylov(probe: Prober, tangent: Callable[[Matrix], Matrix]) -> tuple[Matrix, Matrix]:
    """A basis by Lanczos's method, and the Hessian in it."""
    x, lengths = probe.model.at.x, np.sqrt(probe.model.metric.scaling)
    basis, images = np.zeros((2, 0, x.size))
    vector = tangent(wave(x.size))
    for _ in range(KRYLOV):
        size = np.linalg.norm(vector)
        vector = vector - (basis @ vector) @ basis
        if not np.linalg.norm(vector) > NO_CURVATURE * size:
            break
        vector /= np.linalg.norm(vector)
        if (image := _hessian_times(probe, vector / lengths)) is None:
            break
        basis, vector = np.vstack([basis, vector]), tangent(image / lengths)
        images = np.vstack([images, vector])
    return basis, (basis @ images.T + images @ basis.T) / 2


def _hessian_times(probe: Prober, direction: Vector) -> Vector | None:
    """By the levels' own products, or else by a difference of gradients, if that is finite."""
    at, merit, problem = probe.model.at, probe.model.merit, probe.run.problem
    ridge = problem.regularizer.split_ridge(at.x.size)[0]
    # A smooth outer function's own curvature counts, which its merit leaves to the step.
    whole = problem.smooth and problem.outer is not None
    view = at if whole else merit.view(at)
    if all(level.has_hvp or level.as_outer() for level in problem.levels):
        request = HessianRequest(None if whole else merit.hessian_multipliers(view))
        image = hessian_products(probe.run, view, request, direction[None])[0] + ridge * direction
        return image if np.isfinite(image).all() else None
    step = RELATIVE_STEP * (float(np.abs(at.x).max()) or 1.0) / np.abs(direction).max()
    trial = probe.at(at.x + step * direction)
    if not trial.finite:
        return None
    change = (trial if whole else merit.view(trial)).gradient - view.gradient
    return np.asarray((change + ridge * (trial.x - at.x)) / step)
