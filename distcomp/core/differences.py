"""Derivatives by central differences, for functions that offer none."""

from collections.abc import Callable

import numpy as np

from distcomp.core.arrays import EPSILON, Matrix, Vector

# The relative step at which a central difference's truncation and rounding errors balance.
CENTRAL_STEP = EPSILON ** (1 / 3)


def reach(inputs: Vector, tangent: Vector) -> float:
    """The multiple of `tangent` that is about as large as the inputs that it moves."""
    moved = float(np.abs(tangent) @ np.abs(inputs))
    if moved > 0:
        return moved / float(tangent @ tangent)
    return (float(np.abs(inputs).mean()) or 1.0) / (float(np.abs(tangent).max()) or 1.0)


def central_differences(
    function: Callable[[Vector], Vector], point: Vector, tangents: Matrix, least: float = 0.0
) -> Matrix:
    """A row for each tangent. An entry below `least` is moved as if it were that large."""
    changes, sizes = [], np.maximum(np.abs(point), least)
    for tangent in tangents:
        step = CENTRAL_STEP * reach(sizes, tangent)
        ahead, behind = function(point + step * tangent), function(point - step * tangent)
        changes.append((ahead - behind) / (2 * step))
    return np.array(changes)
