"""A gradient also vanishes at a maximum or a saddle. There, some direction curves downwards."""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from distcomp.core.arrays import Matrix, Vector
from distcomp.core.snapshot import Snapshot
from distcomp.optimality.challenge.probe import STRIDE, Prober
from distcomp.optimality.curvature import by_differences
from distcomp.optimality.model import moved
from distcomp.sampling.differences import RELATIVE_STEP
from distcomp.subproblems.metric import DenseMetric
from distcomp.subproblems.quadratic import free_entries

# Relative to the diagonal, less curvature than this may be the error of differences.
NO_CURVATURE = 1e-6
# The first trial predicts a gain of this share of the objective. Each later one is nearer.
FIRST_GAIN, TRIALS = 0.1, 8
# Without a full matrix, a Krylov space of this size is searched, at a pass for each direction.
KRYLOV = 10


def off_a_saddle(probe: Prober) -> Snapshot | None:
    model, problem = probe.model, probe.run.problem
    metric, x = model.metric, model.at.x
    measured = isinstance(metric, DenseMetric) and metric.indefinite is not None
    if problem.why_no_bound() is None or not (measured or by_differences(problem)):
        return None
    lengths, tangent = np.sqrt(metric.scaling), _tangent(probe)
    if isinstance(metric, DenseMetric):
        basis, matrix = None, _on_tangent(probe, metric, tangent)
    elif probe.run.rows_left >= KRYLOV * probe.run.snapshot_rows:
        basis, matrix = _krylov(probe, tangent)
    else:
        return None
    values, vectors = np.linalg.eigh(matrix)
    if not (values < NO_CURVATURE).any():
        return None
    downwards = values[0] < -NO_CURVATURE
    # With no curvature, higher derivatives decide: one line through all flat directions is tried.
    flat = vectors[:, values < NO_CURVATURE]
    vector = vectors[:, 0] if downwards else flat @ (_wave(len(flat)) @ flat)
    direction = (vector if basis is None else vector @ basis) / lengths
    length = max(float(np.abs(x).max()), 1.0) / float(np.abs(direction).max())
    if not downwards and probe.run.rows_left < 2 * TRIALS * probe.run.snapshot_rows:
        return None
    if not (downwards and model.at.objective):
        return _nearer(probe, length * direction)
    predicted = math.sqrt(2 * FIRST_GAIN * abs(model.at.objective) / -values[0])
    lower = _nearer(probe, min(length, predicted) * direction)
    if lower is None and predicted > length and not x.any():
        # Zero says nothing of the units, so the prediction is the better guess.
        return _nearer(probe, predicted * direction)
    return lower


def _nearer(probe: Prober, move: Vector) -> Snapshot | None:
    """Both ways and ever nearer, until the objective falls or no longer changes."""
    model, problem = probe.model, probe.run.problem
    for _ in range(TRIALS):
        changes = []
        for sign in (1, -1):
            trial = probe.at(model.at.x + sign * move)
            if problem.constrained and trial.finite and not probe.refutes(trial):
                # A straight line leaves a curved constraint, and one step returns to it.
                trial = probe.at(moved(problem, model, trial).step.x)
            if probe.refutes(trial):
                return trial
            changes.append(probe.merit(trial) - probe.merit(model.at))
        if max(changes) <= probe.threshold:
            break
        move = move / STRIDE
    return None


def _wave(size: int) -> Vector:
    """A direction with no pattern, and the same in every solve."""
    return np.sin(np.arange(1.0, size + 1) ** 2)


def _tangent(probe: Prober) -> Callable[[Matrix], Matrix]:
    """The projection of rows, in the metric's scaling, onto what no constraint or kink resists."""
    model, problem = probe.model, probe.run.problem
    at, lengths = model.at, np.sqrt(model.metric.scaling)
    free, normals = np.ones(at.x.size, dtype=bool), np.zeros((0, at.x.size))
    if problem.outer is not None and not problem.outer.smooth:
        multipliers = model.merit.dual_point(at)
        assert multipliers is not None
        normals = at.inner()[1][
            (multipliers != 0) & (np.arange(len(multipliers)) >= problem.constrained)
        ]
    if (sets := problem.regularizer.polyhedron()) is not None:
        free = free_entries(sets, at.x)
        gradient = model.merit.view(at).gradient
        for entries, _ in sets.budgets:
            normal = np.isin(np.arange(at.x.size), entries)
            normals, moving = np.vstack([normals, normal]), normal & free
            gradient = gradient - normal * gradient[moving].sum() / max(1, moving.sum())
        # An entry on a bound with no slope against it is free to leave.
        free |= (sets.l1 == 0) & (gradient**2 <= probe.threshold * model.metric.scaling)
    elif at.gradient @ (at.gradient / model.metric.scaling) > probe.threshold:
        # Any other regulariser holds the point against the gradient.
        normals = np.vstack([normals, at.gradient])
    across = linalg.orth((normals * free / lengths).T).T if len(normals) else normals
    return lambda rows: rows * free - (rows @ across.T) @ across


def _on_tangent(probe: Prober, metric: DenseMetric, tangent: Callable[[Matrix], Matrix]) -> Matrix:
    """The scaled Hessian, with a curvature of 1 in the directions that are ruled out."""
    outer, lengths = probe.run.problem.outer, np.sqrt(metric.scaling)
    matrix = metric.matrix if metric.indefinite is None else metric.indefinite
    if outer is not None:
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
    """A basis by Lanczos's method on differences of gradients, and the Hessian in it."""
    model = probe.model
    x, lengths = model.at.x, np.sqrt(model.metric.scaling)
    ridge, gradient = (
        model.merit.split_ridge(probe.run.problem)[0],
        model.merit.view(model.at).gradient,
    )
    basis, images = np.zeros((2, 0, x.size))
    vector = tangent(_wave(x.size))
    for _ in range(KRYLOV):
        size = np.linalg.norm(vector)
        vector = vector - (basis @ vector) @ basis
        if not np.linalg.norm(vector) > NO_CURVATURE * size:
            break
        vector /= np.linalg.norm(vector)
        step = RELATIVE_STEP * (float(np.abs(x).max()) or 1.0) / np.abs(vector / lengths).max()
        trial = probe.at(x + step * vector / lengths)
        if not trial.finite:
            break
        change = model.merit.view(trial).gradient - gradient + ridge * (trial.x - x)
        basis, vector = np.vstack([basis, vector]), tangent(change / (step * lengths))
        images = np.vstack([images, vector])
    return basis, (basis @ images.T + images @ basis.T) / 2
