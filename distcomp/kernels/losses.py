"""Each loss and each weighting, once: ufuncs serve NumPy, CuPy and Numba's scalars alike."""

from typing import NamedTuple

import numpy as np

from distcomp.arrays import Array, Vector

# Plain integers, because Numba's disk cache misses on functions passed as arguments.
NEGATED, LOGISTIC, SQUARED, HUBER = range(4)
CENTRED, EXCESS, EXPONENTIAL, NEGATIVES, PROBABILITY = range(5)


class Weighting(NamedTuple):
    """What a pass sums beside the loss's own gradient."""

    kind: int
    # The mean loss, for EXCESS. CENTRED and EXPONENTIAL find a centre in each block.
    centre: float = 0.0
    rate: float = 0.0
    # PROBABILITY keeps one sum for each group.
    groups: int = 1


class Sums(NamedTuple):
    """One block's pass. `losses` and `weights` have an entry a row and stay on its device."""

    losses: Array
    weights: Array
    centre: float
    # The sum of the losses' gradients, then each group's sum of the weighted terms.
    gradients: Vector


def exp_of_negative(power: Array) -> Array:
    return np.exp(power)


def log1p_of_share(share: Array) -> Array:
    """For a share from 0 to 1. Numba has its own version of this and of the function above."""
    return np.log1p(share)


def loss_and_slope(loss: int, score: Array, target: Array) -> tuple[Array, Array]:
    if loss == NEGATED:
        return -score, 0.0 * score - 1.0
    if loss == LOGISTIC:
        margin = target * score
        small = exp_of_negative(-np.abs(margin))
        wrong = np.maximum(small, 1.0 * (margin < 0.0)) / (1.0 + small)
        return log1p_of_share(small) + np.maximum(-margin, 0.0), -target * wrong
    residual = score - target
    slope = residual if loss == SQUARED else np.minimum(np.maximum(residual, -1.0), 1.0)
    return slope * (residual - 0.5 * slope), slope


def loss_bend(loss: int, score: Array, target: Array) -> tuple[Array, Array]:
    """The second derivative, and a bound on it that does not vanish where the loss is straight."""
    if loss == LOGISTIC:
        small = np.exp(-np.abs(score))
        return small / (1.0 + small) ** 2, 1.0 / np.maximum(4.0, 2.0 * np.abs(score))
    if loss == HUBER:
        distance = np.abs(score - target)
        return 1.0 * (distance <= 1.0), 1.0 / np.maximum(distance, 1.0)
    constant = 0.0 * score + float(loss == SQUARED)
    return constant, constant


def weigh(
    kind: int, value: Array, slope: Array, target: Array, centre: float, rate: float
) -> tuple[Array, Array]:
    """A row's weight, and the multiple of the row that goes into the weighted sum."""
    if kind == PROBABILITY:
        wrong = np.abs(slope)
        return 0.5 + target * (0.5 - wrong), wrong * (1.0 - wrong)
    if kind == CENTRED:
        weight = value - centre
    elif kind == EXCESS:
        weight = np.maximum(value - centre, 0.0)
    elif kind == EXPONENTIAL:
        weight = exp_of_negative(rate * (value - centre))
    else:
        weight = 0.5 - 0.5 * target
    return weight, weight * slope
