"""Functions that losses and risks call in place of NumPy's, for a vectorised compiled pass."""

import numpy as np

from distcomp.core.arrays import Array


def exp(power: Array) -> Array:
    return np.exp(power)


def log1p_of_share(share: Array) -> Array:
    """`log(1 + share)`, for a share from 0 to 1."""
    return np.log1p(share)
