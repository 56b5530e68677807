"""The prox-linear step for the squared norm, which is a linear system."""

import numpy as np

from distcomp.core.arrays import Matrix, Vector
from distcomp.subproblems.proximal import Step


def linear_step(value: Vector, jacobian: Matrix, weight: float, ridge: Vector, x: Vector) -> Step:
    """Minimise `(|value + jacobian s|^2 + weight |s|^2 + ridge . (x + s)^2) / 2`.

    The singular values keep it accurate for a tiny weight, and cheap for few outputs.
    """
    root, shrink = np.sqrt(weight + ridge), -ridge * x / (weight + ridge)
    left, singular, right = np.linalg.svd(jacobian / root, full_matrices=False)
    along = (value + jacobian @ shrink) @ left * singular / (1 + singular**2)
    s = shrink - along @ right / root
    return Step(x + s, float(np.sum((jacobian @ s) ** 2) + np.sum((root * s) ** 2)) / 2)
