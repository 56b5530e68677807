"""A gradient also vanishes at a maximum or a saddle. There, some direction curves downwards."""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from distcomp.core.arrays import TINY, Array, Matrix, Vector, is_sparse
from distcomp.core.jacobians import dense, joined, row_lengths
from distcomp.core.snapshot import HessianRequest, Snapshot
from distcomp.solver.curvature.differences import RELATIVE_STEP, hessian_products
from distcomp.solver.judge.challenge.probe import STRIDE, Prober, is_opaque
from distcomp.solver.linalg.metric import DenseMetric, SecondOrderMetric
from distcomp.solver.linalg.normal_equations import Compact, SaddleSystem
from distcomp.solver.model import is_plainly_smooth, moved
from distcomp.solver.steps.quadratic import free_entries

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
    if problem.why_no_bound() is None or not (measured or is_opaque(problem)):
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
    free = np.ones(at.x.size, dtype=bool)
    normals: list[Array] = [problem.region.normals(at.x)]
    if problem.outer is not None and not problem.outer.smooth:
        normals.append(model.merit.kinks(at))
    if (sets := problem.regularizer.polyhedron()) is not None:
        free = free_entries(sets, at.x)
        gradient = model.merit.view(at).gradient
        for entries, _ in sets.budgets:
            normal = np.isin(np.arange(at.x.size), entries)
            normals, moving = [*normals, 1.0 * normal[None]], normal & free
            gradient = gradient - normal * gradient[moving].sum() / max(1, moving.sum())
        # An entry on a bound with no slope against it is free to leave.
        free |= (sets.l1 == 0) & (gradient**2 <= probe.threshold * model.metric.scaling)
        for kink in problem.region.kinks:
            free &= at.x != kink
    elif at.gradient @ (at.gradient / model.metric.scaling) > probe.threshold:
        # Any other regulariser holds the point against the gradient.
        normals.append(at.gradient[None])
    scaled = joined([[each] for each in normals]) * free / lengths
    if isinstance(model.metric, SecondOrderMetric) and scaled.shape[0]:
        return _without_a_basis(scaled, free)
    across = linalg.orth(dense(scaled).T).T if scaled.shape[0] else scaled
    return lambda rows: rows * free - (rows @ across.T) @ across


def _without_a_basis(normals: Array, free: Array) -> Callable[[Vector], Vector]:
    """For many normals, of which a basis would be large and dense."""
    normals = normals.tocsr() if is_sparse(normals) else normals
    weights = 1 / (NO_CURVATURE**2 * row_lengths(normals) ** 2 + TINY**0.5)
    solve = SaddleSystem(normals).solver(Compact.of_diagonal(np.ones(len(free))), weights)

    def projected(vector: Vector) -> Vector:
        left = solve(vector * free, 0 * weights)[0]
        return left * float(np.linalg.norm(left) > NO_CURVATURE * np.linalg.norm(vector))

    return projected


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
    vector = tangent(_wave(x.size))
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
