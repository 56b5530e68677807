"""The directions in which no constraint, bound or kink holds a point."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from distcomp.core.arrays import TINY, Array, Matrix, Vector, is_sparse
from distcomp.core.jacobians import dense, joined, row_lengths
from distcomp.solver.judge.challenge.probe import Prober
from distcomp.solver.linalg.metric import SecondOrderMetric
from distcomp.solver.linalg.normal_equations import Compact, SaddleSystem
from distcomp.solver.steps.quadratic import free_entries

# A normal is held to this share of its length.
SLACK = 1e-6


def tangent_projection(probe: Prober) -> Callable[[Matrix], Matrix]:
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
    weights = 1 / (SLACK**2 * row_lengths(normals) ** 2 + TINY**0.5)
    solve = SaddleSystem(normals).solver(Compact.of_diagonal(np.ones(len(free))), weights)

    def projected(vector: Vector) -> Vector:
        left = solve(vector * free, 0 * weights)[0]
        return left * float(np.linalg.norm(left) > SLACK * np.linalg.norm(vector))

    return projected
