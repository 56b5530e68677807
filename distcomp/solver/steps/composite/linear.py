"""The prox-linear step for the squared norm, which is a linear system."""

import numpy as np
from scipy.linalg import lapack

from distcomp.core.arrays import Matrix, Vector
from distcomp.core.jacobians import Jacobian, Operator, is_dense
from distcomp.solver.linalg.normal_equations import Compact, SaddleSystem, conjugate_gradients
from distcomp.solver.steps.composite.step import LARGE_DIMENSION
from distcomp.solver.steps.proximal import Step

# The normal equations lose this factor in accuracy at most. Beyond it, singular values are used.
MOST_CONDITION = 1e4
# Each conjugate gradient on an operator may cost two passes. A step cut short still descends.
ITERATIONS = 25


def linear_step(
    value: Vector,
    jacobian: Jacobian,
    weight: float,
    ridge: Vector,
    x: Vector,
    most: int = ITERATIONS,
) -> Step:
    """Minimise `(|value + jacobian s|^2 + weight |s|^2 + ridge . (x + s)^2) / 2`."""
    root, shrink = np.sqrt(weight + ridge), -ridge * x / (weight + ridge)
    if isinstance(jacobian, Operator):

        def times(s: Vector) -> Vector:
            return np.asarray((jacobian @ s) @ jacobian + root**2 * s)

        s = conjugate_gradients(times, np.copy, -(value @ jacobian) - ridge * x, most)
    elif is_dense(jacobian) and min(jacobian.shape) <= LARGE_DIMENSION:
        s = shrink - _ridge_solution(jacobian / root, value + jacobian @ shrink) / root
    else:
        solve = SaddleSystem(jacobian).solver(Compact.of_diagonal(root**2), np.ones(len(value)))
        s = solve(-ridge * x, -value)[0]
    change, scaled = jacobian @ s, root * s
    return Step(x + s, float(change @ change + scaled @ scaled) / 2)


def _ridge_solution(matrix: Matrix, target: Vector) -> Vector:
    """The `t` with the least `|matrix t - target|^2 + |t|^2`, from a system of the shorter side."""
    wide = len(matrix) < matrix.shape[1]
    gram = matrix @ matrix.T if wide else matrix.T @ matrix
    if gram.trace() < MOST_CONDITION:
        gram.flat[:: len(gram) + 1] += 1.0
        solution = lapack.dposv(gram, target if wide else target @ matrix)[1]
        return np.asarray(solution @ matrix if wide else solution)
    left, singular, right = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray((target @ left * singular / (1 + singular**2)) @ right)
